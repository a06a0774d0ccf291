import json
import random
from copy import deepcopy
from functools import reduce
from itertools import pairwise
from operator import getitem

import numpy as np
import pytest
from click.testing import CliRunner

from aoii.cli.main import main
from aoii.errors import UserError
from aoii.lab.simulation.baselines import report_on_change
from aoii.lab.simulation.loop import run_transmissions
from aoii.lab.simulation.outcome import play
from aoii.lab.simulation.worlds import RecordedWorld
from aoii.model.parameters import Problem
from aoii.model.watching import best_watching, price_of_poll
from aoii.policies.interface import STOP_WATCHING, Reply
from aoii.policies.modes import make_learner
from aoii.recordings import ReadOptions, load_recording
from aoii_protocol.watch import Watcher

HEARTBEAT_SLOTS = 240


def chain(states, r, slots, seed=0):
    chance = np.random.default_rng(seed)
    steps = chance.integers(1, states, slots) * (chance.random(slots) < (states - 1) * r)
    return (steps.cumsum() % states).astype(np.uint8)


def world_of(states, success=0.8):
    return RecordedWorld(np.array(states, np.uint8), success, seed=1)


def learner_of(mode, states=2, poll_cost=20, policy="symmetric", **options):
    return make_learner(mode, policy, states=states, poll_cost=poll_cost, **options)


def run(learner, world):
    return list(run_transmissions(learner, world, len(world.truth), HEARTBEAT_SLOTS))


def cost_of(learner, world, poll_cost=20, sample_cost=0):
    outcome = play(learner, world, HEARTBEAT_SLOTS).outcome()
    return outcome.aoii + poll_cost * outcome.transmissions + sample_cost * outcome.samples


def mode_changes(sent):
    return [b.slot for a, b in pairwise(sent) if (a.kind == "report") != (b.kind == "report")]


def reports_of(states, learner, first_slot=0):
    """Over a perfect link, from a new watcher. Yields each report once the learner has it."""
    watcher = Watcher(HEARTBEAT_SLOTS)
    for slot, state in enumerate(states, first_slot):
        if watcher.sense(slot, int(state)):
            report = slot, int(state), watcher.summary()
            watcher.acknowledged(slot, learner.hear(*report) or 1)
            yield report


def through_json(snapshot):
    return json.loads(json.dumps(snapshot, allow_nan=False))


# Blips of two slots, and changes that last.
JITTERY = ([0] * 20 + [1, 1]) * 5 + ([1] * 20 + [0, 0]) * 5


@pytest.mark.parametrize("problem", [Problem(2, 0.1, 0.8, 20), Problem(5, 0.01, 0.6, 5)])
def test_the_model_gives_what_a_node_with_that_patience_does(problem):
    best = best_watching(problem, HEARTBEAT_SLOTS)
    learner = learner_of("watch", problem.states)
    learner.hear = lambda *report: best.patience_slots
    world = world_of(chain(problem.states, problem.r, 300_000), problem.success)
    outcome = play(learner, world, HEARTBEAT_SLOTS).outcome()
    assert outcome.aoii == pytest.approx(best.mean_aoii, rel=0.06)
    assert outcome.transmissions == pytest.approx(best.report_rate, rel=0.03)


@pytest.mark.parametrize(("states", "r"), [(2, 0.2), (5, 0.1), (5, 0.005)])
def test_watch_comes_near_the_best_patience_and_learns_the_link(states, r):
    learner = learner_of("watch", states)
    cost = cost_of(learner, world_of(chain(states, r, 40_000)))
    assert cost < 1.08 * best_watching(Problem(states, r, 0.8, 20), HEARTBEAT_SLOTS).cost
    assert learner.success == pytest.approx(0.8, abs=0.06)


def test_each_held_state_gets_a_patience_of_its_own():
    learner = learner_of("watch")
    run(learner, world_of((([0] * 20 + [1, 1]) * 5 + [1] * 100) * 30))
    assert learner.patience_slots == [3, 1]


