"""A node speaks when its mode says, and tries again only so often."""

import math
from collections import Counter

from aoii.config.file import parse_testbed
from aoii.durations import HOUR_MS
from aoii.lab.simulation.loop import run_transmissions
from aoii.lab.simulation.worlds import SeededWorld
from aoii.lab.suite.steps import (
    AIR,
    DOOR,
    MODES,
    NODE,
    READINGS,
    SLEEPS,
    SOIL,
    TEMPERATURE,
    Between,
    Settings,
    Start,
    any_testbed,
    at_least,
    at_most,
    cases,
    gaps,
    near,
    one_node,
    since,
)
from aoii.policies.modes import make_learner

pytestmark = since("0.3")
_FIRST = {name: MODES[name] for name in ("watch", "adaptive")}
_ADAPTIVE: Settings = {"mode": "adaptive", "sleep": "deep", "sensors": {"air": AIR}}


@any_testbed
@cases(MODES, SLEEPS)
def test_each_mode_keeps_the_picture_right_on_a_poor_link(start: Start, case: Settings) -> None:
    trial = start(success=0.8, r=0.02)
    for name in trial.scorers:
        trial.world.devices[name].sensors.wander(trial.channel.seed)
    for name, score in trial.run(30).items():
        trial.expect(
            "the readings", sum(e.node.name == name for e in trial.heard), at_least(1), name
        )
        if case:
            trial.expect(
                "the slots with a wrong picture",
                score.wrong_slots,
                at_most(22 if "policy" in case else 10),
            )


@cases(SLEEPS, only="light deep")
def test_an_appointment_is_kept_with_one_exchange(start: Start, case: Settings) -> None:
    trial = start(period=7, slot="5s" if case["sleep"] == "light" else "60s")
    trial.run(15)
    count, awake_ms = len(trial.packets), trial.usage_over(42).awake_ms
    kinds = Counter(each.kind for each in trial.packets[count:])
    trial.expect("the packets", dict(kinds), {"Sample": 6, "Appointment": 6})
    trial.expect("the slots between readings", {*gaps([each.slot for each in trial.heard])}, {7})
    told_ms = sum(each.awake_ms or 0 for each in trial.heard[-6:])
    trial.expect("the time awake that it tells, in ms", told_ms, near(awake_ms, 200))
    late_ms = [int(p.fields["late_ms"]) for p in trial.sent("Appointment")[-3:] if p.fields]
    trial.expect("its lateness in ms", max(map(abs, late_ms)), at_most(60))


@cases(_FIRST, SLEEPS)
def test_a_brief_opening_is_reported_at_once(start: Start) -> None:
    trial = start(every_change=True, sensors={"door": DOOR})
    trial.run(5)
    opened_ms = trial.world.agenda.now_ms + 20_000
    # The second opening bounces, and the third lasts only 5 ms.
    trial.move(20_000, 20_200, 80_000, 80_001, 80_003, 140_000, 140_002, 140_009, 200_000, 200_005)
    trial.run(5)
    reports = [each for each in trial.sent(*READINGS) if each.time_ms >= opened_ms]
    trial.expect("the reports", [each.values["door"] for each in reports], ["open", "shut"] * 3)
    trial.expect("the delay in ms", reports[0].time_ms - opened_ms, at_most(1200))
    trial.expect("the wakes in a quiet half hour", trial.usage_over(30).readings, 0)


