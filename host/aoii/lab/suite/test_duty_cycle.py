"""Each board keeps to the duty cycle by itself, whatever the host asks of it."""

import pytest

from aoii.lab.bench import Bench
from aoii.lab.suite.steps import HOUR_MS, MakeBench, one_node, sent
from aoii_protocol.airtime import DutyLedger

# This band allows 0.1%, which is soon used up.
_FREQUENCY_MHZ = 864.1
_ALLOWED_MS = HOUR_MS / 1000


def airtime_ms(bench: Bench, direction: str) -> float:
    """All that was sent that way. A check that asks this has lasted less than an hour."""
    packets = bench.packets
    assert packets[-1].time_ms < HOUR_MS
    return sum(each.airtime_ms for each in packets if each.direction == direction)


@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_a_node_keeps_to_the_duty_cycle(aoii_virtual_bench: MakeBench, sleep: str) -> None:
    source = {"kind": "synthetic", "r": 0.2, "seed": 1}
    node = {"sleep": sleep, "mode": "watch", "poll_cost": 0, "states": 5, "source": source}
    bench = aoii_virtual_bench(one_node("20s", _FREQUENCY_MHZ, **node))
    # The host takes no care, so that only the node can.
    scheduler = bench.monitor.dispatchers[0].scheduler
    scheduler.ration_watcher = lambda session: None  # type: ignore[method-assign]
    bench.run(100)
    assert 0.9 * _ALLOWED_MS < airtime_ms(bench, "up") <= _ALLOWED_MS


def test_a_gateway_keeps_to_the_duty_cycle(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node("60s", _FREQUENCY_MHZ))
    bench.run(1)
    bench.monitor.dispatchers[0].gateway.ledger = DutyLedger(1000)
    poll = sent(bench, "Poll")[0]
    for _ in range(round(1.2 * _ALLOWED_MS / poll.airtime_ms)):
        bench.replay(poll)
    assert 0.9 * _ALLOWED_MS < airtime_ms(bench, "down") <= _ALLOWED_MS
