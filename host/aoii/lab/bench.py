"""A monitor on a testbed with a seeded channel, scored against the truth."""

from collections.abc import Callable
from typing import Self

from aoii.config.keys import load_keys
from aoii.config.spec import Testbed
from aoii.core.events import Event, Listener
from aoii.core.score import Score, Truth, synthetic_truth
from aoii.errors import UserError
from aoii.lab.channel import Channel
from aoii.lab.virtual.rig import Rig
from aoii.service.monitor import Monitor
from aoii.transport.tasks import RealClock

_TOP_MV = 3300
_JOIN_PATIENCE_MS = 90_000  # a node that sleeps must call first


class Bench:
    """With no rig, the boards are real. Nothing starts until the first `run`."""

    def __init__(self, testbed: Testbed, channel: Channel, rig: Rig | None) -> None:
        self.testbed = testbed
        self.rig = rig
        self.listeners: list[Listener] = []
        self.scores = {
            node.name: Score(node, synthetic_truth(node) if node.source.is_synthetic else None)
            for node in testbed.nodes
        }
        self.channel = channel
        self._monitor: Monitor | None = None

    @classmethod
    def virtual(cls, testbed: Testbed, channel: Channel, real_time: bool = False) -> Self:
        return cls(testbed, channel, Rig(testbed, channel, real_time=real_time))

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
        for score in self.scores.values():
            score.advance(self.monitor.next_slot)
        return self.scores

    def set_pin(self, node: str, pin: int, value: Callable[[int], int]) -> None:
        """Gives a pin of a simulated node `value(slot)`: a level, or millivolts for an ADC."""
        rig = self._needs_rig()
        device = rig.devices[self.testbed.node(node).name]
        device.pins[pin] = lambda: value(max(0, rig.slots.at(rig.agenda.now_ms)))

    def set_states(self, node: str, state: Truth) -> None:
        """Makes the pin or ADC source of a simulated node read `state(slot)`, and scores by it."""
        spec = self.testbed.node(node)
        settings = spec.source.settings
        if settings["kind"] == "pin":
            levels = [1, 0] if settings["invert"] else [0, 1]
        elif settings["kind"] == "adc":
            edges = settings["edges_mv"]
            levels = [(a + b) // 2 for a, b in zip([0, *edges], [*edges, _TOP_MV], strict=True)]
        else:
            raise UserError(f"Node {node!r} has no pin or ADC source. Use set_pin.")
        self.set_pin(node, settings["pin"], lambda slot: levels[state(slot)])
        self.scores[node].truth = state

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
        if self.rig:
            monitor = self.rig.monitor()
        else:
            monitor = Monitor(self.testbed, load_keys(self.testbed), RealClock())
        self._monitor = monitor
        monitor.listeners += [*self.scores.values(), self._tell]
        monitor.start(patience_ms=_JOIN_PATIENCE_MS)
        for dispatcher in monitor.dispatchers:
            if not (self.rig and dispatcher.gateway.spec.radio):
                dispatcher.gateway.channel = self.channel

    def _needs_rig(self) -> Rig:
        if self.rig is None:
            raise UserError(
                "Only simulated boards can do that. Use the aoii_virtual_bench fixture."
            )
        return self.rig

    def _tell(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)
