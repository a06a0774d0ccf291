"""An adaptive node looks cheaply, and speaks only when it matters."""

import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from aoii.config.behaviour import Behaviour
from aoii.config.energy import Hardware
from aoii.config.file import parse_testbed
from aoii.core.events import Notice
from aoii.lab.plan import Assumptions, Planner
from aoii.service.service import Service
from aoii_protocol.frames import Advice, News
from aoii_protocol.packets import stamp_of

AIR = {"kind": "sht4x", "sda": 41, "scl": 42, "tolerance": {"temperature": 0.5}}
DOOR = {"kind": "pin", "pin": 4, "states": ["shut", "open"]}
DAY = 1440
every_sleep = pytest.mark.parametrize("sleep", ["never", "light", "deep"])


def daily(slot):
    return round(20 + 4 * math.sin(math.tau * slot / DAY), 2)


@pytest.fixture
def adaptive(aoii_virtual_bench, describe, log_of):
    """Makes a bench with an adaptive node that measures `temperature`, and the log of its run."""

    def make(temperature=lambda slot: 20, slot="60s", success=1, **node):
        node = {"mode": "adaptive", "sleep": "deep", "sensors": {"air": AIR}} | node
        bench = aoii_virtual_bench(describe(slot=slot, **node), success=success)
        if "air" in node["sensors"]:
            bench.set_values("node", "air.temperature", temperature)
        return bench, log_of(bench)

    return make


def since(bench, before):
    """The node's score now, with what its meters have added to an earlier one."""
    score = bench.scores["node"]
    return replace(score, usage=score.usage.plus(before.usage.times(-1)))


def wakes_kb(bench, slots):
    """How many wakes loaded each amount of code, by whether they reported."""
    before, sizes = bench.run(4)["node"], Counter()
    for _ in range(slots):
        after = bench.run(1)["node"]
        if after.boots == before.boots + 1:
            sizes[after.reports > before.reports, after.loaded_kb - before.loaded_kb] += 1
        before = after
    return [max(kb for told, kb in sizes if told is is_report) for is_report in (False, True)]


@pytest.mark.parametrize("kind", ["sht4x", "function"])
def test_a_look_and_a_report_keep_to_their_bytecode(adaptive, tmp_path, kind):
    (tmp_path / "mine.py").write_text("def read():\n    return 20\n")
    own = {"kind": "function", "file": str(tmp_path / "mine.py"), "tolerance": 1}
    sensors = {"air": AIR} if kind == "sht4x" else {"own": own}
    bench, _ = adaptive(sensors=sensors, within="3min", heartbeat="15min")
    look_kb, report_kb = wakes_kb(bench, 80)
    assert look_kb <= 8
    assert report_kb <= 36
    hardware = Hardware.of(bench.testbed.nodes[0])
    assert hardware.look_kb(Behaviour.ADAPTIVE) == pytest.approx(look_kb, rel=0.08)
    assert hardware.radio_kb(Behaviour.ADAPTIVE) == pytest.approx(report_kb, rel=0.08)


