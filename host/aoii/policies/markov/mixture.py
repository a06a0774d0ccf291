"""Weights for rival predictions of whether the source will have changed."""

import numpy as np

from aoii.policies.markov.arrays import Flags, Floats
from aoii.policies.markov.stored import packed, storable, unpacked

# No candidate falls further behind the best, so each can come back when the source changes.
_MOST_LOG_ODDS = 8.0


class Mixture:
    """Candidate 0 is "no effect". It starts with as much weight as all the others together."""

    def __init__(self, candidates: int) -> None:
        self.scores: Floats = np.zeros(candidates)

    @property
    def weights(self) -> Floats:
        weights = np.exp(self.scores)
        weights[0] *= len(weights) - 1
        shares: Floats = weights / weights.sum()
        return shares

    def score(self, hazards: Floats, changed: Flags) -> None:
        """`hazards` has, for each candidate and pair, −log of the chance it gave to no change."""
        log_chances = np.where(changed, np.log(-np.expm1(-hazards)), -hazards)
        scores = self.scores + log_chances.sum(axis=1)
        self.scores = storable(np.maximum(scores - scores.max(), -_MOST_LOG_ODDS))

    def snapshot(self) -> str:
        return packed(self.scores)

    def restore(self, stored: str) -> None:
        self.scores = unpacked(stored, self.scores, least=-100, most=0)
