"""Expected AoII and regret, by the age at which each poll was sent.

Regret is the sum over slots of the true model's Q(age, action) − min Q(age, ·). Its mean is that
of summed cost less T·C*, up to a bounded term, but it lacks that sum's noise of order √T.

The regret of waiting telescopes: from age 0 to age j it is h(j) plus the sum of a_k − C* over the
ages below j, where h is the relative value and h(0) = 0. So a gap of any length is one step.
"""

from decimal import Decimal

from aoii.model.averages import Cycles, precisely
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem


class Yardstick:
    @precisely
    def __init__(self, problem: Problem) -> None:
        self._cycles = Cycles(problem)
        self._best = optimal_schedule(problem)
        self._saving = Decimal(0) if self._best is None else self._cycles.saving(self._best)

    @precisely
    def summed_aoii(self, age: int) -> float:
        """Expected AoII summed over ages 0 to `age`."""
        return _rounded(self._cycles.aoii_limit * (age + 1) + self._cycles.excess_below(age + 1))

    @precisely
    def waiting_regret(self, age: int) -> float:
        """The regret of sending no poll at any age below `age`."""
        above_optimum = self._cycles.excess_below(age) + self._saving * age
        return _rounded(above_optimum + self._relative_value(age))

    @precisely
    def polling_regret(self, age: int) -> float:
        gain = self._cycles.success * self._relative_value(age + 1)
        return max(_rounded(self._cycles.poll_cost - gain), 0.0)

    def _relative_value(self, age: int) -> Decimal:
        cycles = self._cycles
        if self._best is None:
            return -cycles.excess_below(age)
        return (cycles.urgency(self._best, self._saving, age - 1) + cycles.poll_cost) / (
            cycles.success
        )


def _rounded(value: Decimal) -> float:
    """Drops what rounding left over, so that the optimum's regret is exactly 0."""
    return float(value) if abs(value) > Decimal("1e-30") else 0.0
