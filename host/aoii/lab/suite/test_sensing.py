"""What sensors measure and switches do reaches the monitor."""

import pytest

from aoii.lab.suite.steps import NODE, MakeBench, assert_no_wrong_reading, one_node, sent

_PIN = 4
_SENSORS = {
    "air": {"kind": "bme280", "sda": 41, "scl": 42, "tolerance": {"temperature": 0.1}},
    "soil": {"kind": "adc", "pin": 2, "tolerance": 5},
    "door": {"kind": "pin", "pin": _PIN, "states": ["shut", "open"]},
}


def test_numbers_and_states_arrive_as_measured(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(sensors=_SENSORS))
    bench.set_values(NODE, "air.temperature", lambda slot: -12.5 + 5 * slot)
    bench.set_values(NODE, "soil", lambda slot: 300 + 250 * slot)
    bench.set_values(NODE, "door", lambda slot: slot % 2)
    assert bench.run(10)[NODE].replies == 10
    assert_no_wrong_reading(bench)
    assert bench.latest(NODE)["air.temperature"] == pytest.approx(32.5, abs=0.1)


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


def test_a_quiet_watcher_sends_only_its_heartbeats(aoii_virtual_bench: MakeBench) -> None:
    soil = {"soil": _SENSORS["soil"]}
    bench = aoii_virtual_bench(
        one_node(sleep="light", mode="watch", heartbeat="10min", sensors=soil)
    )
    bench.run(45)
    assert len(sent(bench, "Change", "Report")) == 5
    assert bench.monitor.sessions[NODE].trouble is None
