"""What a policy may offer beyond its decisions, for a monitor to show, store and rank by.

Like `next_poll`, none of these but `restore` and `restart_budget` changes anything.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable


class Outlook(NamedTuple):
    """Of the state that the monitor holds, if nothing more is heard until then."""

    chance_right: float
    expected_aoii: float


@runtime_checkable
class Forecasting(Protocol):
    def outlook(self, slot: int) -> Outlook: ...


@runtime_checkable
class Modelling(Protocol):
    def matrix(self) -> list[list[float]]:
        """The chances of moving from each state to each in one slot, as learned so far."""


@runtime_checkable
class Indexed(Protocol):
    def index(self, slot: int) -> float:
        """The Whittle index: the highest poll cost at which a poll in this slot would pay."""


@runtime_checkable
class Budgeted(Protocol):
    def restart_budget(self) -> None:
        """Writes off the polls so far, which were made on other terms."""


@runtime_checkable
class Resumable(Protocol):
    def snapshot(self) -> Any:
        """All that has been learned, as JSON values."""

    def restore(self, snapshot: Any) -> None:
        """For a new policy with the same options, which then decides as the old one would."""
