"""A node that is meant to sleep does so, within its budget, and wakes on time."""

from pathlib import Path

import pytest

from aoii.config.energy import Hardware
from aoii.config.file import parse_testbed
from aoii.durations import HOUR_MS
from aoii.lab.channel import Channel
from aoii.lab.suite.steps import (
    AIR,
    DOOR,
    MODES,
    NODE,
    SLEEPS,
    SOIL,
    Between,
    Settings,
    Start,
    any_boards,
    at_most,
    cases,
    near,
    one_node,
    since,
)

_ASLEEP = {name: SLEEPS[name] for name in ("light", "deep")}
# For each reading: the ms awake and with the receiver on, by the depth of sleep.
_BUDGETS_MS = {"light": (200, 90), "deep": (950, 90)}
_LOOK_KB, _REPORT_KB = 8, 36
_LIGHT_SLEEP_MA = 3  # an ESP32-S3 takes 2, and a receiver that is left on 4.6 or more


@any_boards
def test_a_node_sleeps_by_its_own_count(start: Start) -> None:
    """This needs no meter, since a node says in each Sample how long it has been awake."""
    trial = start({"mode": "poll", "policy": "fixed", "period": 1, "slot": "30s"}, sleep="deep")
    sleepers = trial.sleepers()
    trial.await_readings(3)  # it stays awake for a minute after it gets power
    trial.events.clear()
    trial.await_readings(2)
    for name in sleepers:
        told = [each.awake_ms for each in trial.heard if each.node.name == name and each.awake_ms]
        most_ms = 10_000 + trial.testbed.node(name).read_ms
        trial.expect("the time awake in ms", min(told, default=None), at_most(most_ms), name)


