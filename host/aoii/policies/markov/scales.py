"""What scales the chance of leaving a state: the clock, the time in the state, and the recent pace.

Each scale is a mixture of candidates, one of which is "no effect", weighted by how well each has
predicted. So an effect counts only where the data supports it.
"""

from functools import lru_cache

import numpy as np

from aoii.policies.markov.forecast import AGES
from aoii.policies.snapshots import Flags, Floats, Ints, Stored, packed, storable, unpacked

_STEP_MIDDLES = (np.array(AGES[:-1]) + np.array(AGES[1:])) / 2
# No candidate falls further behind the best, so each can come back when the source changes.
_MOST_LOG_ODDS = 8.0
# The prior odds against an effect. Most sources follow the day, and most runs of changes are luck.
_DAY_DOUBT = 0.4
_PACE_DOUBT = 3
# A profile shares its changes among some fifty bins, so it needs a long memory.
_MEMORY_CHANGES = 2000
# How many changes a bin must see to move half way from its prior. The mixture chooses among them.
_PRIOR_CHANGES = np.array([0.5, 2.0, 8.0])[:, None, None, None]
# Bins 19% apart can tell a regular stay, and reach 65,000 slots.
_DWELL_BINS_PER_DOUBLING = 4
_DWELL_BINS = 64
# Real changes come in bursts, so until the counts say otherwise, the chance of leaving is taken to
# fall as this power of the time spent in the state. It is flat over the first three slots, which
# polls cannot tell apart, and is 1 at 30 slots until there are counts to level it by.
_BURSTINESS = 0.3
_DWELL_PRIOR = (
    33 / (3 + np.exp2(np.arange(_DWELL_BINS) / _DWELL_BINS_PER_DOUBLING))
) ** _BURSTINESS
# The candidates for the pace follow one burst, a busy spell, and a lasting change.
_MEMORIES_CHANGES = np.array([2.0, 8.0, 32.0])
_HALF_MEMORIES_CHANGES = np.array([128, *_MEMORIES_CHANGES]) / 2


class Mixture:
    """Weights for rival predictions of whether the source will have changed.

    Candidate 0 is "no effect". It starts with `doubt` times the weight of all the others together.
    """

    def __init__(self, candidates: int, doubt: float) -> None:
        self._doubt = doubt
        self.scores: Floats = np.zeros(candidates)

    @property
    def weights(self) -> Floats:
        weights = np.exp(self.scores)
        weights[0] *= self._doubt * (len(weights) - 1)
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


