"""How much faster or slower than usual the source has been changing of late."""

import numpy as np

from aoii.policies.markov.arrays import Flags, Floats, Ints
from aoii.policies.markov.mixture import Mixture
from aoii.policies.markov.stored import Stored, packed, storable, unpacked

_MEMORIES_CHANGES = np.array([2.0, 8.0, 32.0])
_PRIOR_CHANGES = 1.0


class Pace:
    def __init__(self, states: int) -> None:
        self.seen: Floats = np.zeros(len(_MEMORIES_CHANGES))
        # Slots, not expected changes, so that they stay true as the chain's rates move.
        self.slots_in: Floats = np.zeros((len(_MEMORIES_CHANGES), states))
        self.mixture = Mixture(1 + len(_MEMORIES_CHANGES))

    def scale(self, leaving: Floats) -> float:
        """Relative to a chain with these chances of leaving each state."""
        return float(self.mixture.weights @ self._candidates(leaving))

    def learn(
        self, states: Ints, hazards: Floats, changed: Flags, weights: Floats, leaving: Floats
    ) -> None:
        """Takes pairs of samples, each with the hazard that the present pace gave it."""
        unpaced = hazards / self.scale(leaving)
        self.mixture.score(self._candidates(leaving)[:, None] * unpaced, changed)
        # Where there was a change, only the time before it counts.
        exposed = weights * np.where(changed, _share_before_change(hazards), 1)
        seen = weights @ changed
        kept = np.exp(-(seen + exposed @ hazards) / (2 * _MEMORIES_CHANGES))
        slots_in = np.bincount(states, exposed * unpaced, len(leaving)) / leaving
        self.seen = storable(self.seen * kept + seen)
        self.slots_in = storable(self.slots_in * kept[:, None] + slots_in)

    def snapshot(self) -> Stored:
        return {
            "seen": packed(self.seen),
            "slots_in": packed(self.slots_in),
            "scores": self.mixture.snapshot(),
        }

    def restore(self, stored: Stored) -> None:
        self.seen = unpacked(stored["seen"], self.seen)
        self.slots_in = unpacked(stored["slots_in"], self.slots_in)
        self.mixture.restore(stored["scores"])

    def _candidates(self, leaving: Floats) -> Floats:
        recent = (self.seen + _PRIOR_CHANGES) / (self.slots_in @ leaving + _PRIOR_CHANGES)
        return np.concatenate([[1.0], recent])


def _share_before_change(hazards: Floats) -> Floats:
    hazards = np.clip(hazards, 1e-3, 100)
    return 1 / hazards - 1 / np.expm1(hazards)
