"""Many seeded runs, scored by the AoII that occurs in each slot.

This is for what has no regret to be scored by: watching, samples that cost, and budgets.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aoii.errors import UserError
from aoii.lab.simulation.drawn_world import DrawnWorld
from aoii.lab.simulation.experiment import Experiment
from aoii.lab.simulation.statistics import Estimate, RunningMean, flattened
from aoii.lab.simulation.watch_loop import SampleLog, run_transmissions
from aoii.lab.simulation.workers import Workers
from aoii.model.averages import averages
from aoii.model.candidates import Floats
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.model.watching import best_watching, price_of_poll
from aoii.policies.interface import Policy
from aoii.policies.modes import make_learner

MAX_WALKED_SLOTS = 10_000_000
_BUDGET_PRICES = np.geomspace(1e-4, 1e14, 800).tolist()


class DailyBudget(NamedTuple):
    polls_per_day: float
    slots_per_day: float


@dataclass(frozen=True)
class WatchExperiment:
    base: Experiment
    mode: str
    sample_cost: float
    heartbeat_slots: int
    budget: DailyBudget | None = None

    def __post_init__(self) -> None:
        if not self.has_regret and self.base.slots > MAX_WALKED_SLOTS:
            raise UserError(
                "With --mode watch or auto, --sample-cost or --polls-per-day, every slot is "
                f"simulated, so --slots must be at most {MAX_WALKED_SLOTS:,}. "
                "Use more --runs instead."
            )

    @property
    def has_regret(self) -> bool:
        """If so, `base` is the same experiment, and runs faster."""
        return self.mode == "poll" and not self.sample_cost and self.budget is None

    def new_learner(self) -> Policy:
        return make_learner(
            self.mode,
            self.base.policy,
            sample_cost=self.sample_cost,
            heartbeat_slots=self.heartbeat_slots,
            **self.base.facts(),
            **(self.budget._asdict() if self.budget else {}),
        )

    def optimal_cost(self) -> float:
        """Of the best threshold or k that the mode allows, with the source known."""
        problem = self.base.problem
        if self.budget is not None:
            # By Lagrange: the most, over all prices, of the least cost with the budget paid back.
            rate = self.budget.polls_per_day / self.budget.slots_per_day
            return max(self._polling_cost(price) - price * rate for price in [0, *_BUDGET_PRICES])
        if self.mode == "poll":
            return self._polling_cost(problem.poll_cost)
        watching = best_watching(problem, self.heartbeat_slots).cost + self.sample_cost
        if self.mode == "watch":
            return watching
        return min(watching, self._polling_cost(problem.poll_cost))

    def _polling_cost(self, poll_cost: float) -> float:
        problem = self.base.problem
        price = price_of_poll(poll_cost, self.sample_cost, problem.success)
        priced = replace(problem, poll_cost=price)
        return averages(priced, optimal_schedule(priced)).cost


class WatchPoint(NamedTuple):
    """Means per slot over the runs, after this many slots. Reports count in `poll_rate`."""

    slots: int
    cost: Estimate
    mean_aoii: Estimate
    poll_rate: Estimate
    sample_rate: Estimate

    def columns(self) -> dict[str, float | None]:
        return flattened(self)


def run_watch_experiment(
    experiment: WatchExperiment,
    runs: int,
    workers: Workers,
    on_run: Callable[[], None] = lambda: None,
) -> list[WatchPoint]:
    mean = RunningMean()
    for figures in workers.map(partial(_run_once, experiment), range(runs)):
        mean.add(figures)
        on_run()
    return [
        WatchPoint(slots, *estimates)
        for slots, estimates in zip(experiment.base.checkpoints(), mean.estimates(), strict=True)
    ]


def _draw_world(problem: Problem, slots: int, seed: int, run: int) -> DrawnWorld:
    """Has the law of `SeededWorld`, drawn beforehand so that the score can see every slot."""
    random = np.random.default_rng([seed, run])
    steps = random.integers(1, problem.states, slots, np.int32)
    steps *= random.random(slots) < (problem.states - 1) * problem.r
    states = (steps.cumsum(dtype=np.int32) % problem.states).astype(np.uint8)
    return DrawnWorld(states, problem.success, random)


def _run_once(experiment: WatchExperiment, run: int) -> Floats:
    base = experiment.base
    world = _draw_world(base.problem, base.slots, base.seed, run)
    log = SampleLog(world, base.slots)
    sent, delivered = np.zeros((2, base.slots), bool)
    learner = experiment.new_learner()
    for transmission in run_transmissions(learner, log, base.slots, experiment.heartbeat_slots):
        sent[transmission.slot] = True
        delivered[transmission.slot] = transmission.state is not None

    # Counted from 1, with 0 for slot −1, in which the monitor is right about state 0.
    numbers = np.arange(1, base.slots + 1, dtype=np.int32)
    held = np.insert(world.states, 0, 0)[np.maximum.accumulate(numbers * delivered)]
    aoii_by_slot = numbers - np.maximum.accumulate(numbers * (held == world.states))

    ends = np.array(base.checkpoints())
    aoii, transmissions, samples = (
        np.add.reduceat(by_slot, [0, *ends[:-1]], dtype=np.int64).cumsum() / ends
        for by_slot in (aoii_by_slot, sent, np.frombuffer(log.sampled, np.uint8))
    )
    cost = aoii + base.problem.poll_cost * transmissions + experiment.sample_cost * samples
    return np.column_stack([cost, aoii, transmissions, samples])
