"""Expected AoII at each age of a held state.

The source is either in the held state or away from it, so the work does not grow with the number
of states. That is exact for two states and for the paper's source. For any other chain it has the
right chance of leaving and the right mean time away.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoii.model.parameters import MAX_SLOTS


def _ages() -> tuple[int, ...]:
    ages = [0]
    while (age := ages[-1]) < MAX_SLOTS:
        ages.append(age + max(1, age // 12 if age < 10_000 else age // 2))
    return tuple(ages)


AGES = _ages()
"""Every age at first, then ever longer steps."""


class AtAge(NamedTuple):
    age: int
    wrong: float
    """The chance that the held state is wrong."""
    aoii: float
    staleness: float
    """How much less `aoii` would be had the state been confirmed later, summed over the slots since
    the delivery. Times the chance of an answer, it is the Whittle index."""


class Forecast(NamedTuple):
    leaving: list[float]
    """The chance per slot of leaving the held state, in each step between two `AGES`."""
    returning: float
    """The chance per slot of coming back to it."""

    def scaled(self, scale: float) -> "Forecast":
        return Forecast(np.minimum(np.multiply(self.leaving, scale), 1).tolist(), self.returning)

    def chance_wrong(self, age: int) -> float:
        wrong = 0.0
        for (start, end), leaving in zip(pairwise(AGES), self.leaving, strict=True):
            if start >= age:
                break
            mixing = leaving + self.returning
            wrong += (leaving / mixing - wrong) * (1 - (1 - mixing) ** (min(end, age) - start))
        return wrong

    def outlooks(self) -> Iterator[AtAge]:
        """One for each of `AGES` after 0. Exact in steps of one slot, and close in longer ones."""
        returning = self.returning
        # `excess_wrong` is to `wrong` what `staleness` is to `aoii`.
        wrong = aoii = excess_wrong = staleness = 0.0
        for (start, age), leaving in zip(pairwise(AGES), self.leaving, strict=True):
            slots = age - start
            mixing = leaving + returning
            mixed, returned = 1 - (1 - mixing) ** slots, 1 - (1 - returning) ** slots
            # Each figure relaxes towards a level set by the mean of those before it. The mean of a
            # straight line over the step's slots lies this far along it.
            along = (slots + 1) / (2 * slots)

            rise = (leaving / mixing - wrong) * mixed
            mean_wrong, wrong = wrong + along * rise, wrong + rise
            rise = (mean_wrong / returning - aoii) * returned
            mean_aoii, aoii = aoii + along * rise, aoii + rise
            rise = (mean_wrong / mixing - excess_wrong) * mixed
            mean_excess, excess_wrong = excess_wrong + along * rise, excess_wrong + rise
            staleness += ((mean_excess - mean_wrong + mean_aoii) / returning - staleness) * returned
            yield AtAge(age, wrong, aoii, staleness)
