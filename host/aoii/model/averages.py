"""What the monitor expects at each age, and long-run averages under a schedule."""

from decimal import Decimal
from typing import NamedTuple

from aoii.model.cycles import Cycles
from aoii.model.parameters import Problem
from aoii.model.precision import precisely
from aoii.model.schedule import Schedule


class Averages(NamedTuple):
    """Each is per slot."""

    cost: float
    mean_aoii: float
    poll_rate: float


@precisely
def expected_aoii(problem: Problem, age: int) -> float:
    """The paper's MAoII, a_j."""
    if age == 0:
        return 0.0
    cycles = Cycles(problem)
    return float(cycles.aoii_limit + cycles.excess_at(age))


@precisely
def belief(problem: Problem, age: int) -> float:
    """The chance that the state last delivered is right at this age."""
    memory = (1 - problem.states * Decimal(problem.r)) ** age if age else 1
    return float((1 + (problem.states - 1) * memory) / problem.states)


def age_share(problem: Problem, threshold: int, age: int) -> float:
    """The stationary distribution: the share of slots spent at `age` under a threshold."""
    reach = (1 - problem.success) ** max(age - threshold, 0)
    return reach / (threshold + 1 / problem.success)


@precisely
def averages(problem: Problem, schedule: Schedule | None) -> Averages:
    """A schedule of None never polls."""
    cycles = Cycles(problem)
    mean_aoii, poll_rate = cycles.aoii_limit, Decimal(0)
    if schedule is not None:
        slots = cycles.slots_to_delivery(schedule)
        mean_aoii += cycles.excess_to_delivery(schedule) / slots
        poll_rate = 1 / (cycles.success * slots)
    # Rounding leaves a trace of either sign where the monitor is never wrong.
    mean_aoii = round(mean_aoii, 50) + 0
    cost = mean_aoii + cycles.poll_cost * poll_rate
    return Averages(float(cost), float(mean_aoii), float(poll_rate))
