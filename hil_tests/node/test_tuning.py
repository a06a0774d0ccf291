"""Settings that change over the air, and numbers by poll, appointment and watch."""

import pytest

from aoii.config.settings import tuning
from aoii_protocol.files import TUNING_FILE
from aoii_protocol.frames import Change, Sample, Tune, Tuned
from aoii_protocol.packets import kind_of

FEW_EDGES = {"kind": "adc", "pin": 4, "edges_mv": [1000]}
MANY_EDGES = {"kind": "adc", "pin": 4, "edges_mv": list(range(100, 3100, 100))}
SENSORS = {
    "soil": {"kind": "adc", "pin": 2, "tolerance": 50},
    "light": {"kind": "adc", "pin": 3},
    "door": {"kind": "pin", "pin": 4, "states": ["shut", "open"]},
}


@pytest.fixture
def retuned(aoii_virtual_bench, describe):
    """Makes a bench whose node was flashed with other settings than the file now has."""

    def make(flashed, wanted, **channel):
        bench = aoii_virtual_bench(describe(**wanted), **channel)
        bench.rig.flash(aoii_virtual_bench(describe(**flashed)).testbed.node("node"))
        bench.set_pin("node", 4, lambda slot: 1550)
        return bench

    return make


@pytest.mark.parametrize(("flashed", "wanted"), [("never", "deep"), ("deep", "never")])
def test_a_change_of_sleep_applies_at_once(retuned, awake_share, flashed, wanted):
    bench = retuned({"sleep": flashed}, {"sleep": wanted})
    bench.run(2)
    assert (awake_share(bench, 5) < 0.02) == (wanted == "deep")
    assert bench.scores["node"].replies == 7


def test_a_power_cut_in_mid_tuning_leaves_the_old_settings_whole(retuned, tap, log_of):
    bench = retuned({"source": FEW_EDGES}, {"source": MANY_EDGES, "sleep": "deep"})
    node, air, log = bench.rig.devices["node"], tap(bench), log_of(bench)
    old, found = (node.folder / TUNING_FILE).read_bytes(), []

    def cut(transmission):
        if kind_of(transmission.packet) is Tuned and len(air.of(Tuned)) == 2:
            found.append((node.folder / TUNING_FILE).read_bytes())
            bench.reboot("node")

    bench.rig.air.taps.append(cut)
    bench.run(4)
    assert found == [old]
    assert (node.folder / TUNING_FILE).read_bytes() == tuning(bench.testbed.node("node"))
    assert {poll.state for poll in log.readings} == {15}


def test_a_replayed_piece_is_not_answered(retuned, tap):
    bench = retuned({"source": FEW_EDGES}, {"source": MANY_EDGES})
    air = tap(bench)
    bench.run(2)
    pieces, answers = air.of(Tune), len(air.of(Tuned))
    for old in pieces:
        bench.rig.air.inject(old.packet, old.tuning, old.direction)
        bench.run(1)
    assert len(air.of(Tuned)) == answers == len(pieces)


@pytest.fixture
def greenhouse(aoii_virtual_bench, describe):
    def make(**node):
        described = describe(source=None, sensors=SENSORS, **node)
        del described["nodes"]["node"]["source"]
        bench = aoii_virtual_bench(described)
        bench.set_values("node", "soil", lambda slot: 1000 + 10 * slot)
        bench.set_values("node", "light", lambda slot: 2000 * (slot % 2))
        bench.set_values("node", "door", lambda slot: "open" if 15 <= slot < 17 else "shut")
        return bench

    return make


@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_numbers_arrive_by_poll_and_by_appointment(greenhouse, tap, sleep):
    bench = greenhouse(sleep=sleep, period=5)
    air = tap(bench)
    score = bench.run(16)["node"]
    assert bench.latest("node") == {"soil": 1150, "light": 2000, "door": "open"}
    assert (score.replies, score.wrong_replies, score.wrong_slots) == (4, 0, 0)
    assert len(air.of(Sample)) == (4 if sleep == "deep" else 0)


@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_a_watcher_reports_when_a_number_leaves_its_tolerance(greenhouse, tap, log_of, sleep):
    bench = greenhouse(sleep=sleep, mode="watch", poll_cost=0)
    air, log = tap(bench), log_of(bench)
    assert bench.run(25)["node"].wrong_slots == 0
    assert [report.slot for report in log.reports] == [0, 6, 12, 15, 17, 23]
    assert [report.label for report in log.reports] == [0, 1, 2, 0, 2, 1]
    assert len(air.of(Change)) == 6


@pytest.mark.parametrize("mode", ["watch", "adaptive"])
def test_the_largest_node_fits_into_rtc_memory(aoii_virtual_bench, describe, tmp_path, mode):
    """Its values fill a packet, it follows many pins, and each value has an alarm."""
    sensor = tmp_path / "sensor.py"
    sensor.write_text("def read():\n    return {key: 999999 for key in 'abcdefgh'}\n")
    wide = {"range": [0, 10**6], "decimals": 2}
    sensors = {
        "wide": {"kind": "function", "file": str(sensor), "values": dict.fromkeys("abcdefgh", wide)}
    }
    sensors["wide"]["tolerance"] = dict.fromkeys("abcdefgh", 1)
    sensors["wide"]["alarm"] = {key: {"below": 2e5, "above": 9e5} for key in "abcdefgh"}
    door = {"kind": "pin", "alarm": {"state": "0", "for": "1h"}}
    sensors |= {f"door{pin}": door | {"pin": pin} for pin in (2, 3, 4, 5, 6, 7, 47, 48)}
    described = describe(source=None, sensors=sensors, sleep="deep", mode=mode, every_change=True)
    del described["nodes"]["node"]["source"]
    bench = aoii_virtual_bench(described)
    bench.set_pin("node", 4, lambda slot: slot % 2)
    node, sizes = bench.rig.devices["node"], []
    for _ in range(10):
        bench.run(1)
        sizes.append(len(node._rtc_memory) // 2)
    assert bench.latest("node")["wide.a"] == 999999
    # A second session, a full hour of airtime and ten years on its counters add under 600 bytes.
    assert 500 < max(sizes) < 2048 - 600


def test_every_change_of_a_switch_counts_beside_numbers(greenhouse, log_of):
    bench = greenhouse(sleep="deep", mode="watch", poll_cost=0, every_change=True)
    log = log_of(bench)
    for level, at_ms in [(1, 200_000), (0, 200_100)]:
        bench.rig.devices["node"].pins.set_level(4, level, at_ms)
    bench.run(12)
    assert [(each.slot, each.reading.values[2]) for each in log.reports] == [
        (0, 0), (3, 1), (3, 0), (9, 0),
    ]  # fmt: skip
