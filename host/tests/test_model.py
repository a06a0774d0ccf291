import json
from dataclasses import astuple
from fractions import Fraction
from math import nextafter

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

from aoii.errors import UserError
from aoii.model import bellman
from aoii.model.averages import age_share, averages, belief, expected_aoii
from aoii.model.candidates import CHANGE_CHANCES, least_cost
from aoii.model.optimum import (
    first_true,
    index,
    index_limit,
    optimal_schedule,
    optimal_threshold,
    r_limit,
    r_tolerance,
)
from aoii.model.parameters import Problem, Schedule
from aoii.model.regret import Yardstick

AGES = 250


@st.composite
def any_problems(draw):
    """Fast enough for a_j to settle within AGES, and with poll costs on both sides of the limit."""
    states = draw(st.integers(2, 8))
    r = draw(st.floats(0.1, 0.95 if states == 2 else 1 / (states - 1)))
    success = draw(st.floats(0.15, 1))
    return Problem(states, r, success, draw(st.floats(0, 1.5)) * index_limit(states, r, success))


oscillating_problems = st.builds(
    Problem, st.just(2), st.floats(0.667, 0.95), st.floats(0.15, 1), st.floats(0, 0.7)
)
problems = any_problems() | oscillating_problems


@pytest.fixture(scope="module")
def reference(shared_file):
    return json.loads(shared_file("reference/optimal.json").read_text())


def problem_of(case):
    return Problem(case["states"], case["r"], case["success"], case.get("poll_cost", 0))


def polls_at(schedule, age):
    return schedule is not None and schedule.next_age(age) == age


def test_monotone_optima_meet_the_reference(reference):
    for case in reference["monotone"]:
        schedule = optimal_schedule(problem_of(case))
        assert (schedule and schedule.threshold) == case["threshold"]
        assert averages(problem_of(case), schedule).cost == pytest.approx(case["cost"], abs=1e-8)


def test_oscillating_optima_meet_the_reference(reference):
    for case in reference["oscillating"]:
        schedule = optimal_schedule(problem_of(case))
        pattern = "".join(str(int(polls_at(schedule, age))) for age in range(24))
        assert pattern == case["poll_at_ages_0_to_23"]
        assert averages(problem_of(case), schedule).cost == pytest.approx(case["cost"], abs=1e-8)


def test_threshold_averages_meet_the_reference(reference):
    for case in reference["threshold_averages"]:
        threshold = case["threshold"]
        _, mean_aoii, poll_rate = averages(problem_of(case), Schedule.from_threshold(threshold))
        found = (mean_aoii, poll_rate, index(case["states"], case["r"], case["success"], threshold))
        assert found == pytest.approx(
            (case["mean_aoii"], case["poll_rate"], case["index"]), abs=1e-8
        )


@given(problems)
@example(Problem(3, 0.5, 1, 1.5))
@example(Problem(2, 0.5, 1, 0.5))
@example(Problem(2, 0.7, 0.9, 0.65))
@example(Problem(2, 0.8, 1, 0.4))
@example(Problem(2, 0.6667, 0.5, 0.4685))
def test_the_optimum_is_that_of_value_iteration(problem):
    solution = bellman.solve_average(problem, AGES)
    schedule = optimal_schedule(problem)
    assert averages(problem, schedule).cost == pytest.approx(solution.cost, abs=1e-7)
    for age, advantage in enumerate(solution.advantage[:40]):
        if abs(advantage) > 1e-6:
            assert polls_at(schedule, age) == (advantage > 0)


@pytest.mark.parametrize("problem", [Problem(5, 0.1, 0.5, 8), Problem(2, 0.9, 0.5, 0.2)])
def test_the_discounted_optimum_nears_the_average_one(problem):
    solution = bellman.solve_discounted(problem, 100, discount=0.998)
    schedule = optimal_schedule(problem)
    assert solution.cost * 0.002 == pytest.approx(averages(problem, schedule).cost, rel=0.02)
    assert list(solution.advantage[:20] > 0) == [polls_at(schedule, age) for age in range(20)]


@given(problems)
def test_regret_is_the_gap_between_action_values(problem):
    advantage = bellman.solve_average(problem, AGES).advantage
    yardstick = Yardstick(problem)
    for age in (0, 1, 2, 5, 30):
        waiting = np.maximum(advantage[:age], 0).sum()
        assert yardstick.waiting_regret(age) == pytest.approx(waiting, abs=1e-5)
        assert yardstick.polling_regret(age) == pytest.approx(max(-advantage[age], 0), abs=1e-5)


@given(problems, st.integers(0, 30))
def test_curves_and_averages_agree_with_plain_sums(problem, threshold):
    aoii = bellman.aoii_by_recursion(problem, AGES)
    shares = np.array([age_share(problem, threshold, age) for age in range(AGES)])
    _, mean_aoii, poll_rate = averages(problem, Schedule.from_threshold(threshold))
    assert expected_aoii(problem, threshold) == pytest.approx(aoii[threshold])
    assert shares.sum() == pytest.approx(1)
    assert mean_aoii == pytest.approx(shares @ aoii)
    assert poll_rate == pytest.approx(shares[threshold:].sum())

    matrix = np.full((problem.states, problem.states), problem.r)
    np.fill_diagonal(matrix, 1 - (problem.states - 1) * problem.r)
    still_right = np.linalg.matrix_power(matrix, threshold)[0, 0]
    assert belief(problem, threshold) == pytest.approx(still_right)


