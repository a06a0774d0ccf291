"""A forecast as a table, to be read at any age."""

from bisect import bisect_right
from itertools import accumulate

from aoii.policies.markov.decision import worth_of_delivery
from aoii.policies.markov.forecast import AGES, Forecast

_LAST_STEP = len(AGES) - 1


class Prospects:
    def __init__(self, forecast: Forecast) -> None:
        outlooks = list(forecast.outlooks())
        self.wrong = [0.0, *(outlook.wrong for outlook in outlooks)]
        self.aoii = [0.0, *(outlook.aoii for outlook in outlooks)]
        # Never falling, or a node that has lost its turn could lose it for good.
        self.worth = list(accumulate(map(worth_of_delivery, outlooks), max, initial=0.0))


def at_age(column: list[float], age: float) -> float:
    """Reads a column of `Prospects`, along a straight line between two of its ages."""
    if age <= 0:
        return column[0]
    step = bisect_right(AGES, age, 1, _LAST_STEP)
    start, before = AGES[step - 1], column[step - 1]
    return before + (column[step] - before) * (age - start) / (AGES[step] - start)
