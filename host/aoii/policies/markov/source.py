"""What the samples so far say about the source: a transition matrix, and the scales on it.

The matrix is learned by online EM, from pairs of samples that may be any number of slots apart.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoii.policies.markov.forecast import AGES, Forecast
from aoii.policies.markov.scales import Pace, profiles_for
from aoii.policies.snapshots import (
    Floats,
    Ints,
    Stored,
    number,
    packed,
    slot_number,
    storable,
    unpacked,
    whole,
)

# The profiles are read at the middle of each of these equal parts of a gap.
_PARTS = (np.arange(4) + 0.5) / 4
_STEP_MIDDLES = (np.array(AGES[:-1]) + np.array(AGES[1:])) / 2

# A fit is slow, so pairs are learned in batches too small a share of all to be missed.
_MOST_PAIRS_PER_FIT = 64
_PAIRS_PER_FIT_SHARE = 1 / 16
# Each state's counts fade over this many departures, which fix its rate within about 7%.
_MEMORY_MOVES = 200
# Before any evidence, the source is taken to have moved once in this many slots.
_PRIOR_STAY_SLOTS = 10
# A state is taken to be like the others, with the weight of this many departures.
_LIKENESS_MOVES = 1.0
# After this many departures, a briefer state's prior is half way to its own stay, on a log scale.
_BRIEFNESS_MOVES = 0.5
# Chances stay clear of 0 and 1, where their logarithms are infinite.
_MOST_LEAVING = 0.999
_LEAST_LEAVING = 1e-12


class Sample(NamedTuple):
    slot: int
    state: int
    entered_slot: float
    """When the source came into this state, as near as the samples tell."""


class Source:
    """Gathers samples, learns from them in batches, and forecasts from the last."""

    def __init__(self, states: int, slots_per_day: float | None) -> None:
        self.chain = Chain(states)
        self.profiles = profiles_for(states, slots_per_day)
        self.pace = Pace(states)
        self.last: Sample | None = None
        self.unlearned: list[tuple[Sample, Sample]] = []
        self.slots = 0
        self.pairs = 0
        self.changes = 0
        self.changes_learned = 0
        self._forecast: Forecast | None = None
        self._summarise()

    def add_sample(self, slot: int, state: int) -> None:
        """A sample that is no later than the last is ignored."""
        last, self._forecast = self.last, None
        if last is None:
            self.last = Sample(slot, state, slot)
        elif slot > last.slot:
            changed = state != last.state
            entered_slot = (last.slot + 1 + slot) / 2 if changed else last.entered_slot
            self.last = Sample(slot, state, entered_slot)
            self.unlearned.append((last, self.last))
            self.slots += slot - last.slot
            self.pairs += 1
            self.changes += changed

    def learn_if_due(self) -> None:
        """Learns from a full batch, or at once from a change if the source is new or unsteady."""
        batch = min(self.pairs * _PAIRS_PER_FIT_SHARE, _MOST_PAIRS_PER_FIT)
        changes_per_fit = min(self.changes * _PAIRS_PER_FIT_SHARE, batch) * self._steadiness
        has_news = self.changes - self.changes_learned > changes_per_fit
        if self.unlearned and (len(self.unlearned) > batch or has_news):
            self._learn()
            self._summarise()

    def forecast(self) -> Forecast:
        """The forecast for a monitor that holds the last sample."""
        assert self.last is not None
        self._forecast = self._forecast or self._work_out_forecast(self.last)
        return self._forecast

    def _work_out_forecast(self, sample: Sample) -> Forecast:
        slots = sample.slot + _STEP_MIDDLES
        dwell_slots = slots - sample.entered_slot
        scales = np.ones(len(slots))
        for profile in self.profiles.values():
            scales *= profile.scales[sample.state][profile.bins(slots, dwell_slots)]
        leaving = 1 - self.matrix[sample.state, sample.state] ** scales
        return Forecast(leaving.tolist(), float(self._returning[sample.state]))

    def snapshot(self) -> Stored:
        samples = [start for start, _ in self.unlearned] + ([self.last] if self.last else [])
        return {
            "chain": self.chain.snapshot(),
            "shapes": {name: profile.snapshot() for name, profile in self.profiles.items()},
            "pace": self.pace.snapshot(),
            "samples": {name: [getattr(each, name) for each in samples] for name in Sample._fields},
            "slots": self.slots,
            "pairs": self.pairs,
            "changes": self.changes,
            "changes_learned": self.changes_learned,
        }

    def restore(self, stored: Stored) -> None:
        self.chain.restore(stored["chain"])
        for name, profile in self.profiles.items():
            profile.restore(stored["shapes"][name])
        self.pace.restore(stored["pace"])
        columns = (stored["samples"][name] for name in Sample._fields)
        samples = [
            Sample(
                slot_number(slot),
                whole(state, most=len(self.matrix) - 1),
                number(entered, -1e38, slot),
            )
            for slot, state, entered in zip(*columns, strict=True)
        ]
        self.last = samples[-1] if samples else None
        self.unlearned = list(pairwise(samples))
        if any(start.slot >= end.slot for start, end in self.unlearned):
            raise ValueError("its samples are out of order")
        self.slots = whole(stored["slots"])
        self.pairs = whole(stored["pairs"])
        self.changes = whole(stored["changes"])
        self.changes_learned = whole(stored["changes_learned"])
        self._summarise()

    def _learn(self) -> None:
        starts, ends = zip(*self.unlearned, strict=True)
        start_slots, before, entered_slots = map(np.array, zip(*starts, strict=True))
        end_slots, after, _ = map(np.array, zip(*ends, strict=True))
        self.unlearned = []
        self.changes_learned = self.changes
        gap_slots, changed = end_slots - start_slots, before != after

        bridges = Bridges(self.matrix, before, gap_slots)
        hazards = -np.log(bridges.reached[np.arange(len(before)), before].clip(1e-12, 1 - 1e-12))
        slots = start_slots[:, None] + gap_slots[:, None] * _PARTS
        dwell_slots = slots - entered_slots[:, None]
        parts = np.repeat(hazards[:, None] / len(_PARTS), len(_PARTS), axis=1)
        for profile in self.profiles.values():
            parts = profile.learn(before, profile.bins(slots, dwell_slots), parts, changed)

        mixing = 1 - self.matrix.diagonal() + self._returning
        weights = _information_shares(gap_slots, mixing[before])
        self.pace.learn(before, parts.sum(axis=1), changed, weights, self.chain.leaving)
        self.chain.add(bridges.transitions(after, weights))

    def _summarise(self) -> None:
        self._forecast = None
        self.matrix = self.chain.matrix(self.pace.scale(self.chain.leaving))
        """The transition matrix at the present pace, and at an average time."""
        self._returning = return_chances(self.matrix)
        self._steadiness = float(self.pace.mixture.weights[0])
        peaks = np.ones(len(self.matrix))
        for profile in self.profiles.values():
            peaks *= profile.scales.max(axis=1)
        self.most_leaving = float(1 - (self.matrix.diagonal() ** peaks).min())
        """The highest chance of a change in one slot, over all states and times."""


def _information_shares(gap_slots: Floats, mixing_per_slot: Floats) -> Floats:
    """The weight of each pair. Over a gap so long that the source mixes, EM only counts guesses."""
    mixings = np.clip((gap_slots - 1) * mixing_per_slot, 1e-9, 100)
    return np.maximum(mixings / np.expm1(mixings), 1 / gap_slots)


class Chain:
    """Fading counts of moves and stays, and the transition matrix that they give."""

    def __init__(self, states: int) -> None:
        self.moves: Floats = np.zeros((states, states))
        self.slots_in: Floats = np.zeros(states)
        self._fit()

    def add(self, transitions: Floats) -> None:
        """Takes in counts of one-slot transitions, staying put included."""
        slots_in = transitions.sum(axis=1)
        moves = transitions - np.diag(transitions.diagonal())
        # Moves that failed to come age the counts too, or a source that stops would be missed.
        kept = np.exp(-(moves.sum(axis=1) + slots_in * self.leaving) / (2 * _MEMORY_MOVES))
        self.moves = storable(self.moves * kept[:, None] + moves)
        self.slots_in = storable(self.slots_in * kept + slots_in)
        self._fit()

    def matrix(self, pace: float = 1.0) -> Floats:
        """The matrix of a source that runs `pace` times as fast. No entry is 0."""
        leaving = np.minimum(-np.expm1(pace * np.log1p(-self.leaving)), _MOST_LEAVING)
        matrix: Floats = self._destinations * leaving[:, None] + np.diag(1 - leaving)
        return matrix

    def snapshot(self) -> Stored:
        return {"moves": packed(self.moves), "slots_in": packed(self.slots_in)}

    def restore(self, stored: Stored) -> None:
        self.moves = unpacked(stored["moves"], self.moves)
        self.slots_in = unpacked(stored["slots_in"], self.slots_in)
        self._fit()

    def _fit(self) -> None:
        departures = self.moves.sum(axis=1)
        usual_stay = (self.slots_in.sum() + _PRIOR_STAY_SLOTS) / (departures.sum() + 1)
        # One brief stay must outweigh a usual one that is a thousand times as long, as for motion.
        own_stay = np.minimum((self.slots_in + 1e-9) / (departures + 1e-12), usual_stay)
        own_share = departures / (departures + _BRIEFNESS_MOVES)
        prior_stay = usual_stay * (own_stay / usual_stay) ** own_share
        leaving = (departures + _LIKENESS_MOVES) / (self.slots_in + _LIKENESS_MOVES * prior_stay)
        self.leaving: Floats = np.clip(leaving, _LEAST_LEAVING, _MOST_LEAVING)

        # Ordered bins move to their neighbours, so all states share what is known of step sizes.
        states = np.arange(len(departures))
        steps = np.abs(states[:, None] - states)
        step_moves = np.bincount(steps.ravel(), self.moves.ravel())
        step_shares = (step_moves + 1 / len(states)) / np.bincount(steps.ravel())
        step_shares[0] = 0
        self._destinations = _rows_to_one(
            self.moves + _LIKENESS_MOVES * _rows_to_one(step_shares[steps])
        )


class Bridges:
    """The paths that a chain may have taken from each `before`, over gaps of `gap_slots`.

    The matrix is squared once for each bit of the longest gap, so any gap is cheap.
    """

    def __init__(self, matrix: Floats, before: Ints, gap_slots: Ints) -> None:
        self._matrix = matrix
        self._stages = []
        power, reached = matrix, np.eye(len(matrix))[before]
        for bit in range(int(gap_slots.max()).bit_length()):
            takes = (gap_slots[:, None] >> bit) & 1 == 1
            self._stages.append((power, reached, takes))
            reached = np.where(takes, reached @ power, reached)
            power = power @ power
        self.reached: Floats = reached
        """For each gap, the chance of each state at its end."""

    def transitions(self, after: Ints, weights: Floats) -> Floats:
        """Expected one-slot transitions, given how each gap ended.

        They are the matrix times the gradient of the log-likelihood, which is taken backwards
        through the squarings.
        """
        ends = np.arange(len(after)), after
        onward = np.zeros_like(self.reached)
        onward[ends] = weights / self.reached[ends]
        gradient = np.zeros_like(self._matrix)
        for power, reached, takes in reversed(self._stages):
            gradient = gradient @ power.T + power.T @ gradient + reached.T @ (onward * takes)
            onward = np.where(takes, onward @ power.T, onward)
        return self._matrix * gradient


def return_chances(matrix: Floats) -> Floats:
    """For each state, one over the mean number of slots that the source spends away from it."""
    leaving = 1 - matrix.diagonal()
    # Solved for the moves alone, since the matrix of a slow source is too near the identity.
    moves = (matrix - np.diag(matrix.diagonal())) / leaving[:, None]
    arrivals = np.linalg.solve(np.eye(len(matrix)) - moves.T + 1, np.ones(len(matrix)))
    arrivals = np.maximum(arrivals, _LEAST_LEAVING)
    slots_in = arrivals / leaving
    slots_away = (1 - np.eye(len(matrix))) @ slots_in
    chances: Floats = np.clip(arrivals / slots_away, _LEAST_LEAVING, _MOST_LEAVING)
    return chances


def _rows_to_one(table: Floats) -> Floats:
    shares: Floats = table / table.sum(axis=1, keepdims=True)
    return shares