@pytest.mark.parametrize("slot", ["10s", "60s", "6h"])
def test_a_still_source_costs_six_heartbeats_a_day_whatever_the_slot(adaptive, tap, slot):
    bench, log = adaptive(slot=slot, poll_cost=500)
    day_slots = 86_400_000 // bench.testbed.slot_ms
    bench.run(day_slots // 4)
    air = tap(bench)
    bench.run(day_slots)
    assert len(air.of(News)) == len(air.of(Advice)) == 6
    assert log.notices == ["node joined."]


@pytest.mark.parametrize(("slot", "slots"), [("60s", 300), ("1h", 5)])
def test_within_is_the_longest_time_between_looks(adaptive, slot, slots):
    looks_ms = []
    bench, _ = adaptive(slot=slot, within="10min", battery={"mah": 100, "days": 3650})
    assert any("wins over the battery's" in each for each in bench.testbed.warnings)
    sensors, agenda = bench.rig.devices["node"].sensors, bench.rig.agenda
    sensors.set("air.temperature", lambda: looks_ms.append(agenda.now_ms) or 20)
    bench.run(slots)
    gaps_ms = [later - earlier for earlier, later in pairwise(looks_ms)]
    assert 540_000 < max(gaps_ms) <= 601_000


@every_sleep
def test_a_door_beside_slow_numbers_is_told_in_seconds(adaptive, sleep):
    bench, log = adaptive(daily, sleep=sleep, within="30min", sensors={"air": AIR, "door": DOOR})
    bench.run(5)
    started_ms, delays_ms = bench.rig.clock.started_unix_ms, []
    for number in range(10):
        at_ms = bench.rig.agenda.now_ms + 7000 + 4300 * number
        bench.set_level("node", 4, 1 - number % 2, at_ms - bench.rig.agenda.now_ms)
        log.clear()
        score = bench.run(DAY // 10)["node"]
        told = next(each for each in log.reports if each.reading.values[2] == 1 - number % 2)
        delays_ms.append(told.unix_ms - started_ms - at_ms)
    assert max(delays_ms) < 2000
    assert score.boots <= 200


def test_a_state_is_followed_with_no_pin(aoii_virtual_bench, describe):
    bench = aoii_virtual_bench(describe(mode="adaptive", sleep="deep", poll_cost=1), success=0.8)
    score = bench.run(600)["node"]
    assert score.wrong_replies == 0
    assert 20 < score.reports < score.samples / 2
    assert score.mean_aoii < 0.5


def test_the_battery_lasts_its_days_and_the_estimates_agree_with_the_meter(adaptive):
    bench, log = adaptive(
        lambda slot: daily(3 * slot), slot="3min", battery={"mah": 500, "days": 365}, success=0.8
    )
    before = bench.run(2)["node"]
    bench.run(3 * 480)
    current_ma, allowed_ma = since(bench, before).current_ma, 500 / 365 / 24
    assert 0.7 * allowed_ma < current_ma <= allowed_ma
    tally = bench.monitor.sessions["node"].journal.battery.gauge.tally
    assert tally.current_ma == pytest.approx(current_ma, rel=0.1)
    assumed = Assumptions(180_000, 32 / 480, 0.8, 500)
    plan = Planner(bench.testbed.nodes[0], assumed).lasting_plan(365)
    assert plan.current_ma == pytest.approx(current_ma, rel=0.1)
    assert not [each for each in log if isinstance(each, Notice) and each.is_trouble]


def test_a_still_source_saves_and_nothing_bursts_after_downtime(adaptive):
    battery = {"mah": 500, "days": 365}
    bench, _ = adaptive(lambda slot: daily(5 * max(slot, 864)), slot="5min", battery=battery)
    allowed_ma = 500 / 365 / 24
    before = bench.run(1)["node"]
    bench.run(575)
    assert since(bench, before).current_ma < 0.8 * allowed_ma
    bench.rig.devices["node"].power_off()
    bench.run(288)
    bench.reboot("node")
    before = bench.run(2)["node"]
    bench.run(288)
    assert since(bench, before).current_ma < 1.3 * allowed_ma


@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_it_is_back_after_an_outage_and_a_restart_and_repeats_no_stamp(adaptive, tap, sleep):
    bench, log = adaptive(daily, sleep=sleep)
    air = tap(bench)
    bench.outage(30, 150)
    bench.run(210)
    assert log.reports[-1].slot >= 150
    stamps = [stamp_of(each.packet) for each in air.of(News)]
    assert stamps == sorted(set(stamps))
    bench.restart_host(40)
    assert bench.run(10)["node"].aoii == 0


@pytest.mark.parametrize("mode", [{}, {"mode": "poll", "policy": "fixed", "period": 2}])
def test_a_host_that_is_slower_after_an_outage_is_heard_again(adaptive, tap, mode):
    bench, _ = adaptive(lambda slot: 20 + slot % 2, heartbeat="2min", **mode)
    bench.run(100)  # it has learned that answers are prompt
    bench.outage(100, 150)
    bench.run(50)
    bench.channel.late, bench.channel.delay_ms = 1, 200
    bench.run(150)
    air, node = tap(bench), bench.rig.devices["node"]
    bench.run(60)
    assert len({each.start_ms // 60_000 for each in air if each.sender is node.radio}) > 15


def test_a_power_cut_in_any_wake_repeats_no_packet(adaptive, tap):
    bench, _ = adaptive(lambda slot: 20 + slot % 2, heartbeat="2min")
    air, node = tap(bench), bench.rig.devices["node"]
    for after_ms in range(0, 1200, 150):
        bench.run(4)
        while node.cpu.state != "boot":
            bench.rig.agenda.step(math.inf)
        bench.rig.agenda.after(after_ms, node.power_on)
    score = bench.run(5)["node"]
    packets = [each.packet for each in air if each.sender is node.radio]
    assert len(packets) == len(set(packets)) > 30
    assert score.wrong_replies == 0


def test_a_dead_node_is_noticed_after_its_heartbeat(adaptive):
    bench, log = adaptive(heartbeat="1h")
    bench.run(70)
    bench.rig.devices["node"].power_off()
    bench.run(50)
    assert bench.monitor.vouches_for("node")
    bench.run(40)
    assert log.notices[-1] == "node is not answering."


def test_what_it_has_learned_outlasts_a_restart_and_a_change_of_mode(adaptive, describe, tmp_path):
    bench, _ = adaptive(daily)
    rig, snapshots = bench.rig, []
    for mode, slots in (("adaptive", 300), ("adaptive", 0), ("watch", 300), ("adaptive", 300)):
        rig.testbed = parse_testbed(describe(mode=mode, sleep="deep", sensors={"air": AIR}))
        with rig.monitor() as monitor:
            Service(monitor, tmp_path / "testbed.db").run(slots)
            snapshots.append(monitor.sessions["node"].estimate.learner.snapshot())
            assert not slots or monitor.sessions["node"].estimate.last_slot > monitor.slot - 245
    assert snapshots[0] == snapshots[1]
    assert snapshots[0]["sums"]["reports"] > 5
