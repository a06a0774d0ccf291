"""Many seeded runs of one policy, spread over processes and summed up."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.scoring import Scorer
from aoii.lab.simulation.statistics import Estimate, RunningMean, flattened
from aoii.lab.simulation.workers import Workers
from aoii.lab.simulation.worlds import JumpingWorld
from aoii.model.parameters import Problem
from aoii.policies import make_policy_from
from aoii.policies.interface import Policy

_CURVE_POINTS = 100


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    policy: str
    slots: int
    seed: int = 0
    period: int | None = None
    tell_success: bool = True

    def facts(self) -> dict[str, Any]:
        """What a policy may be told."""
        facts = asdict(self.problem) | {"horizon": self.slots, "period": self.period}
        if not self.tell_success:
            del facts["success"]
        return facts

    def new_policy(self) -> Policy:
        return make_policy_from(self.policy, **self.facts())

    def checkpoints(self) -> list[int]:
        """Spaced both evenly and geometrically, to look smooth on either kind of axis."""
        even = np.linspace(0, self.slots, _CURVE_POINTS + 1)
        geometric = np.geomspace(1, self.slots, _CURVE_POINTS)
        return sorted({round(slots) for slots in [*even, *geometric]} - {0})


class Point(NamedTuple):
    """Means over the runs after this many slots. Regret is a sum; the others are per slot."""

    slots: int
    cost: Estimate
    regret: Estimate
    mean_aoii: Estimate
    poll_rate: Estimate

    def columns(self) -> dict[str, float | None]:
        return flattened(self)


def run_experiment(
    experiment: Experiment, runs: int, workers: Workers, on_run: Callable[[], None] = lambda: None
) -> list[Point]:
    """The curve, whose last point is the end of the runs. It does not depend on `workers`."""
    mean = RunningMean()
    for figures in workers.map(partial(_run_once, experiment), range(runs)):
        mean.add(np.array(figures))
        on_run()
    return [
        Point(slots, *estimates)
        for slots, estimates in zip(experiment.checkpoints(), mean.estimates(), strict=True)
    ]


_scorer_for = lru_cache(maxsize=1)(Scorer)


def _run_once(experiment: Experiment, run: int) -> list[Sequence[float]]:
    problem = experiment.problem
    world = JumpingWorld(problem.states, problem.r, problem.success, experiment.seed, run)
    polls = run_polls(experiment.new_policy(), world, experiment.slots)
    checkpoints = experiment.checkpoints()
    totals = _scorer_for(problem).totals(polls, checkpoints)
    return [
        ((aoii + problem.poll_cost * sent) / slots, regret, aoii / slots, sent / slots)
        for slots, (aoii, sent, regret) in zip(checkpoints, totals, strict=True)
    ]
