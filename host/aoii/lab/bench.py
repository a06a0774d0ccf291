"""A monitor on a testbed with a seeded channel, scored against the truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from aoii.config.keys import load_keys
from aoii.config.spec import GatewaySpec, Testbed
from aoii.core.events import Contact, Event, Listener
from aoii.core.readings import Values
from aoii.core.score import Score, Scorer
from aoii.core.slots import Slots
from aoii.core.truth import known_truth
from aoii.devices.ports import gateway_port
from aoii.errors import UserError
from aoii.lab.channel import Channel, FaultyPort
from aoii.lab.virtual.rig import Rig
from aoii.service.monitor import Monitor
from aoii.transport.port import open_serial
from aoii.transport.tasks import RealClock

_JOIN_PATIENCE_MS = 90_000  # a node that sleeps must call first


class Bench:
    """With no rig, the boards are real. Nothing starts until the first `run`."""

    def __init__(self, testbed: Testbed, channel: Channel, rig: Rig | None) -> None:
        self.testbed = testbed
        self.rig = rig
        self.channel = channel
        self.listeners: list[Listener] = []
        """Each gets the events of a `run` at its end, so that none can delay the radio."""
        self.scorers = {node.name: Scorer(node, known_truth(node)) for node in testbed.nodes}
        self._monitor: Monitor | None = None
        self._events: list[Event] = []
        self._set_values: dict[str, dict[str, Callable[[int], float]]] = {}

    @classmethod
    def virtual(
        cls, testbed: Testbed, channel: Channel, real_time: bool = False, **rig: Any
    ) -> Self:
        return cls(testbed, channel, Rig(testbed, channel, real_time=real_time, **rig))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._monitor:
            self._monitor.close()
        if self.rig:
            self.rig.close()

    def run(self, slots: int) -> dict[str, Score]:
        """Runs that many more slots. Returns each node's score since the start."""
        self.monitor.run(slots)
        return self.scores

    @property
    def scores(self) -> dict[str, Score]:
        self._hand_out_events()
        end_slot = self._monitor.next_slot if self._monitor else 0
        return {name: self._metered(each.score(end_slot)) for name, each in self.scorers.items()}

    def latest(self, node: str) -> dict[str, float | str | None]:
        """The values last heard from a node, by name. A state is given by its name."""
        spec = self.testbed.node(node)
        estimate = self.monitor.sessions[spec.name].estimate
        held = zip(spec.values, estimate.values, strict=True)
        return {value.name: value.exported(each) for value, each in held}

    def set_pin(self, node: str, pin: int, value: Callable[[int], int]) -> None:
        """Gives a pin of a simulated node `value(slot)`: a level, or millivolts for an ADC."""
        device = self._needs_rig().devices[self.testbed.node(node).name]
        device.pins[pin] = lambda: value(self._slot())

    def set_level(self, node: str, pin: int, level: int, after_ms: float = 0) -> None:
        """Puts a pin of a simulated node at this level, so many milliseconds from now."""
        rig = self._needs_rig()
        pins = rig.devices[self.testbed.node(node).name].pins
        pins.set_level(pin, level, rig.agenda.now_ms + after_ms)

    def set_values(self, node: str, name: str, value: Callable[[int], float | str]) -> None:
        """Makes a sensor of a simulated node measure `value(slot)`, and scores by that.

        A state is given by its name or its index. Values that were never set are not judged.
        """
        spec = self.testbed.node(node)
        sensors = self._needs_rig().devices[spec.name].sensors
        states = next((each.states for each in spec.values if each.name == name), ())

        def number(slot: int) -> float:
            given = value(slot)
            if not isinstance(given, str):
                return given
            if given not in states:
                raise UserError(f"{name!r} of node {node!r} has no state {given!r}.")
            return states.index(given)

        def truth(slot: int) -> Values:
            return tuple(
                given[each.name](slot) if each.name in given else None for each in spec.values
            )

        sensors.set(name, lambda: number(self._slot()))
        given = self._set_values.setdefault(spec.name, {})
        given[name] = number
        self.scorers[spec.name].truth = truth

    def set_states(self, node: str, state: Callable[[int], int]) -> None:
        """Is `set_values` for the state of a node that has just one."""
        names = [value.name for value in self.testbed.node(node).values if value.is_state]
        if len(names) != 1:
            raise UserError(f"Node {node!r} has {len(names)} states. Use set_values.")
        self.set_values(node, names[0], state)

    def reboot(self, board: str) -> None:
        """Cuts the power of a simulated node or gateway for a moment."""
        rig = self._needs_rig()
        rig.agenda.after(0, rig.devices[board].power_on)

    def start(self) -> None:
        if self._monitor is None:
            self._start_monitor()

    @property
    def monitor(self) -> Monitor:
        self.start()
        assert self._monitor
        return self._monitor

    def restart_host(self, away_slots: int = 0) -> None:
        """The monitor ends, and a new one that remembers nothing starts that much later."""
        rig = self._needs_rig()
        self.monitor.close()
        until_ms = rig.slots.start_ms(self.monitor.next_slot + away_slots)
        while rig.clock.now_ms() < until_ms:
            rig.clock.wait([], until_ms)
        self._start_monitor()

    def _start_monitor(self) -> None:
        monitor = self._monitor = self.rig.monitor() if self.rig else self._real_monitor()
        monitor.publish = self._events.extend
        monitor.connect()
        monitor.join(_JOIN_PATIENCE_MS)
        for gateway in (each.gateway for each in monitor.dispatchers):
            if isinstance(gateway.port, FaultyPort) and not (self.rig and gateway.spec.radio):
                gateway.port.channel = self.channel
                monitor.beside.append(gateway.port.keep_time)
        self._hand_out_events()

    def _real_monitor(self) -> Monitor:
        testbed, clock, slots = self.testbed, RealClock(), Slots(self.testbed.slot_ms)

        def port_of(gateway: GatewaySpec) -> FaultyPort:
            return FaultyPort(gateway_port(testbed, gateway), open_serial, clock, slots)

        return Monitor(testbed, load_keys(testbed), clock, port_of, slots=slots)

    def _hand_out_events(self) -> None:
        events = self._events.copy()
        self._events.clear()
        for event in events:
            if isinstance(event, Contact):
                self.scorers[event.node.name].add(event)
            for listener in self.listeners:
                listener(event)

    def _metered(self, score: Score) -> Score:
        if self.rig is None:
            return score
        device = self.rig.devices[score.node.name]
        usage = device.usage()
        airtime_s = usage.transmit_ms / 1000
        return replace(score, boots=len(device.resets), usage=usage, airtime_s=airtime_s)

    def _slot(self) -> int:
        rig = self._needs_rig()
        return max(0, rig.slots.at(rig.agenda.now_ms))

    def _needs_rig(self) -> Rig:
        if self.rig is None:
            raise UserError(
                "Only simulated boards can do that. Use the aoii_virtual_bench fixture."
            )
        return self.rig
