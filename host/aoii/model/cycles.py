"""Expected sums over the ages between two deliveries, in closed form.

Expected AoII at age j is its limit plus an excess that is two geometric terms:

    a_j = (N−1)/(Nr) + (1−Nr)^(j+1)/(Nr) − (1−r)^(j+1)/r

So any sum of it over the ages that a schedule visits is made of geometric series. Every cycle has
1/ρ polls on average, whatever the schedule. Call all of this under `precisely`.
"""

from collections.abc import Callable
from decimal import Decimal

from aoii.model.parameters import Problem
from aoii.model.schedule import Schedule

_ONE = Decimal(1)


class Cycles:
    def __init__(self, problem: Problem) -> None:
        self.success = Decimal(float(problem.success))
        self.poll_cost = Decimal(float(problem.poll_cost))
        self._r = Decimal(float(problem.r))
        self._mixing = int(problem.states) * self._r
        self.aoii_limit = (int(problem.states) - 1) / self._mixing

    def excess_at(self, age: int) -> Decimal:
        """a_j less its limit."""
        return self._excess(lambda base: _power(base, age))

    def excess_below(self, age: int) -> Decimal:
        """The excess summed over all ages below `age`."""
        return self._excess(lambda base: _series(base, age))

    def excess_to_delivery(self, schedule: Schedule, age: int = 0) -> Decimal:
        """The expected excess summed from `age` to the last age before the next delivery."""
        return self._excess(lambda base: self._visits(schedule, age, base))

    def slots_to_delivery(self, schedule: Schedule, age: int = 0) -> Decimal:
        return self._visits(schedule, age, _ONE)

    def saving(self, schedule: Schedule) -> Decimal:
        """How much less a slot costs under `schedule` than with no polls."""
        outlay = self.excess_to_delivery(schedule) + self.poll_cost / self.success
        return -outlay / self.slots_to_delivery(schedule)

    def urgency(self, schedule: Schedule, saving: Decimal, age: int) -> Decimal:
        """What a poll at `age` gains over waiting, if `schedule` follows and saves `saving` a slot.

        This is Q(age, wait) − Q(age, poll) of the Bellman equation.
        """
        slots = self.slots_to_delivery(schedule, age + 1)
        return self.success * (self.excess_to_delivery(schedule, age + 1) + saving * slots)

    def _excess(self, sum_of_powers: Callable[[Decimal], Decimal]) -> Decimal:
        fast, slow = 1 - self._mixing, 1 - self._r
        return fast * sum_of_powers(fast) / self._mixing - slow * sum_of_powers(slow) / self._r

    def _visits(self, schedule: Schedule, age: int, base: Decimal) -> Decimal:
        """The sum of base^j over ages j from `age` on, each weighted by the chance to reach it."""
        loss = 1 - self.success
        first_poll = schedule.next_age(age)
        waiting = _power(base, age) * _series(base, first_poll - age + 1)
        first_retry = loss * _power(base, first_poll + 1)
        per_pair = loss * base * base
        if schedule.every_age_from is None:
            return waiting + first_retry * (1 + base) / (1 - per_pair)
        pairs = max(schedule.every_age_from - first_poll, 0) // 2
        in_pairs = (1 + base) * _series(per_pair, pairs)
        singly = _power(per_pair, pairs) / (1 - loss * base)
        return waiting + first_retry * (in_pairs + singly)


def _power(base: Decimal, exponent: int) -> Decimal:
    # Decimal refuses 0 ** 0.
    return base**exponent if exponent else _ONE


def _series(base: Decimal, terms: int) -> Decimal:
    return Decimal(terms) if base == 1 else (1 - _power(base, terms)) / (1 - base)
