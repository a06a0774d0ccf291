"""The policy `drift`, on made-up values."""

import json
from math import inf, isfinite, nan, sqrt

import numpy as np
import pytest

from aoii import Reply, make_policy
from aoii.errors import UserError
from aoii.model.scoring import aoii_by_slot, is_wrong

DAY = 288


def drift(**options):
    defaults = {} if "tolerances" in options else {"tolerance": 1}
    return make_policy("drift", **{"poll_cost": 5, **defaults, **options})


def run(policy, value, end, start=0, success=1.0, seed=0):
    """Polls `value(slot)` as the policy asks. Returns the slots of the polls and of the replies."""
    random = np.random.default_rng(seed)
    polls, replies, slot = [], [], start
    while (slot := policy.next_poll(slot)) < end:
        polls.append(slot)
        if random.random() < success:
            promised = policy.least_threshold(slot)
            policy.observe(slot, Reply(value(slot)))
            assert policy.next_poll(slot) > slot + promised
            replies.append(slot)
        else:
            policy.observe(slot, None)
        slot += 1
    return np.array(polls), np.array(replies)


def cost(values, polls, tolerances=(1,), poll_cost=5):
    """Per slot, where every poll is answered and the first is in slot 0."""
    values = values.reshape(len(values), -1)
    held = values[polls[np.searchsorted(polls, np.arange(len(values)), "right") - 1]]
    aoii = aoii_by_slot(is_wrong(values, held, tolerances))
    return aoii.mean() + poll_cost * len(polls) / len(values)


def against_best_period(values, tolerances=(1,), **options):
    polls, _ = run(drift(tolerances=tolerances, **options), values.__getitem__, len(values))

    def fixed_cost(period):
        phases = (np.r_[0, phase : len(values) : period] for phase in range(1, period + 1))
        return np.mean([cost(values, each, tolerances) for each in phases])

    return cost(values, polls, tolerances) / min(map(fixed_cost, (6, 8, 10, 12, 15, 18, 22)))


def walk(slots, step=0.2, seed=0):
    return np.random.default_rng(seed).normal(0, step, slots).cumsum()


@pytest.mark.parametrize("slots_per_tolerance", [3, 10, 30])
def test_a_steady_rise_is_polled_about_as_it_leaves_its_tolerance(slots_per_tolerance):
    polls, _ = run(drift(), lambda slot: slot / slots_per_tolerance, 150 * slots_per_tolerance)
    best_period = sqrt(slots_per_tolerance**2 + 2 * 5)
    assert 0.5 * best_period < np.diff(polls)[-30:].mean() < 1.2 * best_period


def test_it_is_near_the_best_period_where_nothing_beats_one():
    assert against_best_period(walk(10_000)) < 1.12


def test_two_doors_need_no_number():
    doors = (np.random.default_rng(0).random((20_000, 2)) < 0.01).cumsum(axis=0) % 2
    assert against_best_period(doors, tolerances=(0, 0)) < 1.12


def test_it_follows_lively_and_quiet_spells():
    lively = np.arange(12_000) // 500 % 4 == 0
    assert against_best_period((np.diff(walk(12_001, 0.5)) * lively).cumsum()) < 0.85


