"""What a polling policy sees and what it must answer. It knows slots, and no clock or frame."""

from typing import NamedTuple, Protocol, runtime_checkable


class Probe(NamedTuple):
    """Two readings in a row: `before` in `slot`, and `after` one slot later."""

    slot: int
    before: int
    after: int


class Reply(NamedTuple):
    """The state in the slot of the poll, and the probe that followed the node's last answer."""

    state: int
    probe: Probe | None = None


class Policy(Protocol):
    def next_poll(self, slot: int) -> int | None:
        """The first slot at or after `slot` in which to poll, or None for never.

        Changes nothing.
        """

    def observe(self, slot: int, reply: Reply | None) -> None:
        """Called once for each poll sent, which may be later than `next_poll` asked."""


@runtime_checkable
class Leasing(Protocol):
    """A policy that lets its node sleep. Without this, the node listens in every slot."""

    def least_threshold(self, slot: int) -> int:
        """How many slots stay free of polls if the poll in `slot` is answered, whatever it says.

        Changes nothing.
        """