def test_patience_follows_a_source_that_stops_jittering():
    learner = learner_of("watch")
    list(reports_of(JITTERY * 200, learner))
    assert learner.patience_slots == [3, 3]
    list(reports_of(([0] * 20 + [1] * 20) * 1500, learner, first_slot=50_000))
    assert learner.patience_slots == [1, 1]


def test_watch_beats_report_on_change_on_the_office_temperature(shared_file):
    options = ReadOptions(column="value", edges=(68, 72, 75))
    path = shared_file("data/office_temperature.csv")
    world = world_of(load_recording([path], options, slot_ms=3_600_000).states)
    on_change = report_on_change(world, HEARTBEAT_SLOTS).outcome()
    assert cost_of(learner_of("watch", 4), world) < 0.6 * on_change.cost(20)


@pytest.mark.parametrize("mode", ["watch", "auto"])
def test_a_report_heard_twice_counts_once(mode):
    once, twice = learner_of(mode), learner_of(mode)
    for learner in (once, twice):
        run(learner, world_of(JITTERY * 5))
        assert learner.watching
    for report in reports_of(JITTERY * 5, once, first_slot=2000):
        assert twice.hear(*report) == twice.hear(*report)
    assert twice.snapshot() == once.snapshot()


def test_watch_learns_from_a_node_that_keeps_rebooting():
    learner = learner_of("watch")
    for life in range(20):
        list(reports_of(JITTERY, learner, first_slot=1000 * life))
    assert learner.patience_slots == [3, 3]


@pytest.mark.parametrize("mode", ["watch", "auto"])
@pytest.mark.parametrize("poll_cost", [0, 20, 1e18])
def test_no_order_of_events_breaks_a_learner_or_its_snapshot(mode, poll_cost):
    chance = random.Random(0)
    learner = learner_of(mode, 3, poll_cost)
    slot = 0
    for step in range(600):
        slot += chance.choice([0, 1, 1, 5, 200, 10**6])
        if chance.random() < 0.3:
            learner.observe(slot, chance.choice([None, Reply(0), Reply(2)]))
        else:
            given = learner.hear(slot, chance.choice([0, 1, 2, None]), chance.getrandbits(32))
            assert 0 < given < 2**16 if learner.watching else given == STOP_WATCHING
        if belief := learner.outlook(slot + chance.choice([0, 3, 10**9])):
            assert 0 <= belief.chance_right <= 1
            assert belief.expected_aoii >= 0
        if step % 50 == 0:
            learner.restore(through_json(learner.snapshot()))


def test_an_outage_does_not_ruin_the_estimate_of_the_link():
    learner = learner_of("auto")
    for slot in range(5100):
        learner.observe(slot, None if 100 <= slot < 5099 else Reply(0))
    assert learner.success > 0.8


def test_the_belief_is_right_on_average():
    world = world_of(chain(2, 0.05, 8000))
    learner = learner_of("watch")
    beliefs, hear, heard_slots = [], learner.hear, [0]

    def hear_after_beliefs(slot, state, summary):
        if len(heard_slots) > 1:
            beliefs.extend(map(learner.outlook, range(heard_slots[-1], slot)))
        heard_slots.append(slot)
        return hear(slot, state, summary)

    learner.hear = hear_after_beliefs
    outcome = play(learner, world, HEARTBEAT_SLOTS).outcome()
    chance_right, aoii = np.mean(beliefs, axis=0)
    assert (1 - chance_right, aoii) == pytest.approx((outcome.wrong, outcome.aoii), rel=0.25)


def test_silence_vouches_for_the_state_only_until_a_heartbeat_is_missed():
    learner = learner_of("watch")
    assert learner.outlook(0) is None
    *_, (slot, _, _) = reports_of(([0] * 100 + [1] * 100) * 10, learner)
    assert learner.outlook(slot + HEARTBEAT_SLOTS).chance_right > 0.95
    assert learner.outlook(slot + 2 * HEARTBEAT_SLOTS).chance_right < 0.5
    learner.hear(slot + 500, None, 0)
    assert learner.outlook(slot + 500) is None


