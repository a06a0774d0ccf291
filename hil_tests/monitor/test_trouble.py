"""A healthy node is never called troubled, and one that gives no reading is called so in time."""

import random
from dataclasses import replace

import pytest

from aoii.config.file import parse_testbed
from aoii.core.events import Contact, Notice
from aoii.core.troubles import DEAF, SILENT, WEAK_LINK, WRONG_KEY
from aoii.durations import HOUR_MS
from aoii.service.service import Output, Service
from aoii.service.status import status_of
from aoii_protocol.frames import Call
from aoii_protocol.timing import WAITING_TURNS

ADC = {"kind": "adc", "pin": 2, "tolerance": 50}
PIN = {"kind": "pin", "pin": 4}
AIR = {"air": {"kind": "sht4x", "sda": 41, "scl": 42, "tolerance": {"temperature": 0.3}}}
# Each is heard at least every `LONGEST_SLOTS`, which are of five minutes.
SETTINGS = [
    {"mode": "poll", "period": 2},
    {"mode": "poll", "period": 48},
    {"mode": "watch", "heartbeat": "20min"},
    {"mode": "watch", "heartbeat": "4h"},
    {"mode": "adaptive", "heartbeat": "20min"},
    {"mode": "adaptive", "heartbeat": "4h"},
]
LONGEST_SLOTS = 48
# As docs/monitor.md states it: 3% more than that, three slots, and two hours.
STATED_SLOTS = LONGEST_SLOTS + 2 + 3 + 25


class Troubles(Output):
    def __init__(self):
        self.texts = []

    def show(self, event):
        if isinstance(event, Notice) and event.is_trouble and event.subject == "node":
            self.texts.append(event.text)


@pytest.mark.parametrize("seed", range(6))
def test_through_random_changes_and_restarts_only_a_dead_node_is_in_trouble(
    aoii_virtual_bench, describe, tmp_path, seed
):
    draw, troubles = random.Random(seed), Troubles()

    def described():
        sleep = draw.choice(["never", "light", "deep", "deep"])
        return describe(slot="5min", source=PIN, sleep=sleep, **draw.choice(SETTINGS))

    def run(slots):
        with rig.monitor() as monitor:
            Service(monitor, tmp_path / "testbed.db", [troubles]).run(slots)
            return monitor.sessions["node"]

    bench = aoii_virtual_bench(described(), success=0.9, seed=seed)
    rig, node = bench.rig, bench.rig.devices["node"]
    run(5)
    for _ in range(5):
        rig.testbed = parse_testbed(described()) if draw.random() < 0.7 else rig.testbed
        away_ms = rig.clock.now_ms() + draw.choice([0, 600_000, 5 * 3_600_000])
        while rig.clock.now_ms() < away_ms:
            rig.clock.wait([], away_ms)
        if draw.random() < 0.2:
            node.power_on()
        run(draw.choice([2, 20, 70]))
    run(STATED_SLOTS)
    assert troubles.texts == []
    node.power_off()
    run(STATED_SLOTS)
    assert troubles.texts == [SILENT.text]
    assert run(1).trouble is SILENT


@pytest.mark.parametrize("is_dead", [False, True])
@pytest.mark.parametrize(
    ("sleep", "poll_cost", "lease_slots"), [("light", 1, 8), ("deep", 1, 8), ("deep", 1e9, 255)]
)
def test_a_sleeper_is_held_to_its_lease_after_a_restart(
    aoii_virtual_bench, describe, tmp_path, sleep, poll_cost, lease_slots, is_dead
):
    # This policy takes probes, so the node keeps no appointments.
    described = describe(slot="5min", sleep=sleep, policy="symmetric", poll_cost=poll_cost)
    rig, troubles = aoii_virtual_bench(described).rig, Troubles()
    for slots in (lease_slots + 40, round(1.03 * (lease_slots + WAITING_TURNS)) + 3 + 25):
        with rig.monitor() as monitor:
            Service(monitor, tmp_path / "testbed.db", [troubles]).run(slots)
        if is_dead:
            rig.devices["node"].power_off()
    assert troubles.texts == [SILENT.text] * is_dead


@pytest.mark.parametrize("mode", ["poll", "watch", "adaptive"])
def test_a_listener_that_is_to_sleep_is_sought_until_it_has_been_told(
    aoii_virtual_bench, describe, tmp_path, mode
):
    """It never calls, though the file now describes a node that would."""
    bench = aoii_virtual_bench(describe(slot="5min", source=PIN, mode=mode))
    bench.outage(5, 20)
    for sleep, slots in (("never", 5), ("deep", 20)):
        bench.rig.testbed = parse_testbed(describe(slot="5min", source=PIN, mode=mode, sleep=sleep))
        with bench.rig.monitor() as monitor:
            Service(monitor, tmp_path / "testbed.db", []).run(slots)
    assert (monitor.sessions["node"].is_joined, monitor.sessions["node"].trouble) == (True, None)
    assert bench.rig.devices["node"].cpu.state == "deep"


