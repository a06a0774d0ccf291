"""How often the held state turns out wrong, against how often that was forecast.

A real source is no Markov chain. One that flickers at the edge of a bin looks lively from slot to
slot, and yet has seldom moved by the next poll. This corrects forecasts at the ages that matter.
"""

from math import exp

from aoii.policies.markov.stored import Stored, number

_MEMORY_CHANGES = 200
_PRIOR_CHANGES = 10


class Calibration:
    def __init__(self) -> None:
        self.seen = self.expected = 0.0

    @property
    def scale(self) -> float:
        """For the chance of leaving a state."""
        return (self.seen + _PRIOR_CHANGES) / (self.expected + _PRIOR_CHANGES)

    def learn(self, was_wrong: bool, chance_wrong: float) -> None:
        """`chance_wrong` is that of the forecast before it was scaled."""
        kept = exp(-(was_wrong + chance_wrong) / (2 * _MEMORY_CHANGES))
        self.seen = self.seen * kept + was_wrong
        self.expected = self.expected * kept + chance_wrong

    def snapshot(self) -> Stored:
        return {"seen": self.seen, "expected": self.expected}

    def restore(self, stored: Stored) -> None:
        self.seen, self.expected = number(stored["seen"]), number(stored["expected"])