class Profile:
    """A scale for each state and each bin of time.

    It counts, in each bin, the changes seen and the changes that were expected without it. Their
    ratio is the scale. Its candidates differ in how widely they smooth the counts, how much
    evidence they ask for, and whether the states share one scale.
    """

    def __init__(
        self, states: int, bins: int, widths_bins: tuple[float, ...], wraps: bool, doubt: float
    ) -> None:
        self._kernels = _kernels(bins, widths_bins, wraps)
        self.seen: Floats = np.zeros((states, bins))
        self.expected: Floats = np.zeros((states, bins))
        self.mixture = Mixture(1 + 2 * _PRIOR_CHANGES.size * len(widths_bins), doubt)
        self._fit()

    def bins(self, slots: Floats, entered_slots: Floats | float) -> Ints:
        """The bin of each of `slots`, for a source that came into its state in `entered_slots`."""
        raise NotImplementedError

    def bins_ahead(self, slot: int, entered_slot: float) -> Ints:
        """The bin of each step of a forecast that is made in `slot`."""
        return self.bins(slot + _STEP_MIDDLES, entered_slot)

    def learn(self, states: Ints, bins: Ints, hazards: Floats, changed: Flags) -> Floats:
        """Takes pairs of samples, with a bin and a hazard for each of a few parts of each gap.

        Returns the hazards as this profile scaled them beforehand.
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

    def _prior(self) -> Floats | float:
        """The scale of each bin before it has any counts."""
        return 1.0

    def _fit(self) -> None:
        # The level is the chain's business, so each state's counts are made to agree in total.
        level = (self.seen.sum(axis=1) + 1) / (self.expected.sum(axis=1) + 1)
        seen = self.seen @ self._kernels
        expected = (self.expected * level[:, None]) @ self._kernels
        prior_seen = _PRIOR_CHANGES * self._prior()
        shared = (seen.sum(axis=1, keepdims=True) + prior_seen) / (
            expected.sum(axis=1, keepdims=True) + _PRIOR_CHANGES
        )
        own = (seen + prior_seen) / (expected + _PRIOR_CHANGES)
        mostly_shared = (seen + 4 * _PRIOR_CHANGES) / (expected + 4 * _PRIOR_CHANGES / shared)
        size = self.seen.shape
        self._candidates = np.concatenate(
            [np.ones((1, *size)), own.reshape(-1, *size), mostly_shared.reshape(-1, *size)]
        )
        flattened = self._candidates.reshape(len(self._candidates), -1)
        self.scales: Floats = (self.mixture.weights @ flattened).reshape(size)


class Periodic(Profile):
    """A profile over a day or a week. Its phase is learned, so slot 0 may fall at any time."""

    def __init__(
        self,
        states: int,
        period_slots: float,
        bins: int,
        widths_periods: tuple[float, ...],
        doubt: float,
    ) -> None:
        self._bins = min(bins, int(period_slots))
        self._bins_per_slot = self._bins / period_slots
        widths_bins = tuple(width * self._bins for width in widths_periods)
        super().__init__(states, self._bins, widths_bins, wraps=True, doubt=doubt)

    def bins(self, slots: Floats, entered_slots: Floats | float) -> Ints:
        return (slots * self._bins_per_slot).astype(np.int64) % self._bins


class Dwell(Profile):
    """A profile over the time spent in a state. It falls for a bursty source."""

    def __init__(self, states: int) -> None:
        super().__init__(states, _DWELL_BINS, (1.0, 3.0), wraps=False, doubt=1)

    def bins(self, slots: Floats, entered_slots: Floats | float) -> Ints:
        return _dwell_bins(slots - entered_slots)

    def bins_ahead(self, slot: int, entered_slot: float) -> Ints:
        return _dwell_bins_ahead(slot - entered_slot)

    def _prior(self) -> Floats:
        expected = self.expected.sum(axis=0)
        prior: Floats = _DWELL_PRIOR * (expected.sum() + 1) / (expected @ _DWELL_PRIOR + 1)
        return prior


def profiles_for(states: int, slots_per_day: float | None) -> dict[str, Profile]:
    """The profiles, in order: each explains what the earlier ones left of the changes."""
    profiles: dict[str, Profile] = {}
    if slots_per_day is not None and slots_per_day >= 2:
        profiles["day"] = Periodic(states, slots_per_day, 48, (0.5 / 24, 1.5 / 24), _DAY_DOUBT)
    if slots_per_day is not None and 7 * slots_per_day >= 2:
        profiles["week"] = Periodic(states, 7 * slots_per_day, 42, (8 / 168,), doubt=1)
    return profiles | {"dwell": Dwell(states)}


def place_changes(hazards: Floats, changed: Flags) -> tuple[Floats, Floats]:
    """For each part of each gap: the chance that the change came in it, and the share of it that
    passed before any change."""
    first = hazards * np.exp(hazards - hazards.cumsum(axis=1))
    seen = first * (changed / first.sum(axis=1))[:, None]
    return seen, np.maximum(1 - seen.cumsum(axis=1) + seen / 2, 0)


def _dwell_bins(dwell_slots: Floats) -> Ints:
    bins = (_DWELL_BINS_PER_DOUBLING * np.log2(1 + dwell_slots)).astype(np.int64)
    return np.minimum(bins, _DWELL_BINS - 1)


@lru_cache(maxsize=256)
def _dwell_bins_ahead(dwell_slots: float) -> Ints:
    return _dwell_bins(dwell_slots + _STEP_MIDDLES)


@lru_cache(maxsize=32)
def _kernels(bins: int, widths_bins: tuple[float, ...], wraps: bool) -> Floats:
    distances = np.abs(np.arange(bins)[:, None] - np.arange(bins))
    if wraps:
        distances = np.minimum(distances, bins - distances)
    return np.array([np.exp(-0.5 * (distances / width) ** 2) for width in widths_bins])


class Pace:
    """How much faster or slower than usual the source has been changing of late."""

    def __init__(self, states: int) -> None:
        self.seen: Floats = np.zeros(len(_MEMORIES_CHANGES))
        # Slots, not expected changes, so that they stay true as the chain's rates move.
        self.slots_in: Floats = np.zeros((len(_MEMORIES_CHANGES), states))
        self.mixture = Mixture(1 + len(_MEMORIES_CHANGES), _PACE_DOUBT)

    @property
    def half_memory_changes(self) -> float:
        """Half the changes that the pace looks back over. With no pace to follow, it is many."""
        return float(self.mixture.weights @ _HALF_MEMORIES_CHANGES)

    def scale(self, leaving: Floats) -> float:
        """The pace, relative to a chain with these chances of leaving each state."""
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
        recent = (self.seen + 1) / (self.slots_in @ leaving + 1)
        return np.concatenate([[1.0], recent])


def _share_before_change(hazards: Floats) -> Floats:
    hazards = np.clip(hazards, 1e-3, 100)
    return 1 / hazards - 1 / np.expm1(hazards)
