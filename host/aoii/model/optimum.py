"""The best schedule for a known source.

A source that oscillates has no index to search. Its optimum is found by Dinkelbach's iteration:
take the saving per slot of the schedule in hand, find the schedule that does best when each slot
is charged that much, and repeat until the saving stops growing. A handful of rounds is enough.
"""

from decimal import Decimal

from aoii.model.cycles import Cycles
from aoii.model.parameters import Problem
from aoii.model.precision import precisely
from aoii.model.schedule import Schedule
from aoii.model.search import first_true
from aoii.model.threshold import optimal_threshold

_ALWAYS = Schedule.from_threshold(0)


def optimal_schedule(problem: Problem) -> Schedule | None:
    """None if never polling is best."""
    if problem.oscillates:
        return _optimal_oscillating(problem)
    threshold = optimal_threshold(problem.states, problem.r, problem.success, problem.poll_cost)
    return None if threshold is None else Schedule.from_threshold(threshold)


@precisely
def _optimal_oscillating(problem: Problem) -> Schedule | None:
    cycles = Cycles(problem)
    saving = Decimal(0)
    while (schedule := _best_response(cycles, saving)) and cycles.saving(schedule) > saving:
        saving = cycles.saving(schedule)
    # The last response saves no more than the one before, but is right at unreachable ages too.
    return schedule if saving else None


def _best_response(cycles: Cycles, saving: Decimal) -> Schedule | None:
    """Among the odd ages, and among the even ones, a poll pays from some age on."""
    odd = None
    if saving > 0:
        odd = first_true(lambda k: cycles.urgency(_ALWAYS, saving, 2 * k + 1) >= 0)
    retries = Schedule(0, None if odd is None else 2 * odd)
    even = first_true(lambda k: cycles.urgency(retries, saving, 2 * k) >= 0)
    if even is None:
        return None
    if odd is not None and even > odd:
        return Schedule.from_threshold(2 * even - 1)
    return Schedule(2 * even, retries.every_age_from)
