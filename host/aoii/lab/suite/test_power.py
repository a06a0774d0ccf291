"""A node that is meant to sleep does so, with its radio off, and wakes on time."""

import pytest

from aoii.core.events import Contact, Event
from aoii.lab.suite.steps import (
    HOUR_MS,
    NODE,
    MakeBench,
    assert_no_wrong_reading,
    await_readings,
    beyond_0_1,
    nodes_with_appointments,
    one_node,
    sent,
    usage_over,
)

either_sleep = pytest.mark.parametrize("sleep", ["light", "deep"])


def test_a_node_sleeps_by_its_own_count(aoii_bench: MakeBench) -> None:
    """Real boards have no meters, but a node says in each Sample how long it has been awake."""
    settings = {"mode": "poll", "policy": "fixed", "period": 1, "slot": "30s"}
    bench = aoii_bench(one_node(sleep="deep"), settings)
    sleepers = nodes_with_appointments(bench)
    events: list[Event] = []
    await_readings(bench, 3)  # it stays awake for a minute after it gets power
    bench.listeners.append(events.append)
    await_readings(bench, 2)
    for name in sleepers:
        own = [each for each in events if isinstance(each, Contact) and each.node.name == name]
        awake_ms = [each.awake_ms for each in own if each.awake_ms is not None]
        assert awake_ms, f"{name} keeps no appointments"
        assert min(awake_ms) < 10_000 + bench.testbed.node(name).read_ms


@either_sleep
@pytest.mark.parametrize("mode", ["poll", "watch"])
def test_processor_and_radio_sleep(aoii_virtual_bench: MakeBench, sleep: str, mode: str) -> None:
    bench = aoii_virtual_bench(one_node(slot="5min", sleep=sleep, mode=mode, period=2))
    bench.run(4)
    usage = usage_over(bench, 12)
    awake_share, light_share = (
        usage.awake_ms / usage.total_ms,
        usage.light_sleep_ms / usage.total_ms,
    )
    radio_on_share = (usage.receive_ms + usage.transmit_ms) / usage.total_ms
    assert usage.transmit_ms > 0
    assert awake_share < 0.01
    assert radio_on_share < 0.002
    assert sleep == "light" or light_share < 0.01


def test_a_polled_node_listens_only_in_its_windows(aoii_virtual_bench: MakeBench) -> None:
    """This policy needs probes, so its node is polled and keeps no appointments."""
    source = {"kind": "synthetic", "r": 0.02, "seed": 1}
    bench = aoii_virtual_bench(one_node(sleep="light", policy="symmetric", states=5, source=source))
    bench.run(20)
    usage = usage_over(bench, 100)
    score = bench.scores[NODE]
    assert score.polls == score.replies > 5
    # Its windows are wide for the first hours, until it has seen how its clock wanders.
    assert usage.receive_ms / usage.total_ms < 0.1
    assert_no_wrong_reading(bench)


@beyond_0_1
@pytest.mark.parametrize("error", [0.02, -0.02])
def test_a_poor_clock_is_learned(aoii_virtual_bench: MakeBench, error: float) -> None:
    bench = aoii_virtual_bench(one_node(sleep="light", period=10))
    bench.set_clock(NODE, error, wander=0.0005)
    bench.run(150)
    # Left uncorrected, this clock would be 12 s out at each appointment.
    late_ms = [int(each.fields["late_ms"]) for each in sent(bench, "Appointment") if each.fields]
    assert len(late_ms) >= 12
    assert max(map(abs, late_ms[-5:])) < 2000


def test_a_node_with_no_host_calls_rarely_but_goes_on(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(sleep="light"))
    assert bench.rig
    bench.rig.start()
    bench.rig.clock.wait([], 3 * HOUR_MS)
    calls_in_third_hour = sum(each.time_ms > 2 * HOUR_MS for each in sent(bench, "Call"))
    assert 5 <= calls_in_third_hour <= 20


def test_waking_does_not_wear_the_flash(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(sleep="deep"))
    assert bench.rig
    flash = bench.rig.devices[NODE].folder

    def files() -> dict[str, tuple[int, bytes]]:
        paths = [each for each in flash.rglob("*") if each.is_file() and each.suffix != ".log"]
        own = [each for each in paths if each.suffix != ".pyc"]
        return {each.name: (each.stat().st_mtime_ns, each.read_bytes()) for each in own}

    await_readings(bench, 4)
    before = files()
    await_readings(bench, 4)
    written = [name for name, content in files().items() if content != before.get(name)]
    assert not written
