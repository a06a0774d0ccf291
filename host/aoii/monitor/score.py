"""The AoII that really occurred, for a node whose true state is known."""

from collections.abc import Callable

from aoii.errors import UserError
from aoii.monitor.events import Event, Polled
from aoii.testbed.spec import NodeSpec
from aoii_protocol.synthetic import make_chain

Truth = Callable[[int], int]
"""The state in a slot. It is asked about each slot in turn."""


def synthetic_truth(node: NodeSpec, first_slot: int = 0) -> Truth:
    chain = make_chain(node.source.settings, node.id)
    chain.resume(first_slot - 1, 0)
    return chain.state_at


class Score:
    """A listener. Until its first reading the monitor counts as wrong.

    With no truth it counts polls and replies, and nothing else.
    """

    def __init__(self, node: NodeSpec, truth: Truth | None, first_slot: int = 0) -> None:
        self.node = node
        self.slots = 0
        self.polls = 0
        self.replies = 0
        self.wrong_replies = 0
        """Replies that differed from the truth of their slot."""
        self.wrong_slots = 0
        self.aoii = 0
        self._total_aoii = 0
        self.truth = truth
        self._first_slot = first_slot
        self._held: int | None = None

    def __call__(self, event: Event) -> None:
        if not (isinstance(event, Polled) and event.node is self.node):
            return
        self.polls += 1
        if event.reply:
            self.advance(event.slot)
            self._held = event.reply.state
            self.advance(event.slot + 1)
            self.replies += 1
            self.wrong_replies += self.aoii > 0

    def advance(self, end_slot: int) -> None:
        """Scores the slots before `end_slot`, which must be over."""
        if self.truth is None:
            self.slots = max(self.slots, end_slot - self._first_slot)
            return
        for slot in range(self._first_slot + self.slots, end_slot):
            self.aoii = 0 if self.truth(slot) == self._held else self.aoii + 1
            self._total_aoii += self.aoii
            self.wrong_slots += self.aoii > 0
            self.slots += 1

    @property
    def mean_aoii(self) -> float:
        if self.truth is None:
            raise UserError(f"The true states of node {self.node.name!r} are not known.")
        return self._total_aoii / max(self.slots, 1)

    @property
    def cost(self) -> float:
        polling = self.node.poll_cost * self.polls / max(self.slots, 1)
        return self.node.weight * self.mean_aoii + polling

    def figures(self) -> dict[str, float | None]:
        return {
            "polls": self.polls,
            "replies": self.replies,
            "mean_aoii": self.mean_aoii if self.truth else None,
            "cost": self.cost if self.truth else None,
        }
