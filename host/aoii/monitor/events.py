"""What the monitor tells its listeners."""

from collections.abc import Callable
from dataclasses import dataclass

from aoii.policies.interface import Reply
from aoii.testbed.spec import NodeSpec


@dataclass(frozen=True)
class Polled:
    """A poll went on the air. With no reply and no sensor fault, it or its reply was lost."""

    node: NodeSpec
    slot: int
    reply: Reply | None = None
    sensor_fault: bool = False
    rssi_dbm: int | None = None
    snr_db: float | None = None
    battery_mv: int | None = None
    round_trip_ms: float | None = None


@dataclass(frozen=True)
class Notice:
    """Something about a node or a gateway that its owner may want to know."""

    subject: str
    text: str
    is_trouble: bool = False


Event = Polled | Notice
Listener = Callable[[Event], None]