@pytest.mark.parametrize("away_hours", [7, 7.25, 7.5, 7.75])  # it calls about once an hour
def test_a_listener_that_was_flashed_to_sleep_has_time_to_call(
    aoii_virtual_bench, describe, tmp_path, away_hours
):
    rig, troubles = aoii_virtual_bench(describe(source=PIN)).rig, Troubles()
    with rig.monitor() as monitor:
        Service(monitor, tmp_path / "testbed.db", []).run(5)
    rig.testbed = parse_testbed(describe(source=PIN, sleep="deep", period=30))
    rig.flash(rig.testbed.node("node"))
    rig.devices["node"].power_on()
    while rig.clock.now_ms() < away_hours * HOUR_MS:
        rig.clock.wait([], away_hours * HOUR_MS)
    with rig.monitor() as monitor:
        Service(monitor, tmp_path / "testbed.db", [troubles]).run(60)
    assert (monitor.sessions["node"].is_joined, troubles.texts) == (True, [])


@pytest.mark.parametrize("sleep", ["deep", "never"])
def test_a_node_that_hears_nothing_is_called_so_until_it_does(aoii_virtual_bench, describe, sleep):
    bench = aoii_virtual_bench(describe(source=ADC, sleep=sleep, period=10))
    bench.outage(11, 60, direction="down")
    bench.run(12)
    bench.reboot("node")
    bench.run(12)
    status = status_of(bench.monitor).nodes["node"]
    assert (status.trouble, status.is_available) == (DEAF, False)
    assert "antennas" in status.condition_text
    bench.run(50)
    assert status_of(bench.monitor).nodes["node"].condition.level == "good"


@pytest.mark.parametrize("sleep", ["deep", "never"])
def test_a_sensor_fault_outlasts_a_new_session_until_a_sound_reading(
    aoii_virtual_bench, describe, tmp_path, sleep
):
    rig = aoii_virtual_bench(describe(sensors=AIR, sleep=sleep, period=2)).rig
    first = []

    class First(Output):
        def open(self, service):
            first.append(service.status.nodes["node"].condition.label)

    for how in ("missing", "missing", None, None):
        rig.devices["node"].sensors.fail("air", how)
        with rig.monitor() as monitor:
            Service(monitor, tmp_path / "testbed.db", [First()]).run(12)
    assert first == ["joining", "sensor fault", "sensor fault", "joining"]


def test_only_a_stream_of_strange_calls_is_a_wrong_key(aoii_virtual_bench, describe, tap):
    bench = aoii_virtual_bench(describe(source=ADC, sleep="deep", period=120))
    air = tap(bench)
    bench.run(3)
    bench.reboot("node")
    bench.run(3)
    call = air.of(Call)[0]
    bench.restart_host()
    troubles = []
    for _ in range(3):
        bench.rig.air.inject(
            call.packet[:-1] + bytes([call.packet[-1] ^ 1]), call.tuning, call.direction
        )
        bench.run(1)
        troubles.append(bench.monitor.sessions["node"].trouble)
    assert troubles == [None, None, WRONG_KEY]


@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_a_failed_sensor_is_tried_as_often_as_a_sound_one(
    aoii_virtual_bench, describe, log_of, sleep
):
    bench = aoii_virtual_bench(describe(sensors=AIR, sleep=sleep, policy="drift", poll_cost=50))
    log, sensors = log_of(bench), bench.rig.devices["node"].sensors
    sensors.wander()
    bench.run(100)
    sensors.fail("air", "missing")
    bench.run(600)
    usual_slots = [each for each in log.polls if each.has_value][-1].threshold + 1
    slots = [each.slot for each in log if isinstance(each, Contact) and not each.has_value]
    assert slots[-1] - slots[-2] == max(usual_slots, 7 * (sleep == "deep"))


@pytest.mark.parametrize("node", [{}, {"sleep": "deep"}, {"mode": "adaptive", "heartbeat": "1min"}])
def test_a_weak_link_is_told_from_a_fair_one_with_an_outage(
    aoii_virtual_bench, describe, log_of, node
):
    bench = aoii_virtual_bench(describe(source=ADC, **node), success=0.7)
    log, weak = log_of(bench), f"node {WEAK_LINK.text}"
    bench.outage(30, 50)
    bench.run(120)
    assert weak not in log.notices
    bench.channel = replace(bench.channel, success=0.08)
    bench.run(600)
    assert weak in log.notices


@pytest.mark.parametrize("mode", ["poll", "adaptive"])
@pytest.mark.parametrize("fault", ["sensor", "gateway"])
def test_a_lasting_fault_costs_less_than_twice_the_plan(aoii_virtual_bench, describe, mode, fault):
    node = {"sensors": AIR, "sleep": "deep", "battery": {"mah": 500, "days": 730}, "mode": mode}
    bench = aoii_virtual_bench(describe(slot="5min", policy="drift", **node))
    devices = bench.rig.devices
    devices["node"].sensors.wander()
    bench.run(72)
    if fault == "sensor":
        devices["node"].sensors.fail("air", "missing")
    else:
        devices["hub"].power_off()
    before, after = bench.run(48)["node"], bench.run(144)["node"]
    current_ma = replace(after, usage=after.usage.plus(before.usage.times(-1))).current_ma
    assert current_ma < 2 * 500 / 730 / 24
    if fault == "gateway":
        bench.reboot("hub")
        back = bench.run(12)["node"]
        assert back.replies + back.reports > after.replies + after.reports
