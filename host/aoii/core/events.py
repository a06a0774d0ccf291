"""What the monitor tells its listeners."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from aoii.config.spec import NodeSpec
from aoii.policies.interface import Probe, Reply


def unix_ms() -> int:
    return time.time_ns() // 1_000_000


@dataclass(kw_only=True)
class Contact:
    """An exchange with a node about its state. An answer with no state is a sensor fault."""

    node: NodeSpec
    slot: int
    unix_ms: int = field(default_factory=unix_ms)
    answered: bool = False
    state: int | None = None
    rssi_dbm: int | None = None
    snr_db: float | None = None
    battery_mv: int | None = None
    expected_aoii: float | None = None
    """In this slot, had there been no contact."""
    threshold: int | None = None
    """Chosen on hearing this state: the slots until the next poll, or a watcher's patience."""

    @property
    def sensor_fault(self) -> bool:
        return self.answered and self.state is None

    @property
    def state_name(self) -> str | None:
        return None if self.state is None else self.node.state_names[self.state]


@dataclass(kw_only=True)
class Polled(Contact):
    """A poll went on the air. If it was not answered, it or its reply was lost."""

    probe: Probe | None = None
    round_trip_ms: float | None = None

    @property
    def reply(self) -> Reply | None:
        return None if self.state is None else Reply(self.state, self.probe)


@dataclass(kw_only=True)
class Reported(Contact):
    """A watching node spoke of its own accord."""

    summary: int


@dataclass(frozen=True)
class Notice:
    """Something about a node or a gateway that its owner may want to know."""

    subject: str
    text: str
    is_trouble: bool = False


Event = Contact | Notice
Listener = Callable[[Event], None]
