"""No crowd, outage, busy neighbour or rebooting node may keep a node from being heard."""

import pytest

from aoii.config.file import parse_testbed
from aoii.core.events import Notice
from aoii.service.service import Service
from aoii_protocol.frames import Join
from benchmarks.crowd import gather
from benchmarks.soak import Soak

ADC = {"source": {"kind": "adc", "pin": 2, "tolerance": 50}}
MAILBOX = {"sleep": "light", "every_change": True, "source": {"kind": "pin", "pin": 4}}
HOUR_S = 36  # of airtime


def open_mailbox(bench, times, gap_ms, open_ms=3000):
    for each in range(times):
        bench.set_level("mailbox", 4, 1, 1000 + gap_ms * each)
        bench.set_level("mailbox", 4, 0, 1000 + gap_ms * each + open_ms)


def troubles_in(log):
    return [each.text for each in log if isinstance(each, Notice) and each.is_trouble]


def test_a_crowd_is_heard_soon_and_with_little_airtime():
    minutes, airtime_s, troubles = gather(40)
    assert (minutes < 10, troubles) == (True, [])
    assert airtime_s < 2 * 40 * 0.15  # twice a Join, an order and an answer for each


def test_a_listener_is_told_to_sleep_beside_sleepers_that_miss_their_joins(
    aoii_virtual_bench, describe, tmp_path
):
    def described(sleep):
        sleeper = ADC | {"sleep": "light", "period": 200}
        return describe({"a": sleeper, "b": sleeper, "node": ADC | {"sleep": sleep}})

    rig = aoii_virtual_bench(described("never")).rig
    for sleep in ("never", "deep"):
        rig.testbed = parse_testbed(described(sleep))
        with rig.monitor() as monitor:
            monitor.dispatchers[0].gateway.ledger.spend(int(rig.clock.now_ms()), 1000 * HOUR_S // 2)
            Service(monitor, tmp_path / "testbed.db").run(5)
    assert "deep" in rig.devices["node"].resets


def test_two_nodes_that_share_a_turn_come_back(aoii_virtual_bench, describe):
    def bench_of(period):
        nodes = {"a": {"period": 1200}, "b": {"period": period}}
        nodes = {name: own | ADC | {"sleep": "deep"} for name, own in nodes.items()}
        bench = aoii_virtual_bench(describe(nodes, slot="700ms"))
        bench.run(200)
        return bench, *bench.monitor.sessions.values()

    _, a, b = bench_of(1800)
    bench, a, b = bench_of(1800 + (a.due_slot - b.due_slot) % 600)
    # Their fallbacks are multiples of 600 slots, and their clocks are equal.
    assert (a.turns.offset_ms, a.due_slot % 600) == (b.turns.offset_ms, b.due_slot % 600)
    bench.rig.devices["hub"].power_off()
    before = bench.run(2 * 5143)  # hours
    bench.reboot("hub")
    after = bench.run(5143)
    assert all(after[name].replies > before[name].replies for name in "ab")


@pytest.mark.parametrize("mode", ["watch", "adaptive"])
def test_a_busy_gateway_costs_a_mailbox_no_opening(aoii_virtual_bench, describe, log_of, mode):
    busy = {f"n{number}": ADC | {"sleep": "light"} for number in range(12)}
    bench = aoii_virtual_bench(describe({"mailbox": MAILBOX | {"mode": mode}} | busy, slot="30s"))
    log = log_of(bench)
    bench.run(20)
    open_mailbox(bench, 5, 301_300)
    bench.run(50)
    assert max(each.threshold for each in log.polls) > 0  # the others are being held back
    assert [each.state for each in log.reports] == [0] + [1, 0] * 5
    assert troubles_in(log) == []


@pytest.mark.parametrize("mode", ["watch", "adaptive"])
@pytest.mark.parametrize(
    ("times", "gap_ms", "outage_slots", "words"),
    [(2, 9000, 1, None), (6, 9000, 1, "may have been dropped"), (60, 30_000, 0, "are dropped")],
)
def test_dropped_openings_are_told_of(
    aoii_virtual_bench, describe, log_of, mode, times, gap_ms, outage_slots, words
):
    bench = aoii_virtual_bench(describe({"mailbox": MAILBOX | {"mode": mode}}))
    log = log_of(bench)
    bench.run(3)
    if outage_slots:
        bench.outage(3, 3 + outage_slots)
    open_mailbox(bench, times, gap_ms)
    bench.run(50)
    openings = sum(values["state"] in (1, "1") for _, values in bench.history("mailbox"))
    assert (openings < times) == bool(words)
    assert [words in each for each in troubles_in(log)] == [True] * bool(words)


@pytest.mark.parametrize(("gap_s", "boots"), [(5, 120), (65, 55)])
def test_a_rebooting_node_leaves_the_air_to_the_others(
    aoii_virtual_bench, describe, tap, gap_s, boots
):
    node = ADC | {"sleep": "deep"}
    bench = aoii_virtual_bench(describe({"weak": node, "sound": node | {"period": 5}}))
    before, weak, air = bench.run(4), bench.rig.devices["weak"], tap(bench)
    for each in range(boots):
        bench.rig.agenda.after(1000 * (1 + gap_s * each), weak.power_on)
    slots = gap_s * boots // 60
    after, hours = bench.run(slots), max(slots / 60, 1)
    assert after["sound"].replies - before["sound"].replies >= slots // 5
    sent = [each for each in air if each.sender.is_gateway and each.packet[1] == 1]
    assert sum(each.end_ms - each.start_ms for each in sent) / 1000 < hours * HOUR_S / 10
    assert bench.run(10)["weak"].replies > after["weak"].replies
    if gap_s < 60:
        assert after["weak"].airtime_s - before["weak"].airtime_s < slots / 60 * HOUR_S / 2
        joins = len(air.of(Join))  # one boot that lasts has wiped the slate
        bench.run(10)
        bench.reboot("weak")
        start_ms = bench.rig.agenda.now_ms
        bench.run(2)
        assert air.of(Join)[joins].start_ms - start_ms < 5000


def test_a_few_hours_of_the_soak(tmp_path):
    soak = Soak(nodes=10, hours=12, seed=4, fault_gap_hours=8)
    soak.run(tmp_path / "soak.db")
    assert soak.failures == []
    assert min(soak.checked.values()) > 0, soak.checked