def test_it_learns_to_poll_just_after_a_step_that_comes_each_morning():
    light = 10.0 * (np.arange(30 * DAY) % DAY // 96 == 1)
    assert against_best_period(light, slots_per_day=DAY) < 0.7 * against_best_period(light)


def test_it_learns_the_weekend():
    slots = np.arange(8 * 7 * DAY)
    values = (0.2 * (slots // DAY % 7 < 5)).cumsum()
    polls, _ = run(drift(slots_per_day=DAY), values.__getitem__, len(slots))
    monday = 7 * 7 * DAY
    assert (polls // DAY == 7 * 7 - 1).sum() < (polls // DAY == 7 * 7).sum() / 2
    assert polls[polls >= monday][0] - monday < 15


def test_only_the_scale_of_the_tolerance_matters():
    values = walk(2000)
    plain, _ = run(drift(), values.__getitem__, 2000)
    mixed = drift(tolerances=(None, 64, 0))
    scaled, _ = run(mixed, lambda slot: (slot**2, 1000 - 64 * values[slot], 1), 2000)
    assert plain.tolist() == scaled.tolist()


def test_a_step_of_exactly_the_tolerance_is_within_it():
    policy = drift(tolerance=0.3, max_silence=1)
    run(policy, lambda slot: (0.1, 0.4)[slot % 2], 400)
    assert policy.outlook(400).chance_right > 0.9


AWKWARD = {
    "constant": lambda slot: 21.5,
    "steps": lambda slot: slot // 700 * 50,
    "spikes": lambda slot: 1e308 * (-1) ** slot if slot % 37 == 0 else 0.0,
    "coarse": lambda slot: round(np.sin(slot / 90)) * 2,
    "wrapping counter": lambda slot: slot * 7 % 256,
    "failed": lambda slot: None,
    "often failing": lambda slot: (None, nan, inf, slot / 20)[slot % 4],
}


@pytest.mark.parametrize("poll_cost", [0, 5, 1e18])
@pytest.mark.parametrize("slots_per_day", [None, 0.001, 2.5, 1e8])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_values_leave_every_answer_sound(name, slots_per_day, poll_cost):
    policy = drift(poll_cost=poll_cost, slots_per_day=slots_per_day, max_silence=500)
    with np.errstate(all="raise", under="ignore"):
        polls, _ = run(policy, AWKWARD[name], 40 if poll_cost == 0 else 1500, success=0.8)
        later = [int(polls[-1]) + age for age in (0, 1, 7, 1000, 10**15)]
        outlooks, indices = map(policy.outlook, later), list(map(policy.index, later))
    assert np.diff(polls).max() <= (1 if poll_cost == 0 and "fail" not in name else 500)
    assert all(0 <= right <= 1 and 0 <= aoii < inf for right, aoii in outlooks)
    assert indices == sorted(indices)
    assert all(map(isfinite, indices))
    assert policy.explain(later[0]).endswith(".")
    json.dumps(policy.snapshot(), allow_nan=False)


def test_a_constant_is_polled_ever_less_often_and_a_step_ends_that():
    policy = drift()
    polls, _ = run(policy, lambda slot: max(slot - 20_000, 0) / 10, 21_000)
    gaps = np.diff(polls)
    assert gaps[polls[1:] < 20_000][-1] > 60
    assert gaps[-30:].mean() < 15


@pytest.mark.parametrize("odd_one", [1e9, None])
def test_one_odd_reading_costs_few_polls(odd_one):
    counts = []
    for is_odd in (False, True):
        policy = drift()
        polls, _ = run(policy, lambda slot: slot / 50, 3000)
        slot = policy.next_poll(int(polls[-1]))
        policy.observe(slot, Reply(odd_one if is_odd else slot / 50))
        counts.append(len(run(policy, lambda slot: slot / 50, 6000, slot + 1)[0]))
    assert abs(counts[1] - counts[0]) < 20


def test_a_long_outage_is_retried_sparingly_and_teaches_little():
    values, policy = walk(4000), drift()
    before, _ = run(policy, values.__getitem__, 2000)
    tries, _ = run(policy, None, 500_000, start=2000, success=0)
    after, _ = run(policy, lambda slot: values[slot - 500_000], 502_000, start=500_000)
    assert len(tries) < 500_000 / 200
    assert 0.7 < np.diff(after).mean() / np.diff(before).mean() < 1.4


def test_a_failed_sensor_does_not_hide_another():
    values = walk(2000)
    alone, _ = run(drift(), values.__getitem__, 2000)
    beside, _ = run(drift(tolerances=(1, 1)), lambda slot: (None, values[slot]), 2000)
    assert alone.tolist() == beside.tolist()


def test_a_failed_reading_does_not_refresh_the_outlook():
    policy = drift()
    run(policy, lambda slot: slot / 10, 500)
    before = policy.outlook(530)
    policy.observe(529, Reply((None,)))
    assert policy.outlook(530) == before
    assert policy.index(530) < 5


def test_the_outlook_is_borne_out():
    values, policy = walk(20_000), drift()
    chances, wrongs, slot, held = [], [], 0, nan
    while (slot := policy.next_poll(slot)) < len(values):
        chances.append(1 - policy.outlook(slot).chance_right)
        wrongs.append(not abs(values[slot] - held) <= 1)
        policy.observe(slot, Reply(held := values[slot]))
    chances = np.array(chances)
    assert abs(sum(wrongs) - chances.sum()) < 4 * sqrt(chances @ (1 - chances))


def test_the_outlook_holds_for_a_poll_that_is_long_overdue():
    values, policy = walk(12_000), drift()
    chances, wrongs, slot = [], [], 0
    while slot < 10_000:
        policy.observe(slot, Reply(values[slot]))
        late = slot + 4 * (policy.next_poll(slot) - slot)
        chances.append(1 - policy.outlook(late).chance_right)
        wrongs.append(abs(values[late] - values[slot]) > 1)
        slot = policy.next_poll(slot)
    # The spans overlap fourfold, which leaves about 220 independent ones: an error of 0.034.
    assert np.mean(chances) == pytest.approx(np.mean(wrongs), abs=0.14)


def test_the_index_reaches_the_poll_cost_when_a_poll_is_due():
    policy = drift(poll_cost=20)
    assert policy.index(0) == inf
    values, agreed, slot = walk(3000), [], 0
    while slot < len(values):
        policy.observe(slot, Reply(values[slot]))
        slot = policy.next_poll(slot)
        agreed.append(policy.index(slot - 1) < 20 <= policy.index(slot))
    assert np.mean(agreed[10:]) > 0.95


def test_it_explains_its_wait():
    policy = drift(slots_per_day=1440)
    assert "no reading yet" in policy.explain(0)
    polls, _ = run(policy, lambda slot: slot / 10, 500)
    wait_slots = policy.next_poll(0) - polls[-1]
    assert policy.explain(500).startswith(f"It waits {wait_slots} min until a poll is worth")
    policy.observe(510, Reply(None))
    assert "No sensor" in policy.explain(510)

    clockless, values = drift(), walk(600)
    for start in range(0, 600, 20):
        run(clockless, values.__getitem__, start + 20, start)
        assert "going mostly by the l" in clockless.explain(start + 20)


def test_it_claims_no_rhythm_before_it_can_have_seen_one():
    policy, values, said = drift(slots_per_day=DAY), walk(3 * DAY), []
    for start in range(0, 3 * DAY, DAY // 8):
        run(policy, values.__getitem__, start + DAY // 8, start)
        said.append(policy.explain(start + DAY // 8))
    assert not any("time of day" in each for each in said[:7])
    assert any("time of day" in each for each in said[8:])
    assert not any("of week" in each for each in said)


def test_a_budget_is_kept_and_can_be_changed():
    values = walk(60 * DAY)
    policy = drift(poll_cost=None, polls_per_day=24, slots_per_day=DAY)
    polls, _ = run(policy, values.__getitem__, 30 * DAY, success=0.8)
    assert len(polls) == pytest.approx(30 * 24, rel=0.05)
    policy.set_budget(8)
    polls, _ = run(policy, values.__getitem__, 60 * DAY, 30 * DAY, success=0.8)
    assert len(polls) == pytest.approx(30 * 8, rel=0.1)


@pytest.mark.parametrize("options", [{}, {"polls_per_day": 30}])
def test_a_restored_policy_decides_exactly_as_the_first(options):
    values = walk(3000, 0.4)
    options = options | {"tolerances": (1, 0, None), "slots_per_day": DAY}

    def reading(slot):
        return (None, None, 3) if slot % 5 == 0 else (values[slot], slot // 400 % 2, None)

    first = drift(**options)
    for start in range(0, 3000, 250):
        second = drift(**options)
        second.restore(json.loads(json.dumps(first.snapshot())))
        assert second.outlook(start + 5) == first.outlook(start + 5)
        for policy in (first, second):
            run(policy, reading, start + 250, start, success=0.7, seed=start)
        assert second.snapshot() == first.snapshot()


def damaged(stored):
    """Copies of a snapshot, each with one part missing or replaced by nonsense."""
    for key, value in stored.items():
        yield {name: kept for name, kept in stored.items() if name != key}
        for part in damaged(value) if isinstance(value, dict) else ("nonsense", [nan], nan):
            yield stored | {key: part}


def test_a_snapshot_that_does_not_fit_is_refused_and_changes_nothing():
    used, policy = (drift(polls_per_day=30, slots_per_day=DAY) for _ in range(2))
    run(used, walk(500).__getitem__, 500)
    before = policy.snapshot()
    others = [drift(tolerances=(1, 1), slots_per_day=DAY).snapshot(), drift().snapshot(), None]
    for snapshot in [*damaged(used.snapshot()), *others]:
        with pytest.raises(ValueError, match="does not fit this drift policy"):
            policy.restore(snapshot)
        assert policy.snapshot() == before


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"tolerance": None}, "tolerance"),
        ({"tolerance": 1, "tolerances": (1,)}, "either"),
        *(({"tolerances": bad}, "for each value") for bad in [(), (-1,), (nan,), ("1",), 0.5]),
        ({"poll_cost": None}, "poll_cost"),
        ({"polls_per_day": 10}, "slots_per_day"),
    ],
)
def test_bad_options_are_refused(options, remedy):
    with pytest.raises(UserError, match=remedy):
        drift(**options)


@pytest.mark.parametrize("state", [(1, 2), (), "21.5", [[1]]])
def test_a_bad_reply_is_refused_and_changes_nothing(state):
    policy = drift(polls_per_day=30, slots_per_day=DAY)
    before = policy.snapshot()
    with pytest.raises(UserError, match="a number or None"):
        policy.observe(0, Reply(state))
    assert policy.snapshot() == before
