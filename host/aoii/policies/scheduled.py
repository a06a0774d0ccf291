"""Policies that learn nothing: `fixed` and `genie`."""

from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import MAX_SLOTS, Problem
from aoii.model.schedule import Schedule
from aoii.policies.interface import Reply


class Scheduled:
    """Follows one schedule. A schedule of None never polls."""

    def __init__(self, schedule: Schedule | None) -> None:
        self._schedule = schedule
        self._delivered_in = -1

    def next_poll(self, slot: int) -> int | None:
        if self._schedule is None:
            return None
        age_zero_poll = self._delivered_in + 1
        return age_zero_poll + self._schedule.next_age(slot - age_zero_poll)

    def observe(self, slot: int, reply: Reply | None) -> None:
        if reply is not None:
            self._delivered_in = slot

    def least_threshold(self, slot: int) -> int:
        return MAX_SLOTS if self._schedule is None else self._schedule.threshold


def fixed(period: int) -> Scheduled:
    return Scheduled(Schedule.from_threshold(period - 1))


def genie(states: int, r: float, success: float, poll_cost: float) -> Scheduled:
    return Scheduled(optimal_schedule(Problem(states, r, success, poll_cost)))
