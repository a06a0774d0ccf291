"""Shorthand for the tests in this folder."""

from types import SimpleNamespace

import pytest

from aoii.core.events import Notice, Polled, Reported
from aoii.lab.channel import Outcome
from aoii.transport.taps import Fate
from aoii_protocol.packets import kind_of

BOARD = "heltec-v3"
CHAIN = {"kind": "synthetic", "r": 0.02, "seed": 1}


@pytest.fixture(autouse=True)
def _on_micropython(request):
    if not request.config.getoption("testbed"):
        request.getfixturevalue("micropython_runtime")


@pytest.fixture
def describe():
    """A testbed of a gateway named "hub" and the given nodes, or one named "node"."""

    def testbed(nodes=None, slot="60s", radio=None, **node):
        nodes = nodes or {"node": node}
        described = {}
        for number, (name, own) in enumerate(nodes.items(), start=1):
            chain = {} if {"source", "sensors"} & own.keys() else {"states": 5, "source": CHAIN}
            described[name] = {"id": number, "board": BOARD} | chain | own
        wired = all("port" in own for own in nodes.values())
        return {
            "slot": slot,
            "policy": "fixed",
            "period": 1,
            "radio": radio or {"region": "EU868"},
            "gateways": {} if wired else {"hub": {"board": BOARD}},
            "nodes": described,
        }

    return testbed


class Air(list):
    """Every transmission, in order."""

    def of(self, kind):
        """Those of this kind that a board of the testbed sent."""
        return [each for each in self if each.sender and kind_of(each.packet) is kind]


class Log(list):
    """A listener that keeps what the monitor says."""

    def __call__(self, event):
        self.append(event)

    @property
    def polls(self):
        return [event for event in self if isinstance(event, Polled)]

    @property
    def readings(self):
        return [event for event in self.polls if event.reply]

    @property
    def reports(self):
        return [event for event in self if isinstance(event, Reported)]

    @property
    def notices(self):
        return [f"{event.subject} {event.text}" for event in self if isinstance(event, Notice)]


@pytest.fixture
def log_of():
    def attach(bench):
        bench.listeners.append(log := Log())
        return log

    return attach


@pytest.fixture
def tap():
    """Records every transmission on a virtual bench's air."""

    def attach(bench):
        bench.rig.air.taps.append((transmissions := Air()).append)
        return transmissions

    return attach


@pytest.fixture
def assert_right_again():
    """Runs on until every node has a new reading. No reading at all may have been wrong."""

    def check(bench, within_slots=30):
        before = {name: score.replies for name, score in bench.run(0).items()}
        for _ in range(within_slots):
            scores = bench.run(1)
            if all(scores[name].replies > replies for name, replies in before.items()):
                assert [score.wrong_replies for score in scores.values()] == [0] * len(scores)
                return
        pytest.fail(f"no new reading within {within_slots} slots")

    return check


@pytest.fixture
def probing(monkeypatch):
    """Makes the fixed period ask for probes, so that a sleeping node is polled and not booked."""
    monkeypatch.setattr("aoii.policies.scheduled.Scheduled.needs_probe", True)


@pytest.fixture
def lose():
    """Makes a virtual bench lose each packet for which `is_lost(kind)`. None ends that."""

    def install(bench, is_lost):
        def carry(packet, *where):
            lost = is_lost and is_lost(kind_of(packet))
            return Outcome(Fate.DROPPED) if lost else bench.channel.carry(packet, *where)

        bench.rig.air.channel = SimpleNamespace(carry=carry)

    return install


@pytest.fixture
def awake_share():
    """Runs a virtual bench on. Gives the share of that time for which its node was awake."""

    def measure(bench, slots):
        node = bench.rig.devices["node"]
        before = node.usage()
        bench.run(slots)
        after = node.usage()
        return (after.awake_ms - before.awake_ms) / (after.total_ms - before.total_ms)

    return measure
