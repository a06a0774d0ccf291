"""How the chance of leaving a state varies with the clock, and with the time spent in the state.

A shape counts, in each of its bins, the changes seen and the changes that were expected without
it. Their ratio is the scale. Its candidates differ in how widely they smooth the counts, how much
evidence they ask for, and whether the states share one scale.
"""

from functools import lru_cache

import numpy as np

from aoii.policies.markov.arrays import Flags, Floats, Ints
from aoii.policies.markov.mixture import Mixture
from aoii.policies.markov.stored import Stored, packed, storable, unpacked

_MEMORY_CHANGES = 2000
_PRIOR_CHANGES = np.array([0.5, 2.0, 8.0])[:, None, None, None]

_DWELL_BINS_PER_DOUBLING = 4
_DWELL_BINS = 64


class Shape:
    def __init__(self, states: int, bins: int, widths_bins: tuple[float, ...], wraps: bool) -> None:
        self._kernels = _kernels(bins, widths_bins, wraps)
        self.seen: Floats = np.zeros((states, bins))
        self.expected: Floats = np.zeros((states, bins))
        self.mixture = Mixture(1 + 2 * _PRIOR_CHANGES.size * len(widths_bins))
        self._fit()

    def bins(self, slots: Floats, dwell_slots: Floats) -> Ints:
        raise NotImplementedError

    def learn(self, states: Ints, bins: Ints, hazards: Floats, changed: Flags) -> Floats:
        """Takes pairs of samples, with a bin and a hazard for each of a few parts of each gap.

        Returns the hazards as this shape scaled them beforehand.
        """
        cells = states[:, None], bins
        self.mixture.score((self._candidates[:, *cells] * hazards).sum(axis=2), changed)
        scaled: Floats = self.scales[cells] * hazards
        seen, exposed = place_changes(scaled, changed)
        kept = np.exp(-changed.sum() / _MEMORY_CHANGES)
        self.seen *= kept
        self.expected *= kept
        np.add.at(self.seen, cells, seen)
        np.add.at(self.expected, cells, exposed * hazards)
        self.seen, self.expected = storable(self.seen), storable(self.expected)
        self._fit()
        return scaled

    def snapshot(self) -> Stored:
        return {
            "seen": packed(self.seen),
            "expected": packed(self.expected),
            "scores": self.mixture.snapshot(),
        }

    def restore(self, stored: Stored) -> None:
        self.seen = unpacked(stored["seen"], self.seen)
        self.expected = unpacked(stored["expected"], self.expected)
        self.mixture.restore(stored["scores"])
        self._fit()

    def _fit(self) -> None:
        # The level is the chain's business, so each state's counts are made to agree in total.
        level = (self.seen.sum(axis=1) + 1) / (self.expected.sum(axis=1) + 1)
        seen = self.seen @ self._kernels
        expected = (self.expected * level[:, None]) @ self._kernels
        shared = (seen.sum(axis=1, keepdims=True) + _PRIOR_CHANGES) / (
            expected.sum(axis=1, keepdims=True) + _PRIOR_CHANGES
        )
        own = (seen + _PRIOR_CHANGES) / (expected + _PRIOR_CHANGES)
        mostly_shared = (seen + 4 * _PRIOR_CHANGES) / (expected + 4 * _PRIOR_CHANGES / shared)
        size = self.seen.shape
        self._candidates = np.concatenate(
            [np.ones((1, *size)), own.reshape(-1, *size), mostly_shared.reshape(-1, *size)]
        )
        flattened = self._candidates.reshape(len(self._candidates), -1)
        self.scales: Floats = (self.mixture.weights @ flattened).reshape(size)


class Rhythm(Shape):
    """A shape that repeats. Its phase is learned, so slot 0 may fall at any time."""

    def __init__(
        self, states: int, period_slots: float, bins: int, widths_periods: tuple[float, ...]
    ) -> None:
        self._bins = min(bins, int(period_slots))
        self._bins_per_slot = self._bins / period_slots
        widths_bins = tuple(width * self._bins for width in widths_periods)
        super().__init__(states, self._bins, widths_bins, wraps=True)

    def bins(self, slots: Floats, dwell_slots: Floats) -> Ints:
        return (slots * self._bins_per_slot).astype(np.int64) % self._bins


class Dwell(Shape):
    """Falls with time for a bursty source, and rises for a periodic one."""

    def __init__(self, states: int) -> None:
        super().__init__(states, _DWELL_BINS, (1.0, 3.0), wraps=False)

    def bins(self, slots: Floats, dwell_slots: Floats) -> Ints:
        bins = (_DWELL_BINS_PER_DOUBLING * np.log2(1 + dwell_slots)).astype(np.int64)
        return np.minimum(bins, _DWELL_BINS - 1)


def shapes_for(states: int, slots_per_day: float | None) -> dict[str, Shape]:
    """In the order in which they explain the changes: each gets what the earlier ones left."""
    shapes: dict[str, Shape] = {}
    if slots_per_day is not None and slots_per_day >= 2:
        shapes["day"] = Rhythm(states, slots_per_day, 48, (0.5 / 24, 1.5 / 24))
    if slots_per_day is not None and 7 * slots_per_day >= 2:
        shapes["week"] = Rhythm(states, 7 * slots_per_day, 42, (8 / 168,))
    return shapes | {"dwell": Dwell(states)}


def place_changes(hazards: Floats, changed: Flags) -> tuple[Floats, Floats]:
    """For each part of each gap: the chance that the change came in it, and the share of it that
    passed before any change."""
    first = hazards * np.exp(hazards - hazards.cumsum(axis=1))
    seen = first * (changed / first.sum(axis=1))[:, None]
    return seen, np.maximum(1 - seen.cumsum(axis=1) + seen / 2, 0)


@lru_cache(maxsize=32)
def _kernels(bins: int, widths_bins: tuple[float, ...], wraps: bool) -> Floats:
    distances = np.abs(np.arange(bins)[:, None] - np.arange(bins))
    if wraps:
        distances = np.minimum(distances, bins - distances)
    return np.array([np.exp(-0.5 * (distances / width) ** 2) for width in widths_bins])