@pytest.mark.parametrize("sample_cost", [0, 1, 2, 4, 20])
def test_auto_comes_near_the_better_mode_and_does_not_flap(sample_cost):
    world = world_of(chain(3, 0.01, 20_000))
    polling = learner_of("poll", 3, price_of_poll(20, sample_cost, 0.8))
    better = min(cost_of(one, world, 20, sample_cost) for one in (polling, learner_of("watch", 3)))
    auto = learner_of("auto", 3, sample_cost=sample_cost)
    assert cost_of(auto, world, 20, sample_cost) < 1.15 * better
    assert len(mode_changes(run(learner_of("auto", 3, sample_cost=sample_cost), world))) <= 3


def test_auto_polls_once_the_source_has_become_too_slow_to_be_worth_watching():
    states = np.concatenate([chain(2, 0.02, 5000), chain(2, 0.0002, 60_000)])
    learner = learner_of("auto", sample_cost=1)
    started, stopped = mode_changes(run(learner, world_of(states)))
    assert started < 5000 < stopped


def test_auto_watches_where_its_policy_polls_worse_than_the_model_would():
    world = world_of(chain(2, 0.01, 20_000))
    good = learner_of("auto", sample_cost=3)
    wasteful = learner_of("auto", policy="fixed", period=2, sample_cost=3)
    assert not mode_changes(run(good, world))
    assert len(mode_changes(run(wasteful, world))) == 1


def test_auto_does_not_take_an_outage_for_a_calm_source():
    learner = learner_of("auto", sample_cost=1)
    run(learner, world_of(chain(2, 0.02, 2000)))
    for slot, state, summary in reports_of(chain(2, 0.02, 3000, seed=1), learner_of("watch")):
        learner.hear(slot + (2000 if slot < 1000 else 200_000), state, summary)
        assert learner.watching


def test_auto_lets_a_polled_node_sleep_until_it_should_watch():
    world = world_of(chain(2, 0.005, 3000))
    polled, watching = (learner_of("auto", sample_cost=cost, policy="markov") for cost in (20, 0))
    run(polled, world)
    run(watching, world)
    assert polled.least_threshold(3000) == polled.polling.least_threshold(3000) > 0
    assert polled.hear(3000, 0, 1) == STOP_WATCHING
    assert (watching.next_poll(3000), watching.least_threshold(3000)) == (None, 0)


@pytest.mark.parametrize(("mode", "sample_cost"), [("watch", 0), ("auto", 0), ("auto", 20)])
def test_a_restored_learner_goes_on_exactly(mode, sample_cost):
    old, new = (learner_of(mode, 3, sample_cost=sample_cost, policy="markov") for _ in range(2))
    run(old, world_of(chain(3, 0.05, 1500)))
    new.restore(through_json(old.snapshot()))
    if mode == "auto":
        new.polling = deepcopy(old.polling)

    def go_on(learner):
        if not learner.watching:
            return [learner.observe(slot, Reply(slot % 3)) for slot in range(1500, 2000, 7)]
        return list(reports_of(chain(3, 0.2, 1000, seed=1), learner, first_slot=1500))

    assert go_on(new) == go_on(old)
    assert new.snapshot() == old.snapshot()


def paths_in(stored, path=()):
    for key, value in stored.items() if isinstance(stored, dict) else [(0, stored[0])]:
        yield (*path, key)
        if isinstance(value, dict | list):
            yield from paths_in(value, (*path, key))


@pytest.mark.parametrize("mode", ["watch", "auto"])
def test_a_damaged_snapshot_is_refused_and_changes_nothing(mode):
    trained, learner = learner_of(mode), learner_of(mode)
    run(trained, world_of(JITTERY * 5))
    untouched = learner.snapshot()
    misfits = [None, [], learner_of(mode, 3).snapshot(), trained.snapshot() | {"format": 2}]
    misfits.append(learner_of("auto" if mode == "watch" else "watch").snapshot())
    for *parents, key in paths_in(trained.snapshot()):
        for damage in ("text", float("nan"), "missing"):
            misfits.append(snapshot := through_json(trained.snapshot()))
            holder = reduce(getitem, parents, snapshot)
            holder[key] = damage
            if damage == "missing":
                del holder[key]
    for misfit in misfits:
        with pytest.raises(ValueError, match="does not fit"):
            learner.restore(misfit)
    assert learner.snapshot() == untouched


