"""Each board keeps to the duty cycle by itself, whatever the host asks of it."""

from aoii.durations import HOUR_MS
from aoii.lab.suite.steps import (
    GATEWAY,
    MODES,
    NODE,
    SLEEPS,
    Between,
    Start,
    Trial,
    at_least,
    cases,
)
from aoii_protocol.airtime import DutyLedger

# This band allows 0.1%, which is soon used up.
_RADIO, _ALLOWED_MS = {"frequency_mhz": 864.1}, HOUR_MS / 1000


def _expect_airtime(trial: Trial, board: str, direction: str) -> None:
    own = [each for each in trial.sent() if each.direction == direction]
    hours = [[p for p in own if 0 <= p.time_ms - each.time_ms < HOUR_MS] for each in own]
    most_ms = max(sum(each.airtime_ms for each in hour) for hour in hours)
    trial.expect(
        "the ms on the air in an hour", most_ms, Between(0.9 * _ALLOWED_MS, _ALLOWED_MS), board
    )


@cases(SLEEPS, only="never deep")
def test_a_node_keeps_to_the_duty_cycle(start: Start) -> None:
    trial = start(slot="30s", radio=_RADIO | {"spreading_factor": 8}, r=0.2, **MODES["watch"])
    # The host takes no care, so that only the node can.
    scheduler = trial.monitor.dispatchers[0].scheduler
    scheduler.ration_watcher = lambda session: None  # type: ignore[method-assign]
    trial.run(160)
    _expect_airtime(trial, NODE, "up")
    trial.expect(
        "the readings in the second hour", sum(e.slot > 120 for e in trial.heard), at_least(1)
    )


def test_a_gateway_keeps_to_the_duty_cycle(polled: Start) -> None:
    trial = polled(radio=_RADIO)
    trial.monitor.dispatchers[0].gateway.ledger = DutyLedger(1000)
    poll = trial.sent("Poll")[0]
    for _ in range(round(1.2 * _ALLOWED_MS / poll.airtime_ms)):
        trial.replay(poll)
    _expect_airtime(trial, GATEWAY, "down")
