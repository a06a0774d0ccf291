"""Finds the poll cost at which a learner spends a given number of polls.

It is a PI controller on the logarithm of the cost. The error is the debt: polls sent less polls
allowed. Driving that to 0 meets the budget in total, and not only from now on. The controller is
quick at first and then slows to about a day, so that what a quiet night saves, the day can spend.
"""

from math import exp, log

from aoii.policies.markov.stored import Stored, number, slot_number, whole

_LEAST_HORIZON_POLLS = 2
_SETTLED_HORIZON_POLLS = 30
_HORIZON_SHARE = 1 / 20
# Polls fall with the cube root of their cost, for which this damps the loop critically.
_DAMPING = 12
# Debt and savings stop at this many horizons, so a long pause earns no long spree.
_MOST_DEBT_HORIZONS = 20
_LOG_COSTS = (-30.0, 40.0)


class Budget:
    def __init__(self, polls_per_day: float, slots_per_day: float) -> None:
        self._slots_per_day = slots_per_day
        self.polls_per_slot = min(polls_per_day / slots_per_day, 1.0)
        self._longest_horizon_polls = max(polls_per_day, _SETTLED_HORIZON_POLLS)
        self.restart()

    def change(self, polls_per_day: float) -> None:
        """Moves the cost at once by as much as the new rate should need, and keeps the debt."""
        polls_per_slot = min(polls_per_day / self._slots_per_day, 1.0)
        self.log_level -= 2 * log(polls_per_slot / self.polls_per_slot)
        self.polls_per_slot = polls_per_slot
        self._longest_horizon_polls = max(polls_per_day, _SETTLED_HORIZON_POLLS)

    def restart(self) -> None:
        self.polls = 0
        self.debt_polls = 0.0
        self.last_slot: int | None = None
        self.log_level = -2 * log(self.polls_per_slot)

    @property
    def poll_cost(self) -> float:
        if self.polls_per_slot == 1:
            return 0.0
        return exp(_within(self.log_level + self.debt_polls / self._horizon_polls, *_LOG_COSTS))

    def spend(self, slot: int, answered: bool) -> None:
        allowed = 1 if self.last_slot is None else (slot - self.last_slot) * self.polls_per_slot
        self.last_slot = slot
        self.polls += 1
        horizon = self._horizon_polls
        most_debt = _MOST_DEBT_HORIZONS * horizon
        self.debt_polls = _within(self.debt_polls + 1 - allowed, -most_debt, most_debt)
        # The cost has no say while a node is silent, so the level must not wind up then.
        if answered:
            step = self.debt_polls / (_DAMPING * horizon**2)
            self.log_level = _within(self.log_level + step, *_LOG_COSTS)

    def snapshot(self) -> Stored:
        return {
            "polls": self.polls,
            "debt_polls": self.debt_polls,
            "last_slot": self.last_slot,
            "log_level": self.log_level,
        }

    def restore(self, stored: Stored) -> None:
        self.polls = whole(stored["polls"])
        self.debt_polls = number(stored["debt_polls"], least=-1e38)
        self.last_slot = None if stored["last_slot"] is None else slot_number(stored["last_slot"])
        self.log_level = number(stored["log_level"], least=-1e38)

    @property
    def _horizon_polls(self) -> float:
        grown = self.polls * _HORIZON_SHARE
        return _within(grown, _LEAST_HORIZON_POLLS, self._longest_horizon_polls)


def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
