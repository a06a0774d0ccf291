"""What a policy for the paper's source can tell a monitor, given its weights for r."""

from bisect import bisect_right
from functools import cached_property

import numpy as np

from aoii.model.candidates import AGES, Candidates, Floats
from aoii.policies.interface import Outlook

_AGES: list[float] = AGES.tolist()


class SymmetricView:
    def __init__(self, grid: Candidates, weights: Floats, success: float) -> None:
        self._grid = grid
        self._weights = weights
        self._success = success

    @classmethod
    def of_known(cls, states: int, r: float, success: float) -> "SymmetricView":
        return cls(Candidates(states, np.array([(states - 1) * r])), np.ones(1), success)

    def outlook(self, age: int) -> Outlook:
        wrong = self._weights @ self._grid.chance_changed(age)
        return Outlook(float(1 - wrong), max(_at(self._expected_aoii, age), 0))

    def index(self, age: int) -> float:
        return _at(self._index, age)

    def matrix(self) -> list[list[float]]:
        states = self._grid.states
        leaving = float(self._weights @ self._grid.change_chances)
        return [
            [1 - leaving if to == start else leaving / (states - 1) for to in range(states)]
            for start in range(states)
        ]

    @cached_property
    def _expected_aoii(self) -> list[float]:
        return list(self._grid.expected_aoii(self._weights).tolist())

    @cached_property
    def _index(self) -> list[float]:
        return list(self._grid.index(self._weights, self._success).tolist())


def _at(curve: list[float], age: int) -> float:
    """`np.interp` takes ten times as long, and this is asked for each node in each slot."""
    after = bisect_right(_AGES, max(age, 0))
    if after == len(_AGES):
        return curve[-1]
    along = (max(age, 0) - _AGES[after - 1]) / (_AGES[after] - _AGES[after - 1])
    return curve[after - 1] + along * (curve[after] - curve[after - 1])
