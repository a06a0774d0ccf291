"""A monitor with no boards, whose nodes are played by a simulation."""

import pytest

from aoii.config.file import parse_testbed
from aoii.core.events import Polled, Reported
from aoii.core.slots import Slots
from aoii.lab.simulation.worlds import SeededWorld
from aoii.service.monitor import Monitor
from aoii.store.recorder import Recorder
from aoii_protocol.watch import Watcher

NEW_YEAR_UNIX_MS = 1_767_225_600_000
CHAIN = {"kind": "synthetic", "r": 0.02, "seed": 1}
SIGNAL = {"rssi_dbm": -90, "snr_db": 5.25, "battery_mv": 3900}


class Stage:
    """Its clock stands still between slots, and reads 0 on New Year's Day."""

    def __init__(self, nodes=None, store=None, start_slot=0, **top):
        nodes = nodes or {"door": {}}
        plain = {"board": "heltec-v3", "states": ["shut", "ajar", "open"], "source": CHAIN}
        content = {
            "slot": "60s",
            "radio": {"region": "EU868"},
            "gateways": {"hub": {"board": "heltec-v3", "port": "loop://"}},
            "nodes": {name: plain | {"id": n} | nodes[name] for n, name in enumerate(nodes, 1)},
        }
        self.testbed = testbed = parse_testbed(content | top)
        self.time_ms = start_slot * testbed.slot_ms
        keys = {node.id: bytes(16) for node in testbed.nodes}
        self.monitor = Monitor(testbed, keys, self, slots=Slots(testbed.slot_ms))
        self.recorder = store and Recorder(
            store, self.monitor, lambda: NEW_YEAR_UNIX_MS + self.time_ms
        )
        if self.monitor.slots.origin_ms is None:
            self.monitor.slots.origin_ms = self.time_ms
        self.events = []
        self.monitor.listeners.append(self.events.append)
        self._worlds = {
            node: SeededWorld(node.source.states, 0.02, 0.8, 1, node.id) for node in testbed.nodes
        }
        self._watchers = {node: Watcher(node.heartbeat_slots) for node in testbed.nodes}

    def now_ms(self):
        return self.time_ms

    def play(self, slots):
        for _ in range(slots):
            slot = self.monitor.slots.at(self.time_ms)
            for station in self.monitor.stations.values():
                play = self._watch if station.learner.watching else self._poll
                if slot > station.contact_slot and (contact := play(station, slot)):
                    self.monitor.tell(contact)
            self.time_ms += self.testbed.slot_ms
        return self

    def _poll(self, station, slot):
        if station.due_slot is None or station.due_slot > slot:
            return None
        world = self._worlds[station.spec]
        poll = Polled(node=station.spec, slot=slot)
        if not (world.poll_lost(slot) or world.reply_lost(slot)):
            poll = Polled(
                node=station.spec, slot=slot, answered=True, state=world.state_at(slot), **SIGNAL
            )
        station.polled(poll)
        return poll

    def _watch(self, station, slot):
        watcher, state = self._watchers[station.spec], self._worlds[station.spec].state_at(slot)
        if not watcher.sense(slot, state):
            return None
        report = Reported(
            node=station.spec,
            slot=slot,
            answered=True,
            state=state,
            summary=watcher.summary(),
            **SIGNAL,
        )
        watcher.acknowledged(slot, station.reported(report) or 1)
        return report


@pytest.fixture
def stage():
    return Stage
