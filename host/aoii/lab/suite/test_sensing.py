"""What sensors measure and switches do reaches the monitor."""

import pytest

from aoii.config.file import parse_testbed
from aoii.core.events import Event, Polled
from aoii.lab.suite.steps import (
    NODE,
    MakeBench,
    assert_no_wrong_reading,
    await_readings,
    beyond_0_1,
    one_node,
    sent,
)

_PIN = 4
_SENSORS = {
    "air": {"kind": "bme280", "sda": 41, "scl": 42, "tolerance": {"temperature": 0.1}},
    "soil": {"kind": "adc", "pin": 2, "tolerance": 5},
    "door": {"kind": "pin", "pin": _PIN, "states": ["shut", "open"]},
}


@beyond_0_1
def test_numbers_and_states_arrive_as_measured(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(sensors=_SENSORS))
    bench.set_values(NODE, "air.temperature", lambda slot: -12.5 + 5 * slot)
    bench.set_values(NODE, "soil", lambda slot: 300 + 250 * slot)
    bench.set_values(NODE, "door", lambda slot: slot % 2)
    assert bench.run(10)[NODE].replies == 10
    assert_no_wrong_reading(bench)
    assert bench.latest(NODE)["air.temperature"] == pytest.approx(32.5, abs=0.1)


@beyond_0_1
def test_a_failed_sensor_gives_a_fault_and_no_value(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(sensors=_SENSORS))
    assert bench.rig
    temperatures = []
    for fault in (None, "missing", None):
        bench.rig.devices[NODE].sensors.fail("air", fault)
        bench.run(1)
        values = sent(bench, "Reply")[-1].values
        assert values["door"] == "shut"
        temperatures.append(values["air.temperature"])
    assert [each is None for each in temperatures] == [False, True, False]


@beyond_0_1
@pytest.mark.parametrize("sleep", ["never", "light", "deep"])
def test_a_brief_opening_is_reported_at_once(aoii_virtual_bench: MakeBench, sleep: str) -> None:
    door = {"door": _SENSORS["door"]}
    bench = aoii_virtual_bench(one_node(sleep=sleep, mode="watch", every_change=True, sensors=door))
    bench.set_level(NODE, _PIN, 1, 20_000, slot=5)
    bench.set_level(NODE, _PIN, 0, 20_200, slot=5)
    bench.run(8)
    assert bench.rig
    opened_ms = bench.rig.slots.start_ms(5) + 20_000
    reports = [each for each in sent(bench, "Change") if each.time_ms >= opened_ms]
    assert [each.values["door"] for each in reports] == ["open", "shut"]
    assert reports[0].time_ms - opened_ms < 2000


@beyond_0_1
def test_a_watcher_reports_a_number_only_beyond_its_tolerance(
    aoii_virtual_bench: MakeBench,
) -> None:
    soil = {"soil": {"kind": "adc", "pin": 2, "tolerance": 100}}
    bench = aoii_virtual_bench(one_node(sleep="deep", mode="watch", poll_cost=0, sensors=soil))
    bench.set_values(NODE, "soil", lambda slot: 1000 + 30 * slot)
    assert bench.run(13)[NODE].wrong_slots == 0
    assert [each.values["soil"] for each in sent(bench, "Change")] == [1000, 1120, 1240, 1360]


@beyond_0_1
@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_each_pulse_counts_once(aoii_virtual_bench: MakeBench, sleep: str) -> None:
    sensors = {"rain": {"kind": "counter", "pin": 5, "tolerance": 1}}
    bench = aoii_virtual_bench(one_node(sleep=sleep, sensors=sensors))
    bench.set_level(NODE, 5, 1)
    bench.run(3)
    before = bench.latest(NODE)["rain"]
    for slot in (3, 4, 6):
        for level, after_ms in ((0, 0), (1, 2), (0, 3), (1, 100)):  # with a bounce
            bench.set_level(NODE, 5, level, 5000 + after_ms, slot=slot)
    bench.run(5)
    assert isinstance(before, int | float)
    assert bench.latest(NODE)["rain"] == before + 3


def test_each_probe_is_true(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(policy="symmetric", poll_cost=2))
    events: list[Event] = []
    bench.listeners.append(events.append)
    bench.run(100)
    probes = [each.probe for each in events if isinstance(each, Polled) and each.probe]
    truth = bench.scorers[NODE].truth
    assert truth
    assert len(probes) > 5
    assert [(each.before, each.after) for each in probes] == [
        (*truth(each.slot), *truth(each.slot + 1)) for each in probes
    ]


@beyond_0_1
def test_new_settings_arrive_by_air_and_outlast_a_power_cut(aoii_virtual_bench: MakeBench) -> None:
    old, new = ({"kind": "adc", "pin": 2, "edges_mv": mv} for mv in ([1000], [500, 1000, 1500]))
    bench = aoii_virtual_bench(one_node(sleep="deep", source=new))
    assert bench.rig
    bench.rig.flash(parse_testbed(one_node(sleep="deep", source=old)).node(NODE))
    bench.set_pin(NODE, 2, lambda slot: 1200)
    await_readings(bench, 2)
    pieces = len(sent(bench, "Tune"))
    bench.reboot(NODE)
    await_readings(bench, 2)
    assert len(sent(bench, "Tune")) == pieces > 0
    assert {each.fields["state"] for each in sent(bench, "Sample") if each.fields} == {2}


@beyond_0_1
def test_a_quiet_watcher_sends_only_its_heartbeats(aoii_virtual_bench: MakeBench) -> None:
    soil = {"soil": _SENSORS["soil"]}
    bench = aoii_virtual_bench(
        one_node(sleep="light", mode="watch", heartbeat="10min", sensors=soil)
    )
    bench.run(45)
    assert len(sent(bench, "Change", "Report")) == 5
    assert bench.monitor.sessions[NODE].trouble is None
