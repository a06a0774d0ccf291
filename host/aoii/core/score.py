"""The AoII that really occurred, for a node whose true state is known."""

from collections.abc import Callable

from aoii.config.spec import NodeSpec
from aoii.core.events import Contact, Event, Reported
from aoii.errors import UserError
from aoii_protocol.synthetic import make_chain

Truth = Callable[[int], int]
"""The state in a slot. It is asked about each slot in turn."""


def synthetic_truth(node: NodeSpec, known_slot: int = -1, known_state: int = 0) -> Truth:
    chain = make_chain(node.source.settings, node.id)
    chain.resume(known_slot, known_state)
    return chain.state_at


class Score:
    """A listener. Until its first reading the monitor counts as wrong.

    With no truth it counts transmissions, and nothing else. It counts only the reports and samples
    that the host comes to know of.
    """

    def __init__(self, node: NodeSpec, truth: Truth | None, first_slot: int = 0) -> None:
        self.node = node
        self.slots = 0
        self.polls = 0
        self.replies = 0
        self.reports = 0
        """Every try, heard or not."""
        self.samples = 0
        self.wrong_replies = 0
        """Replies and reports that differed from the truth of their slot."""
        self.wrong_slots = 0
        self.aoii = 0
        self._total_aoii = 0
        self.truth = truth
        self._first_slot = first_slot
        self._held: int | None = None
        self._last: Contact | None = None

    def __call__(self, event: Event) -> None:
        if not (isinstance(event, Contact) and event.node is self.node):
            return
        gap_slots = event.slot - self._last.slot if self._last else 2
        if isinstance(event, Reported):
            self.reports += _new_tries(event, self._last)
            self.samples += gap_slots if isinstance(self._last, Reported) else 1
        else:
            self.polls += 1
            self.replies += event.state is not None
            # One reading can be both this answer and the probe of the last.
            self.samples += event.answered * min(gap_slots, 2)
        if event.answered:
            self._last = event
        if event.state is not None:
            self.advance(event.slot)
            self._held = event.state
            self.advance(event.slot + 1)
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
        node = self.node
        outlay = node.poll_cost * (self.polls + self.reports) + node.sample_cost * self.samples
        return node.weight * self.mean_aoii + outlay / max(self.slots, 1)

    def figures(self) -> dict[str, float | None]:
        return {
            "polls": self.polls,
            "replies": self.replies,
            "reports": self.reports,
            "mean_aoii": self.mean_aoii if self.truth else None,
            "cost": self.cost if self.truth else None,
        }


def _new_tries(report: Reported, last: Contact | None) -> int:
    """A report says which try it is, and the one heard before may have been of the same run."""
    from aoii.policies.watching.patience import Summary  # its package needs numpy

    told = Summary.unpack(report.summary)
    if isinstance(last, Reported):
        before = Summary.unpack(last.summary)
        if before.serial == told.serial and before.tries < told.tries:
            return told.tries - before.tries
    return told.tries
