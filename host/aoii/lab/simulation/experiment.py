"""Many seeded runs of one learner on the symmetric source, summed up as a curve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aoii.errors import UserError
from aoii.lab.display import write_csv
from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.outcome import play
from aoii.lab.simulation.regret import RegretMeter
from aoii.lab.simulation.statistics import Estimate, RunningMean
from aoii.lab.simulation.workers import Workers
from aoii.lab.simulation.worlds import JumpingWorld, RecordedWorld
from aoii.model.averages import averages
from aoii.model.candidates import Floats
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.model.watching import best_watching, price_of_poll
from aoii.policies.interface import Policy
from aoii.policies.modes import make_learner
from aoii_protocol.watch import DEFAULT_HEARTBEAT_SLOTS

MAX_WALKED_SLOTS = 10_000_000
_CURVE_POINTS = 100
_BUDGET_PRICES = np.geomspace(1e-4, 1e14, 800).tolist()


class DailyBudget(NamedTuple):
    polls_per_day: float
    slots_per_day: float


@dataclass(frozen=True)
class Experiment:
    problem: Problem
    policy: str
    slots: int
    seed: int = 0
    period: int | None = None
    tell_success: bool = True
    mode: str = "poll"
    sample_cost: float = 0.0
    heartbeat_slots: int = DEFAULT_HEARTBEAT_SLOTS
    budget: DailyBudget | None = None

    def __post_init__(self) -> None:
        if not self.has_regret and self.slots > MAX_WALKED_SLOTS:
            raise UserError(
                "With --mode watch or auto, --sample-cost or --polls-per-day, every slot is "
                f"simulated, so --slots must be at most {MAX_WALKED_SLOTS:,}. "
                "Use more --runs instead."
            )

    @property
    def has_regret(self) -> bool:
        """Whether regret can be measured, which it can only for the paper's own problem."""
        return self.mode == "poll" and not self.sample_cost and self.budget is None

    def new_policy(self) -> Policy:
        facts = asdict(self.problem) | {"horizon": self.slots, "period": self.period}
        if not self.tell_success:
            del facts["success"]
        return make_learner(
            self.mode,
            self.policy,
            sample_cost=self.sample_cost,
            heartbeat_slots=self.heartbeat_slots,
            **facts,
            **(self.budget._asdict() if self.budget else {}),
        )

    def checkpoints(self) -> list[int]:
        """The slots at which a curve has points, spaced to look smooth on a linear or log axis."""
        even = np.linspace(0, self.slots, _CURVE_POINTS + 1)
        geometric = np.geomspace(1, self.slots, _CURVE_POINTS)
        return sorted({round(slots) for slots in [*even, *geometric]} - {0})

    def optimal_cost(self) -> float:
        """The cost of the best threshold or patience that the mode allows, for a known source."""
        problem = self.problem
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
        price = price_of_poll(poll_cost, self.sample_cost, self.problem.success)
        priced = replace(self.problem, poll_cost=price)
        return averages(priced, optimal_schedule(priced)).cost


class Point(NamedTuple):
    """Means over the runs after this many slots. Regret is a sum, and the others are per slot.

    An experiment has either `regret` or `sample_rate`. Reports count in `poll_rate`.
    """

    slots: int
    cost: Estimate
    regret: Estimate | None
    mean_aoii: Estimate
    poll_rate: Estimate
    sample_rate: Estimate | None

    def columns(self) -> dict[str, float | None]:
        """The point as CSV and JSON give it, with each estimate as its mean and its margin."""
        columns: dict[str, float | None] = {"slots": self.slots}
        for name, value in self._asdict().items():
            if isinstance(value, Estimate):
                columns[name], columns[f"{name}_margin"] = value
        return columns


Curves = Mapping[str, Sequence[Point]]


def run_experiment(
    experiment: Experiment, runs: int, workers: Workers, on_run: Callable[[], None] = lambda: None
) -> list[Point]:
    """Runs it so many times, and returns the means at each checkpoint, whatever the `workers`."""
    mean, has_regret = RunningMean(), experiment.has_regret
    run_once = partial(_run_for_regret if has_regret else _run_every_slot, experiment)
    for figures in workers.map(run_once, range(runs)):
        mean.add(figures)
        on_run()
    return [
        Point(slots, cost, last if has_regret else None, aoii, sent, None if has_regret else last)
        for slots, (cost, aoii, sent, last) in zip(
            experiment.checkpoints(), mean.estimates(), strict=True
        )
    ]


def write_curves(path: Path, curves: Curves) -> None:
    """Writes a CSV file with one row for each policy and number of slots."""
    rows = [
        {"policy": policy, **point.columns()} for policy, curve in curves.items() for point in curve
    ]
    write_csv(path, list(rows[0]), map(dict.values, rows))


_regret_meter = lru_cache(maxsize=1)(RegretMeter)


def _run_for_regret(experiment: Experiment, run: int) -> Floats:
    """Cost, expected AoII, poll rate and regret at each checkpoint."""
    problem, ends = experiment.problem, experiment.checkpoints()
    world = JumpingWorld(problem.states, problem.r, problem.success, experiment.seed, run)
    polls = run_polls(experiment.new_policy(), world, experiment.slots)
    aoii, sent, regret = np.array(list(_regret_meter(problem).totals(polls, ends))).T
    cost = aoii + problem.poll_cost * sent
    return np.column_stack([cost / ends, aoii / ends, sent / ends, regret])


def _run_every_slot(experiment: Experiment, run: int) -> Floats:
    """Cost, AoII, transmission rate and sample rate at each checkpoint."""
    problem, ends = experiment.problem, np.array(experiment.checkpoints())
    world = RecordedWorld.symmetric(
        problem.states, problem.r, problem.success, experiment.slots, experiment.seed, run
    )
    path = play(experiment.new_policy(), world, experiment.heartbeat_slots)
    aoii, sent, samples = (
        np.add.reduceat(by_slot, [0, *ends[:-1]], dtype=np.int64).cumsum() / ends
        for by_slot in (path.aoii, path.sent, path.sampled)
    )
    cost = aoii + problem.poll_cost * sent + experiment.sample_cost * samples
    return np.column_stack([cost, aoii, sent, samples])