def exact_mean_aoii(states, r, success, threshold):
    """By recursion in fractions, which cannot cancel."""
    r, loss = Fraction(r), 1 - Fraction(success)
    wrong = aoii = total = Fraction(0)
    for age in range(1, threshold + 40):
        wrong = wrong * (1 - r) + (1 - wrong) * (states - 1) * r
        aoii = aoii * (1 - r) + wrong
        total += aoii * loss ** max(age - threshold, 0)
    return total / (threshold + 1 / Fraction(success))


@pytest.mark.parametrize("success", [0.5, 1])
@pytest.mark.parametrize(("states", "r"), [(5, 1e-8), (2, 1e-12), (64, 1e-5), (4, 1 / 3)])
def test_extreme_sources_keep_their_digits(states, r, success):
    problem = Problem(states, r, success, 0)
    at_3, at_4 = (exact_mean_aoii(states, r, success, threshold) for threshold in (3, 4))
    fewer_polls = Fraction(1 / (3 * success + 1) - 1 / (4 * success + 1))
    exact_index = float((at_4 - at_3) / fewer_polls)
    found = averages(problem, Schedule.from_threshold(3)).mean_aoii
    assert found == pytest.approx(float(at_3), rel=1e-8, abs=0)
    assert index(states, r, success, 3) == pytest.approx(exact_index, rel=1e-8, abs=0)
    assert optimal_threshold(states, r, success, exact_index * (1 - 1e-7)) == 3
    assert optimal_threshold(states, r, success, exact_index * (1 + 1e-7)) == 4


@pytest.mark.parametrize("r", [0.25, 0.1, 1e-3, 1e-8])
def test_a_hair_from_the_limit(r):
    limit = index_limit(5, Fraction(r), Fraction(1, 2))
    below, above = nextafter(float(limit), 0), nextafter(float(limit), np.inf)
    assert optimal_threshold(5, r, 0.5, above) is None
    threshold = optimal_threshold(5, r, 0.5, below)
    # This far out, the index lacks only its slower term.
    lacks = 0.5 * np.exp((threshold + 2) * np.log1p(-r)) * (threshold / 2 + 1 + 0.5 / r)
    lacks /= r * (0.5 + r / 2)
    assert 1 - r - 1e-12 <= lacks / float(limit - Fraction(below)) <= 1 + 1e-12


def test_a_source_that_always_alternates():
    assert optimal_schedule(Problem(2, 1, 0.5, 0.1)) is not None
    for poll_cost in (0.05, 0.15, 0.2, 0.3):
        sure, nearly = Problem(2, 1, 0.5, poll_cost), Problem(2, 1 - 1e-9, 0.5, poll_cost)
        cost, near_cost = (averages(p, optimal_schedule(p)).cost for p in (sure, nearly))
        assert cost == pytest.approx(near_cost, abs=1e-7)


@given(any_problems(), st.floats(0.001, 1), st.floats(-1, 1))
def test_a_threshold_holds_within_its_tolerance(problem, slowing, step):
    states, r, success, cost = astuple(problem)
    r = min(r * slowing, 2 / 3)
    threshold = optimal_threshold(states, r, success, cost)
    assume(threshold is not None)
    moved = r + step * r_tolerance(states, r, success, cost, threshold)
    assume(1e-12 <= moved <= min(1 / (states - 1), 2 / 3))
    assert optimal_threshold(states, moved, success, cost) == threshold


def test_r_limit_is_where_the_index_limit_meets_the_cost():
    assert r_limit(5, 0.5, 8) == pytest.approx(0.2212, abs=5e-5)
    assert index_limit(3, r_limit(3, 0.9, 40), 0.9) == pytest.approx(40)


@pytest.mark.parametrize(("states", "success", "cost"), [(5, 0.5, 8), (2, 0.9, 0.3), (64, 1, 500)])
def test_the_learners_grid_agrees_with_the_solver(states, success, cost):
    on_grid = least_cost(states, success, cost)
    for row in range(0, len(on_grid), 17):
        problem = Problem(states, float(CHANGE_CHANCES[row]) / (states - 1), success, cost)
        exact = averages(problem, optimal_schedule(problem)).cost
        assert on_grid[row] == pytest.approx(exact, rel=0.01 if problem.oscillates else 0.002)


@given(st.integers(0, 10**12), st.integers(0, 10**12))
def test_search_finds_the_turn_from_any_guess(turn, guess):
    assert first_true(lambda n: n >= turn, guess) == turn


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((5, 0.26, 0.5, 8), r"--r\).*1/4 = 0.25"),
        ((5, float("nan"), 0.5, 8), "--r"),
        ((5, 0.1, 0, 8), "--success.* to 1,"),
        ((5, 0.1, 0.5, -1), "--poll-cost.* from 0 "),
        ((5, 0.1, 0.5, float("inf")), "--poll-cost"),
        ((2.5, 0.1, 0.5, 8), "--states.* whole number from 2 to 64"),
    ],
)
def test_impossible_parameters_are_named(values, message):
    with pytest.raises(UserError, match=message):
        Problem(*values)
