import pytest

from aoii import Probe, Reply, make_policy
from aoii.lab.simulation.experiment import Experiment, run_experiment
from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.workers import Workers
from aoii.lab.simulation.worlds import JumpingWorld
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem


def settle(problem, slots, tell_success=True):
    """The policy after a run, and the slots of its deliveries."""
    policy = Experiment(problem, "symmetric", slots, tell_success=tell_success).new_policy()
    world = JumpingWorld(problem.states, problem.r, problem.success, seed=0, run=0)
    return policy, [slot for slot, reply in run_polls(policy, world, slots) if reply]


@pytest.mark.parametrize("tell_success", [True, False])
@pytest.mark.parametrize(
    ("problem", "slots"),
    [
        (Problem(5, 0.1, 0.5, 8), 10_000),
        (Problem(16, 0.002, 0.2, 100), 50_000),
        (Problem(3, 1e-6, 0.9, 1000), 10_000_000),
    ],
)
def test_it_settles_on_the_best_threshold_and_leases_it(problem, slots, tell_success):
    policy, deliveries = settle(problem, slots, tell_success)
    best = optimal_schedule(problem).threshold
    assert policy.next_poll(deliveries[-1] + 1) - deliveries[-1] - 1 == pytest.approx(
        best, rel=0.15
    )
    assert policy.least_threshold(slots) == pytest.approx(best, rel=0.15)


def test_it_learns_to_skip_odd_ages_of_a_source_that_oscillates():
    policy, deliveries = settle(Problem(2, 0.95, 0.5, 0.2), 3000)
    start = deliveries[-1] + 1
    assert [policy.next_poll(start + age) - start for age in range(6)] == [0, 2, 2, 4, 4, 6]


def test_where_polling_does_not_pay_it_thins_out_and_never_stops():
    policy, deliveries = settle(Problem(5, 0.25, 0.5, 20), 10**9)
    assert len(deliveries) < 300
    assert deliveries[-1] > 10**8
    assert policy.next_poll(10**9) < 10**10


@pytest.mark.parametrize("success", [0.5, None])
def test_it_recovers_from_an_unlucky_start(success):
    policy = make_policy("symmetric", states=5, poll_cost=8, success=success)
    slot = -1
    # Fifteen deliveries in which everything changed and most polls were lost.
    for _ in range(15):
        last = slot
        for reply in (None, None, None, Reply(0, Probe(last, 0, 1))):
            slot = policy.next_poll(slot + 1)
            policy.observe(slot, reply)
    world = JumpingWorld(5, 0.1, 0.5, seed=0, run=0)
    start = slot + 1

    class Resumed:
        observe = staticmethod(policy.observe)

        def next_poll(self, slot):
            return policy.next_poll(max(slot, start))

    end = start + 100_000
    late_polls = sum(slot >= end - 10_000 for slot, _ in run_polls(Resumed(), world, end))
    assert late_polls == pytest.approx(2500, rel=0.15)


@pytest.mark.parametrize("r", [0.1, 0.25])
def test_its_regret_is_under_a_hundredth_of_the_papers(r):
    def regret(policy, runs):
        experiment = Experiment(Problem(5, r, 0.5, 8), policy, 30_000)
        return run_experiment(experiment, runs, Workers(1))[-1].regret.mean

    assert 0 < regret("symmetric", 4) < regret("paper", 1) / 100


@pytest.mark.parametrize("poll_cost", [0, 1e-9, 1e18])
@pytest.mark.parametrize(("states", "r", "success"), [(2, 1, 1), (64, 1e-12, 0.01), (3, 0.5, 1e-6)])
@pytest.mark.filterwarnings("error")
def test_it_runs_at_the_ends_of_every_range(states, r, success, poll_cost):
    policy, _ = settle(Problem(states, r, success, poll_cost), 200)
    assert policy.next_poll(200) >= 200
