"""The paper's two experiments, with `symmetric` beside its learners.

The paper plots regret against the horizon T. Algorithm 2 is told T and explores for longer when it
is larger, so each of its points is an experiment of its own. The other learners ignore T, so one
long run passes through all of their points.
"""

from collections.abc import Callable

from aoii.lab.simulation.experiment import Experiment, Point, run_experiment
from aoii.lab.simulation.workers import Workers
from aoii.model.parameters import Problem

NEVER_PAYS = Problem(states=5, r=0.25, success=0.5, poll_cost=8)
POLLING_PAYS = Problem(states=5, r=0.1, success=0.5, poll_cost=8)

Curves = dict[str, list[Point]]

_SETTINGS = (NEVER_PAYS, POLLING_PAYS)
_HORIZON_SHARES = (0.001, 0.003, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1)
# A run of greedy either stops polling for good or does well, so its mean needs more of them.
_GREEDY_RUNS_FACTOR = 10


def total_runs(runs: int) -> int:
    return len(_SETTINGS) * runs * (len(_HORIZON_SHARES) + _GREEDY_RUNS_FACTOR + 1)


def reproduce(
    slots: int, runs: int, seed: int, workers: Workers, on_run: Callable[[], None]
) -> dict[Problem, Curves]:
    def curve(problem: Problem, policy: str, horizon: int, repeats: int) -> list[Point]:
        return run_experiment(Experiment(problem, policy, horizon, seed), repeats, workers, on_run)

    horizons = [round(slots * share) for share in _HORIZON_SHARES]
    return {
        problem: {
            "paper": [curve(problem, "paper", horizon, runs)[-1] for horizon in horizons],
            "greedy": curve(problem, "greedy", slots, runs * _GREEDY_RUNS_FACTOR),
            "symmetric": curve(problem, "symmetric", slots, runs),
        }
        for problem in _SETTINGS
    }
