import subprocess
import sys
from statistics import mean, stdev

import numpy as np
import pytest

from aoii import Probe, Reply, make_policy
from aoii.errors import UserError
from aoii.lab.simulation.experiment import Experiment, run_experiment
from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.regret import RegretMeter
from aoii.lab.simulation.statistics import RunningMean, t_quantile
from aoii.lab.simulation.workers import Workers
from aoii.lab.simulation.worlds import JumpingWorld, SeededWorld, move_chance
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem, Schedule
from aoii_protocol.synthetic import CERTAIN

PROBLEM = Problem(5, 0.1, 0.5, 8)


class ScriptedWorld:
    """Its state is the slot. It loses the poll in slot 1 and the reply in slot 3."""

    tolerances = None

    def state_at(self, slot):
        assert slot < 5
        return slot

    def poll_lost(self, slot):
        return slot == 1

    def reply_lost(self, slot):
        return slot == 3


def test_a_lost_reply_loses_its_probe_and_a_lost_poll_does_not():
    assert list(run_polls(make_policy("fixed", period=1), ScriptedWorld(), 5)) == [
        (0, Reply(0, None)),
        (1, None),
        (2, Reply(2, Probe(0, 0, 1))),
        (3, None),
        (4, Reply(4, Probe(3, 3, 4))),
    ]


@pytest.mark.parametrize("answer", [-1, 2.5, "soon"])
def test_a_policy_that_names_no_future_slot_is_refused(answer):
    class Wayward:
        observe = None

        def next_poll(self, slot):
            return answer

    with pytest.raises(UserError, match=r"next_poll\(0\) returned"):
        list(run_polls(Wayward(), ScriptedWorld(), 5))


@pytest.mark.parametrize("make_world", [SeededWorld, JumpingWorld])
def test_worlds_follow_the_model(make_world):
    world = make_world(5, 0.1, 0.5, 1, 1)
    polls = list(run_polls(make_policy("fixed", period=3), world, 40_000))
    replies = [(slot, reply) for slot, reply in polls if reply][1:]
    assert len(replies) / len(polls) == pytest.approx(0.5, abs=0.015)
    moves = [(reply.probe.after - reply.probe.before) % 5 for _, reply in replies]
    assert np.bincount(moves) / len(moves) == pytest.approx([0.6, 0.1, 0.1, 0.1, 0.1], abs=0.015)
    over_two = [r.state == r.probe.after for slot, r in replies if slot == r.probe.slot + 3]
    assert mean(over_two) == pytest.approx(0.4, abs=0.03)


def test_move_chances_never_sum_past_certainty():
    assert all((n - 1) * move_chance(n, 1 / (n - 1)) <= CERTAIN for n in range(2, 65))


def test_expected_aoii_is_that_which_occurs():
    slots = 60_000
    polls = list(run_polls(make_policy("fixed", period=7), SeededWorld(5, 0.1, 0.5, 2, 1), slots))
    delivered = {slot: reply.state for slot, reply in polls if reply}
    truth = SeededWorld(5, 0.1, 0.5, 2, 1)
    held = aoii = total = 0
    for slot in range(slots):
        held = delivered.get(slot, held)
        aoii = 0 if held == truth.state_at(slot) else aoii + 1
        total += aoii
    (scored,) = RegretMeter(PROBLEM).totals(polls, [slots])
    assert scored.aoii == pytest.approx(total, rel=0.03)
    assert scored.polls == len(polls)


@pytest.mark.parametrize("problem", [PROBLEM, Problem(5, 0.25, 0.5, 8), Problem(2, 0.9, 0.5, 0.2)])
def test_regret_is_nothing_for_the_genie_and_the_extra_cost_for_others(problem):
    def end(policy):
        return run_experiment(Experiment(problem, policy, 20_000, period=3), 3, Workers(1))[-1]

    assert end("genie").regret.mean == 0
    fixed_cost = averages(problem, Schedule.from_threshold(2)).cost
    extra = fixed_cost - averages(problem, optimal_schedule(problem)).cost
    fixed = end("fixed")
    assert fixed.cost.mean == pytest.approx(fixed_cost, rel=0.01)
    assert fixed.regret.mean / 20_000 == pytest.approx(extra, rel=0.03)


def test_a_trillion_idle_slots_are_one_step():
    experiment = Experiment(PROBLEM, "fixed", 10**12 - 1, period=10**12)
    end = run_experiment(experiment, 1, Workers(1))[-1]
    assert (end.poll_rate.mean, end.cost.mean) == (0, pytest.approx(8))
    assert end.regret.mean / end.slots == pytest.approx(8 - 3.8903707576)


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    experiment = Experiment(PROBLEM, "symmetric", 500, seed=3)
    alone = run_experiment(experiment, 10, Workers(1))
    with Workers(2) as workers:
        assert run_experiment(experiment, 10, workers) == alone
    assert run_experiment(Experiment(PROBLEM, "symmetric", 500, seed=4), 10, Workers(1)) != alone


INTERRUPTED_AT_THE_START = """
import signal
from concurrent.futures import BrokenExecutor
from aoii.lab.simulation.workers import Workers

signal.signal(signal.SIGINT, signal.default_int_handler)
if __name__ != "__main__":
    signal.raise_signal(signal.SIGINT)
else:
    with Workers(2) as workers:
        try:
            list(workers.map(abs, [1]))
        except BrokenExecutor:
            print("ended")
"""


def test_ctrl_c_ends_a_worker_in_silence_while_it_still_imports(tmp_path):
    (script := tmp_path / "script.py").write_text(INTERRUPTED_AT_THE_START)
    result = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("ended\n", "")


@pytest.mark.parametrize(
    ("degrees", "tabled"), [(1, 12.706), (4, 2.776), (29, 2.045), (10**6, 1.96)]
)
def test_t_quantiles_match_the_tables(degrees, tabled):
    assert t_quantile(degrees) == pytest.approx(tabled, rel=0.002)


def test_margins_are_students():
    values = [3.0, 9.0, 4.0, 1.0, 8.0]
    running = RunningMean()
    for value in values:
        running.add(np.array([[value]]))
    expected = (mean(values), 2.776 * stdev(values) / 5**0.5)
    assert running.estimates()[0][0] == pytest.approx(expected, rel=0.001)