def test_a_snapshot_serves_a_new_poll_cost_at_once():
    dear, free = learner_of("watch"), learner_of("watch", poll_cost=0)
    run(dear, world_of(JITTERY * 10))
    free.restore(dear.snapshot())
    assert (dear.patience_slots, free.patience_slots) == ([3, 3], [1, 1])


@pytest.mark.parametrize(
    ("mode", "options", "words"),
    [
        ("wach", {}, "Did you mean 'watch'"),
        ("watch", {"poll_cost": None}, "needs poll_cost"),
        ("auto", {"sample_cost": -1}, "--sample-cost"),
        ("watch", {"heartbeat_slots": 0}, "--heartbeat"),
        ("auto", {"polls_per_day": 50, "slots_per_day": 1440}, "cannot keep to polls_per_day"),
    ],
)
def test_a_learner_that_cannot_work_is_refused(mode, options, words):
    with pytest.raises(UserError, match=words):
        learner_of(mode, **options)


def test_a_state_out_of_range_is_refused():
    with pytest.raises(UserError, match="states are 0 to 1"):
        learner_of("watch").hear(0, 2, 1)


def test_replay_scores_a_watching_node():
    world = world_of([0] * 4 + [1] * 6, success=1)
    world.uplink_lost[4:6] = world.downlink_lost[6] = True
    # Reports in slots 0 and 4 to 7, and an AoII of 1 and 2 in slots 4 and 5.
    assert play(learner_of("watch"), world, HEARTBEAT_SLOTS).outcome() == (0.3, 0.2, 0.5, 1)
    assert report_on_change(world, 2).outcome() == (0.3, 0.2, 0.6, 1)


def test_replay_agrees_with_polling_and_with_plain_report_on_change():
    world = world_of(chain(2, 0.05, 2000))
    assert not (polling := learner_of("poll")).watching
    assert play(polling, world, 1).outcome() == play(learner_of("poll"), world).outcome()
    assert report_on_change(world, 10**9).outcome() == report_on_change(world).outcome()


def simulate(line):
    return CliRunner().invoke(main, f"simulate --policy markov --runs 1 {line}".split())


@pytest.mark.parametrize(
    ("line", "watches"),
    [
        ("--mode watch --heartbeat 1h", True),
        ("--mode auto --sample-cost 0.1", True),
        ("--mode auto --sample-cost 4", False),
        ("--sample-cost 1", False),
        ("--polls-per-day 200", False),
    ],
)
def test_simulate_comes_near_the_optimum_that_it_prints(line, watches):
    result = json.loads(simulate(f"{line} --slots 15000 --json").stdout)
    assert result["cost"] == pytest.approx(result["optimal_cost"], rel=0.15)
    assert (result["sample_rate"] > 0.9) == watches


def test_simulate_keeps_a_budget_by_the_slot_given():
    last_line = simulate("--polls-per-day 24 --slot 10min --slots 5000").stdout.splitlines()[-1]
    assert float(last_line.removeprefix("polls a day").split()[0]) == pytest.approx(24, rel=0.05)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--mode watch --heartbeat 1s", "slots of 1 min"),
        ("--mode watch --slots 100000000", "Use more --runs"),
        ("--mode auto --polls-per-day 5", "or use mode 'poll'"),
        ("--polls-per-day 5 --poll-cost 8", "Leave one of them out"),
        ("--polls-per-day 5 --policy genie", "Use the default policy"),
    ],
)
def test_simulate_refuses_with_a_remedy(line, words):
    result = simulate(line)
    assert result.exit_code == 2
    assert words in result.stderr
