"""A testbed, as its file describes it once checked."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from aoii.config.boards import Profile
from aoii.config.broker import Broker
from aoii.config.radio import Radio
from aoii.config.sources import Source
from aoii.config.values import ValueSpec
from aoii.errors import UserError, suggest


@dataclass(frozen=True, eq=False)
class GatewaySpec:
    """A serial port. With no radio, what is on it is the wired node of the same name."""

    name: str
    port: str | None
    board: Profile
    radio: Radio | None
    latency_ms: int
    """What an exchange may take beyond its airtime and the sensor's reading."""

    def airtime_ms(self, length: int) -> float:
        return self.radio.airtime_ms(length) if self.radio else 0


@dataclass(frozen=True, eq=False)
class NodeSpec:
    name: str
    id: int
    gateway: GatewaySpec
    board: Profile
    state_names: tuple[str, ...]
    source: Source
    sleep: str
    weight: float
    policy: str
    policy_options: dict[str, Any]
    mode: str
    sample_cost: float
    heartbeat_slots: int

    @cached_property
    def values(self) -> tuple[ValueSpec, ...]:
        return (ValueSpec("state", self.state_names),)

    @cached_property
    def followed(self) -> int | None:
        """Which value is the one state that alone can make the picture wrong, if one is."""
        deciding = [index for index, value in enumerate(self.values) if value.slack is not None]
        return deciding[0] if len(deciding) == 1 and self.values[deciding[0]].is_state else None

    @property
    def tail_widths(self) -> list[int]:
        """The bytes of each value in a packet's tail. A lone state needs no tail."""
        is_lone_state = len(self.values) == 1 and self.values[0].is_state
        return [] if is_lone_state else [value.width for value in self.values]

    @property
    def is_wired(self) -> bool:
        return self.gateway.radio is None

    @property
    def poll_cost(self) -> float:
        return float(self.policy_options["poll_cost"])


@dataclass(frozen=True, eq=False)
class Testbed:
    __test__ = False  # pytest would take the name for a test's

    path: Path
    slot_ms: int
    gateways: tuple[GatewaySpec, ...]
    nodes: tuple[NodeSpec, ...]
    broker: Broker | None

    @property
    def boards(self) -> list[GatewaySpec | NodeSpec]:
        """Everything that is flashed."""
        return [*(gateway for gateway in self.gateways if gateway.radio), *self.nodes]

    def nodes_of(self, gateway: GatewaySpec) -> list[NodeSpec]:
        return [node for node in self.nodes if node.gateway is gateway]

    def node(self, name: str) -> NodeSpec:
        nodes = {node.name: node for node in self.nodes}
        if name not in nodes:
            raise UserError(f"{self.path} has no node {name!r}. {suggest(name, nodes)}")
        return nodes[name]
