"""The monitor as a whole: connects, joins, then serves slots on every gateway at once."""

import math
from collections.abc import Iterable
from typing import Any, Self

from aoii.config.spec import GatewaySpec, NodeSpec, Testbed
from aoii.config.timetable import offsets_ms
from aoii.core.events import Event, Listener, Notice
from aoii.core.learner import make_node_learner
from aoii.core.score import Truth, synthetic_truth
from aoii.core.slots import Slots
from aoii.errors import UserError
from aoii.service.dispatcher import Dispatcher
from aoii.service.station import Station
from aoii.transport.gateway import Delivery, Gateway
from aoii.transport.port import Opener, Port, open_serial
from aoii.transport.tasks import Clock, Task, run_all


def _port_of(gateway: GatewaySpec, testbed: Testbed) -> str:
    if gateway.port:
        return gateway.port
    from aoii.devices.ports import likely_ports

    ports = [likely.device for likely in likely_ports()]
    if len(ports) == len(testbed.gateways) == 1:
        return ports[0]
    found = f"Likely ports: {', '.join(ports)}." if ports else "No board seems to be plugged in."
    raise UserError(
        f"Which port is {gateway.name!r} on? Give --port, or set `port` in {testbed.path}. {found}"
    )


class Monitor:
    def __init__(
        self,
        testbed: Testbed,
        keys: dict[int, bytes],
        clock: Clock,
        *,
        horizon: int | None = None,
        slots: Slots | None = None,
        ports: dict[str, str] | None = None,
        opener: Opener = open_serial,
    ) -> None:
        """`ports`, by gateway name, take the place of those in the file."""
        self.testbed = testbed
        self.clock = clock
        self.horizon = horizon
        self.slots = slots or Slots(testbed.slot_ms)
        self.listeners: list[Listener] = []
        """Each hears of an event only once those before it have returned."""
        self.stations: dict[str, Station] = {}
        self.dispatchers: list[Dispatcher] = []
        self.next_slot = 0
        for spec in testbed.gateways:
            offsets = offsets_ms(testbed, spec)
            stations = [
                Station(
                    node,
                    keys[node.id],
                    make_node_learner(node, testbed.slot_ms, horizon),
                    offsets[node.id],
                )
                for node in testbed.nodes_of(spec)
            ]
            if stations:
                port = Port((ports or {}).get(spec.name) or _port_of(spec, testbed), opener)
                gateway = Gateway(spec, port, clock, self.slots)
                self.dispatchers.append(Dispatcher(gateway, stations, clock, self.slots, self.tell))
                self.stations |= {station.spec.name: station for station in stations}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for dispatcher in self.dispatchers:
            dispatcher.gateway.port.close()

    def tell(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def resume(self, origin_ms: float) -> None:
        """Before `start`: goes on with the slot numbers of an earlier run."""
        self.slots.origin_ms = origin_ms
        for station in self.stations.values():
            if station.chain and (reading := station.reading) and reading.state is not None:
                station.chain.resume(reading.slot, reading.state)

    def truth_of(self, node: NodeSpec) -> Truth | None:
        """From the next slot on, if its source is synthetic."""
        chain = self.stations[node.name].chain
        return synthetic_truth(node, chain.slot, chain.state) if chain else None

    def vouches_for(self, name: str) -> bool:
        """Whether the state held for a node is as good as its policy means it to be."""
        station = self.stations[name]
        dispatcher = next(d for d in self.dispatchers if d.gateway.spec is station.spec.gateway)
        is_cut_off = dispatcher.errands.delivery in (Delivery.NO_GATEWAY, Delivery.RADIO_FAULT)
        if is_cut_off or self.slots.origin_ms is None:
            return False
        return station.is_current(self.slots.at(self.clock.now_ms()))

    def start(self, patience_ms: int = 10_000) -> None:
        """Connects and joins. Slot 0 begins on return, unless `slots` already has an origin."""
        run_all(self.clock, [each.gateway.connect() for each in self.dispatchers])
        run_all(self.clock, [each.join_all(patience_ms) for each in self.dispatchers])
        for name, station in self.stations.items():
            if not (station.is_joined or station.trouble):
                excuse = "" if station.spec.sleep == "never" else "; it may be asleep"
                self.tell(Notice(name, f"has not joined yet{excuse}. Still trying."))
        if self.slots.origin_ms is None:
            self.slots.origin_ms = self.clock.now_ms()
        else:
            self.next_slot = self.slots.at(self.clock.now_ms()) + 1

    def run(self, slots: int | None = None, beside: Iterable[Task[Any]] = ()) -> None:
        """Serves that many more slots, or goes on for ever."""
        end_slot = math.inf if slots is None else self.next_slot + slots
        tasks = [each.serve(self.next_slot, end_slot) for each in self.dispatchers]
        try:
            run_all(self.clock, tasks, beside)
        except BaseException:
            self.next_slot = int(min(self.slots.at(self.clock.now_ms()) + 1, end_slot))
            raise
        self.next_slot = int(end_slot)