@any_boards
def test_a_sleeping_node_draws_little_by_the_meter(polled: Start) -> None:
    trial = polled(period=4, sleep="light")
    sleepers = trial.sleepers()
    for name in [each for each in sleepers if trial.can(each, "current")] or sleepers:
        meter, hardware = trial.control(name, "current"), Hardware.of(trial.testbed.node(name))
        most_ma, least_ma = _LIGHT_SLEEP_MA + hardware.sleep_ma + hardware.sensor_idle_ma, 1e9
        for _ in range(8 + 70_000 // trial.testbed.slot_ms):  # it starts with a minute awake
            trial.run(1)
            if (least_ma := min(least_ma, meter())) <= most_ma:
                break
        trial.expect("the current in sleep in mA", least_ma, at_most(most_ma), name)


@since("0.2")
@cases({name: MODES[name] for name in ("poll", "watch", "adaptive")}, _ASLEEP)
def test_processor_and_radio_sleep(start: Start, case: Settings) -> None:
    trial = start(slot="5min", heartbeat="5min", sensors={"soil": SOIL})
    trial.run(4)
    count, written, is_held = len(trial.heard), trial.flash_writes(), set[bool]()
    trial.world.air.taps.append(
        lambda _: is_held.add(trial.node.pads.is_held(trial.node.wiring["cs"]))
    )
    usage = trial.usage_over(12)
    count, (awake_ms, receive_ms) = len(trial.heard) - count, _BUDGETS_MS[case["sleep"]]
    trial.expect("the radio's select pin held while it is in use", is_held, {False})
    trial.expect("the readings in an hour", count, near(12, 1))
    looks_ms = 480 * max(usage.readings - count, 0)
    trial.expect(
        "the ms awake for a reading", (usage.awake_ms - looks_ms) / count, at_most(awake_ms)
    )
    trial.expect("the ms of listening for one", usage.receive_ms / count, at_most(receive_ms))
    if case["sleep"] == "deep":
        trial.expect("the ms of light sleep", usage.light_sleep_ms, at_most(5000))
    trial.expect("the files written", dict(trial.flash_writes().items() - written.items()), {})


@since("0.3")
@pytest.mark.parametrize("kind", ["sht4x", "function"])
def test_a_look_and_a_report_keep_to_their_bytecode(
    start: Start, tmp_path: Path, kind: str
) -> None:
    (tmp_path / "own.py").write_text("def read():\n    return 20\n")
    own = {"kind": "function", "file": str(tmp_path / "own.py"), "tolerance": 1}
    sensors = {"air": AIR if kind == "sht4x" else own}
    trial = start(mode="adaptive", sleep="deep", within="3min", heartbeat="15min", sensors=sensors)
    trial.run(4)
    for _ in range(35):
        count, loaded_kb, usage = len(trial.heard), trial.node.loaded_kb, trial.usage_over(1)
        is_report, loaded_kb = len(trial.heard) > count, trial.node.loaded_kb - loaded_kb
        if usage.readings == 1:
            most_kb = _REPORT_KB if is_report else _LOOK_KB
            trial.expect(
                f"the kB of a {'report' if is_report else 'look'}", loaded_kb, at_most(most_kb)
            )
        if not is_report:
            trial.expect("the ms with the radio on for a look", usage.receive_ms, 0)
    trial.expect("the boots", len(trial.node.resets), Between(12, 25))


@cases(
    _ASLEEP, {"true": {"error": 0}, "fast": {"error": 0.01}}, only="light-true light-fast deep-fast"
)
def test_a_polled_node_listens_only_in_its_windows(start: Start, case: Settings) -> None:
    error, trial = case.pop("error"), start(r=0.02, policy="symmetric")
    trial.set_clock(NODE, error)
    trial.run(20)
    usage, score = trial.usage_over(40), trial.scores[NODE]
    trial.expect("the polls that it answered", score.replies, max(score.polls, 3))
    trial.expect(
        "the share of time that it listens", usage.receive_ms / usage.total_ms, at_most(0.1)
    )


@since("0.2")
@pytest.mark.parametrize("error", [0.02, -0.02])
@cases(_ASLEEP)
def test_a_poor_clock_is_learned(start: Start, error: float) -> None:
    trial = start(period=10)
    trial.set_clock(NODE, error, wander=0.0005)
    trial.run(150)
    # Left uncorrected, this clock would be 12 s out at each appointment.
    late_ms = [int(each.fields["late_ms"]) for each in trial.sent("Appointment") if each.fields]
    trial.expect("the appointments", len(late_ms), near(15, 1))
    trial.expect("its lateness in ms", max(map(abs, late_ms[-5:])), at_most(1000))


@cases(_ASLEEP)
def test_a_node_with_no_host_calls_rarely_but_goes_on(start: Start, case: Settings) -> None:
    trial = start()
    trial.world.start()
    trial.world.clock.wait([], 55_000)
    trial.expect("its state in the minute for a flashing tool", trial.node.cpu.state, "awake")
    trial.world.clock.wait([], 3 * HOUR_MS)
    calls_ms = [each.time_ms for each in trial.sent("Call")]
    trial.expect(
        "the calls in the first minute", sum(at < 60_000 for at in calls_ms), Between(5, 25)
    )
    trial.expect(
        "those in the third hour",
        sum(at > 2 * HOUR_MS for at in calls_ms),
        Between(8, 17) if case["sleep"] == "light" else Between(1, 6),
    )


@since("0.3")
@pytest.mark.parametrize("lost", ["Welcome", "Sync Book Poll"], ids=["no_welcome", "no_order"])
def test_a_host_that_gets_nowhere_keeps_no_node_awake(start: Start, lost: str) -> None:
    trial = start(sleep="light")
    trial.run(5)
    for kind in lost.split():
        trial.drop_next(kind, count=10**6)
    trial.restart_host()
    trial.run(60)
    trial.expect("the ms awake in an hour", trial.usage_over(60).awake_ms, at_most(0.025 * HOUR_MS))
    trial.channel = Channel()
    trial.await_readings(within_slots=60)


@since("0.3")
@pytest.mark.parametrize("fault", ["no_radio", "other_wiring"])
def test_a_node_that_cannot_work_sleeps(start: Start, fault: str) -> None:
    trial = start(sleep="deep", sensors={"door": DOOR})
    trial.node.has_radio = fault != "no_radio"
    if fault == "other_wiring":
        trial.world.flash(parse_testbed(one_node(sleep="deep")).node(NODE))
    trial.run(60)
    trial.expect("the ms awake in an hour", trial.usage_over(60).awake_ms, at_most(0.005 * HOUR_MS))
    trial.expect("the readings", len(trial.heard), 0)


@since("0.2")
def test_a_polled_node_that_hears_nothing_soon_calls_and_listens_no_more(start: Start) -> None:
    trial = start(sleep="light", **MODES["probing"] | {"poll_cost": 0})
    trial.run(20)
    trial.outage(20, 80)
    trial.run(40)
    calls = [each.slot for each in trial.sent("Call") if each.slot >= 20]
    trial.expect("the slot of its first call", min(calls, default=None), Between(22, 33))
    trial.expect("the ms of listening after that", trial.usage_over(20).receive_ms, at_most(6000))
    trial.await_readings(within_slots=10)
