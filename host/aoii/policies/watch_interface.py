"""What a learner for a watching node sees and what it must answer. It knows no clock or frame."""

from typing import Any, Protocol, runtime_checkable

from aoii.policies.insight import Outlook
from aoii.policies.interface import Policy

STOP_WATCHING = 0


@runtime_checkable
class WatchPolicy(Policy, Protocol):
    """`next_poll` is None while `watching`. Reports and replies are welcome in either mode."""

    @property
    def watching(self) -> bool:
        """Whether the node should be watching now."""

    @property
    def patience_slots(self) -> list[int]:
        """The k for each held state."""

    @property
    def success(self) -> float:
        """The estimated chance that a report and its acknowledgement both arrive."""

    def hear(self, slot: int, state: int | None, summary: int, least_patience: int = 1) -> int:
        """Takes a report, whose state is None for a sensor fault.

        Gives the k for its acknowledgement, no less than `least_patience`, or `STOP_WATCHING`.
        """

    def belief(self, slot: int) -> Outlook | None:
        """None unless the node is watching, and its last report had a state. Changes nothing."""

    def snapshot(self) -> dict[str, Any]:
        """All that has been learned, fit for JSON."""

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Goes on exactly as the learner that gave `snapshot` would have."""