@cases(_FIRST, SLEEPS, only="watch-light adaptive-deep")
def test_a_chattering_contact_costs_a_report_a_minute(start: Start) -> None:
    trial = start(every_change=True, sensors={"door": DOOR})
    trial.run(3)
    count = len(trial.sent(*READINGS))
    trial.move(*range(1000, HOUR_MS // 6, 370))
    trial.run(5)
    trial.expect("the time awake in ms", trial.usage_over(5).awake_ms, at_most(10_000))
    trial.expect("the reports", len(trial.sent(*READINGS)) - count, Between(40, 50))
    trial.run(10)
    trial.expect("the door", trial.latest(NODE)["door"], DOOR["states"][trial.node.pins.read(4)])


@cases(
    {
        "S3-low": {"pins": (2, 3, 4), "level": 0, "wakes": True},
        "S3-high": {"pins": (2, 3, 4), "level": 1, "wakes": True},
        "S3-unable": {"pins": (47,), "level": 0, "wakes": False},
        "ESP32-high": {"board": "heltec-v2", "pins": (32, 33), "level": 1, "wakes": True},
        "ESP32-low": {"board": "heltec-v2", "pins": (32, 33, 12), "level": 0, "wakes": True},
        "ESP32-too-many": {"board": "heltec-v2", "pins": (32, 33, 12), "level": 1, "wakes": False},
    }
)
def test_a_switch_wakes_the_chip_or_is_read_in_each_slot(start: Start, case: Settings) -> None:
    pins, level, wakes = (case.pop(key) for key in ("pins", "level", "wakes"))
    sensors = {f"door{pin}": {"kind": "pin", "pin": pin} for pin in pins}
    trial = start(sensors=sensors, sleep="deep", **MODES["watch"])
    for n, name in enumerate(sensors):
        trial.set_values(NODE, name, lambda slot, n=n: level ^ (slot // 2 == 2 + 2 * n))  # type: ignore[misc]
    score = trial.run(16)[NODE]
    trial.expect("the slots with a wrong picture", score.wrong_slots, 0)
    trial.expect("the boots", score.boots, 1 + 2 * len(pins) if wakes else at_least(10))


@since("0.2")
def test_a_watcher_reports_a_number_only_beyond_its_tolerance(start: Start) -> None:
    trial = start(sleep="deep", sensors={"soil": SOIL}, **MODES["watch"])
    trial.set_values(NODE, "soil", lambda slot: 1000 + 25 * min(slot, 20 - slot))
    trial.run(21)
    told = [each.values["soil"] for each in trial.sent("Change")]
    trial.expect("the reports of soil", told, [1000, 1125, 1250, 1125, 1000])


@cases(SLEEPS, only="light deep")
def test_a_watcher_sits_out_blips_for_its_patience(start: Start) -> None:
    trial = start(mode="watch", poll_cost=20, source={"kind": "adc", "pin": 2, "edges_mv": [1000]})
    trial.set_states(NODE, lambda slot: int(slot % 8 > 5 or slot >= 80))
    trial.run(50)
    count = len(trial.heard)
    trial.run(45)
    patience = trial.heard[count - 1].threshold or 0
    trial.expect("the patience that its summaries lead to", patience, Between(3, 12))
    slots = [each.slot for each in trial.heard[count:]]
    trial.expect("the slots of its reports", slots, [78 + patience - 1])


@since("0.2")
@cases(SLEEPS, only="light")
def test_a_quiet_watcher_sends_only_its_heartbeats(start: Start) -> None:
    trial = start(mode="watch", heartbeat="10min", sensors={"soil": SOIL})
    trial.run(45)
    trial.expect("the slots of its reports", [e.slot for e in trial.heard], [0, 10, 20, 30, 40])
    trial.expect("the trouble", trial.troubles, [])


@cases(SLEEPS)
def test_an_adaptive_node_follows_a_number_with_few_reports(start: Start) -> None:
    trial = start(**_ADAPTIVE)
    trial.set_values(NODE, TEMPERATURE, lambda slot: round(20 + 2 * math.sin(slot / 40), 2))
    score = trial.run(250)[NODE]
    # Its 8 degrees of travel are 16 tolerances, and it tells at 40% to 80% of one.
    trial.expect("the reports", score.reports, Between(16, 40))
    trial.expect("the slots with a wrong picture", score.wrong_slots, at_most(8))
    if trial.testbed.nodes[0].sleep == "deep":
        trial.expect("the looks that it tells of", score.samples, near(score.boots or 0, 8))


def test_an_adaptive_node_looks_sooner_while_a_value_moves(start: Start) -> None:
    trial = start(poll_cost=20, **_ADAPTIVE)
    trial.set_values(NODE, TEMPERATURE, lambda slot: 20 + max(slot - 500, 0) * 0.05)
    trial.run(400)
    still, moving = (trial.usage_over(100).readings for _ in range(2))
    trial.expect("the looks at a moving value", moving, at_least(2 * still))


@cases({"60s": {"slot": "60s"}, "1h": {"slot": "1h"}})
def test_within_and_the_heartbeat_hold_whatever_the_slot(start: Start) -> None:
    trial, looks_ms = start(within="10min", heartbeat="1h", poll_cost=5000, **_ADAPTIVE), []
    agenda = trial.world.agenda

    def look() -> float:
        looks_ms.append(agenda.now_ms)
        return 20

    trial.node.sensors.set(TEMPERATURE, look)
    trial.run(4 * HOUR_MS // trial.testbed.slot_ms)
    trial.expect("the longest time between looks in ms", max(gaps(looks_ms)), Between(540e3, 601e3))
    silences_ms = gaps([each.time_ms for each in trial.sent("News")])
    for silence_ms in silences_ms[1:] or [0]:
        trial.expect("a silence in ms", silence_ms, Between(HOUR_MS - 600_000, HOUR_MS + 1000))


def test_an_adaptive_node_tells_when_a_sensor_fails_and_recovers(start: Start) -> None:
    trial = start(within="5min", **_ADAPTIVE)
    for fault in (None, "missing", None):
        trial.node.sensors.fail("air", fault)
        trial.run(11)
        trial.expect("the fault", trial.faults(NODE).get(TEMPERATURE), fault)
    trial.expect("the reports", len(trial.heard), 3)


@cases(MODES, SLEEPS, only="poll-light poll-deep adaptive-light adaptive-deep watch-deep")
def test_tries_are_three_to_a_wake_and_ever_rarer(start: Start, case: Settings) -> None:
    trial = start(sensors={"door": DOOR})
    trial.run(3)
    trial.outage(3, 400)
    count, is_deep = len(trial.sent()), case["sleep"] == "deep"
    trial.move(5000)
    trial.run(397)
    tries_ms = [each.time_ms for each in trial.sent()[count:] if each.direction == "up"]
    waits_ms = [each for each in gaps(tries_ms) if each > 4000]
    trial.expect("the tries in a wake", len(tries_ms) / (len(waits_ms) + 1), 3)
    first_ms, longest_ms = 8000 if "mode" in case else 60_000, 3_300_000 if is_deep else 420_000
    for number, wait_ms in enumerate(waits_ms[:3]):
        trial.expect(f"wait {number + 1} in ms", wait_ms, near(first_ms << number, 3000))
    trial.expect(
        "the longest wait in ms", max(waits_ms, default=0), near(longest_ms, 0.05 * longest_ms)
    )
    trial.await_readings(within_slots=longest_ms // 60_000 + 2)
    trial.expect("the door", trial.latest(NODE)["door"], "open")


@cases(SLEEPS, only="light")
def test_a_watcher_that_is_not_answered_gives_up_and_calls(start: Start) -> None:
    trial = start(sensors={"soil": SOIL}, **MODES["watch"])
    trial.set_values(NODE, "soil", lambda slot: 1000 + 500 * (slot > 3))
    trial.outage(3, 100)
    trial.run(100)
    trial.expect("the tries", sum(each.slot > 3 for each in trial.sent("Change")), 15)
    trial.expect("the last packet", trial.sent()[-1].kind, "Call")
    trial.await_readings(within_slots=10)


@cases(SLEEPS, only="never deep")
def test_a_node_goes_from_any_mode_to_the_next(start: Start, case: Settings) -> None:
    node: Settings = {"heartbeat": "3min", "source": {"kind": "adc", "pin": 2, "edges_mv": [1000]}}
    trial = start(**node)
    trial.set_states(NODE, lambda slot: slot // 4 % 2)
    trial.run(2)
    for name in ("watch", "adaptive", "probing", "adaptive", "poll", "probing", "watch", "poll"):
        trial.world.testbed = parse_testbed(one_node(**node | case | MODES[name]))
        trial.restart_host()
        trial.await_readings(2, within_slots=40)
        kind = {"watch": "Change", "adaptive": "News", "probing": "Reply"}.get(name, "Sample")
        kind = "Reply" if (name, case["sleep"]) == ("poll", "never") else kind
        trial.expect(f"the packet of mode {name}", trial.sent(*READINGS)[-1].kind, kind)


@since("0.2")
def test_a_watcher_transmits_as_in_the_simulation(start: Start) -> None:
    trial = start(mode="watch", poll_cost=20, sleep="light")
    trial.run(400)
    learner = make_learner("watch", states=5, poll_cost=20)
    world = SeededWorld(5, 0.1, 1, trial.channel.seed, node=1)
    wanted = [each.slot for each in run_transmissions(learner, world, 400, 240)]
    trial.expect("the slots of its tries", [each.slot for each in trial.sent("Change")], wanted)
