"""One policy polling one node. The work grows with the polls, not the slots."""

from collections.abc import Iterator
from operator import index
from typing import Protocol

from aoii.errors import UserError
from aoii.policies.interface import Policy, Probe, Reply


class World(Protocol):
    """A source and a link. Neither is ever asked about an earlier slot than it last was."""

    def state_at(self, slot: int) -> int: ...

    def poll_lost(self, slot: int) -> bool: ...

    def reply_lost(self, slot: int) -> bool: ...


def run_polls(policy: Policy, world: World, slots: int) -> Iterator[tuple[int, Reply | None]]:
    """Yields the slot and the reply of each poll sent in slots 0 to `slots` − 1.

    The node takes a probe after each answer, and sends it with the next. It cannot tell that a
    reply was lost, so the probe in that reply is gone. A lost poll loses nothing.
    """
    probe = None
    earliest = 0
    while (asked := policy.next_poll(earliest)) is not None:
        try:
            slot = index(asked)
        except TypeError:
            raise _broken_promise(earliest, asked) from None
        if slot < earliest:
            raise _broken_promise(earliest, asked)
        if slot >= slots:
            return
        earliest = slot + 1
        reply = None
        if not world.poll_lost(slot):
            state = world.state_at(slot)
            if not world.reply_lost(slot):
                reply = Reply(state, probe)
            if earliest < slots:
                probe = Probe(slot, state, world.state_at(earliest))
        policy.observe(slot, reply)
        yield slot, reply


def _broken_promise(earliest: int, asked: object) -> UserError:
    return UserError(
        f"The policy's next_poll({earliest}) returned {asked!r}. "
        f"It must return None or a whole slot number of at least {earliest}."
    )
