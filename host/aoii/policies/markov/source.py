"""What the samples so far say about the source: a transition matrix, and the scales on it.

The matrix is learned by online EM, from pairs of samples that may be any number of slots apart.
"""

from itertools import pairwise
from math import log
from typing import Any, NamedTuple

import numpy as np

from aoii.policies.markov.forecast import Forecast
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

# A fit is slow, so pairs are learned in batches too small a share of all to be missed.
_MOST_PAIRS_PER_FIT = 128
_PAIRS_PER_FIT_SHARE = 1 / 16
# Each state's counts fade over this many departures, which fix its rate within about 7%.
_MEMORY_MOVES = 200
# Chances stay clear of 0 and 1, where their logarithms are infinite.
_MOST_LEAVING = 0.999
_LEAST_LEAVING = 1e-12


class _Prior(NamedTuple):
    """What to believe of a source until its samples say otherwise."""

    stay_slots: float
    stay_moves: float
    """A stay is taken to last `stay_slots`, with the weight of so many departures."""
    likeness_moves: float
    """A state is taken to last as long as the others, with the weight of so many departures."""
    briefness_moves: float
    """After so many departures, a briefer state's prior is half way to its own stay, in logs."""
    next_slot_weight: float
    """The weight of two samples in neighbouring slots, such as a probe."""


# A stay of 80 slots is usual in recordings, and its weight keeps one early change from setting off
# a spree of polls. Two states are usually a contact or a detector, and one may be very brief.
_TWO_STATES = _Prior(80, stay_moves=2, likeness_moves=3, briefness_moves=0.1, next_slot_weight=1)
# More states are usually bins of a number. They last about equally long, and a change from one slot
# to the next is often only noise at an edge.
_BINS = _Prior(80, stay_moves=2, likeness_moves=12, briefness_moves=10, next_slot_weight=0.3)
# EM's counts depend on the prior, so a snapshot keeps its own. Those of version 0.1 name none.
_VERSION_0_1 = _Prior(10, stay_moves=1, likeness_moves=1, briefness_moves=0.5, next_slot_weight=1)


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
        self.changes = self.changes_learned = 0.0
        """Each change counts by how unlikely it was, since one that was expected is no news."""
        self._forecast: Forecast | None = None
        self._summarise()

    def add_sample(self, slot: int, state: int) -> None:
        """A sample that is no later than the last is ignored."""
        last, self._forecast = self.last, None
        if last is None:
            self.last = Sample(slot, state, slot)
        elif (gap_slots := slot - last.slot) > 0:
            changed = state != last.state
            entered_slot = (last.slot + 1 + slot) / 2 if changed else last.entered_slot
            self.last = Sample(slot, state, entered_slot)
            self.unlearned.append((last, self.last))
            self.slots += gap_slots
            self.pairs += 1
            if changed:
                weight = self.chain.prior.next_slot_weight if gap_slots == 1 else 1
                self.changes += weight * self._staying[last.state] ** gap_slots

    def learn_if_due(self) -> None:
        """Learns from a full batch, or at once from a change if the source is new or unsteady."""
        batch = min(self.pairs * _PAIRS_PER_FIT_SHARE, _MOST_PAIRS_PER_FIT)
        changes_per_fit = min(self.changes * _PAIRS_PER_FIT_SHARE, self._most_changes_per_fit)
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
        slot, state, entered_slot = sample
        log_staying: Any = log(self._staying[state])
        for profile in self.profiles.values():
            log_staying *= profile.scales[state].take(profile.bins_ahead(slot, entered_slot))
        return Forecast(np.exp(log_staying).tolist(), self._returning.item(state))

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
        self.changes = number(stored["changes"])
        self.changes_learned = number(stored["changes_learned"])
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
        parts = np.repeat(hazards[:, None] / len(_PARTS), len(_PARTS), axis=1)
        for profile in self.profiles.values():
            parts = profile.learn(
                before, profile.bins(slots, entered_slots[:, None]), parts, changed
            )

        mixing = 1 - self.matrix.diagonal() + self._returning
        weights = _information_shares(gap_slots, mixing[before])
        weights[gap_slots == 1] = self.chain.prior.next_slot_weight
        self.pace.learn(before, parts.sum(axis=1), changed, weights, self.chain.leaving)
        self.chain.add(bridges.transitions(after, weights))

    def _summarise(self) -> None:
        self._forecast = None
        self.matrix = self.chain.matrix(self.pace.scale(self.chain.leaving))
        """The transition matrix at the present pace, and at an average time."""
        self._staying: list[float] = self.matrix.diagonal().tolist()
        self._returning = return_chances(self.matrix)
        self._most_changes_per_fit = self.pace.half_memory_changes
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
        self.prior = _TWO_STATES if states == 2 else _BINS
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
        return {
            "moves": packed(self.moves),
            "slots_in": packed(self.slots_in),
            "prior": list(self.prior),
        }

    def restore(self, stored: Stored) -> None:
        self.prior = _Prior(
            *(number(each, 1e-3, 1e6) for each in stored.get("prior", _VERSION_0_1))
        )
        self.moves = unpacked(stored["moves"], self.moves)
        self.slots_in = unpacked(stored["slots_in"], self.slots_in)
        self._fit()

    def _fit(self) -> None:
        departures = self.moves.sum(axis=1)
        stay_slots, weight, likeness, briefness, _ = self.prior
        usual_stay = (self.slots_in.sum() + weight * stay_slots) / (departures.sum() + weight)
        # One brief stay must outweigh a usual one that is a thousand times as long, as for motion.
        own_stay = np.minimum((self.slots_in + 1e-9) / (departures + 1e-12), usual_stay)
        own_share = departures / (departures + briefness)
        prior_stay = usual_stay * (own_stay / usual_stay) ** own_share
        leaving = (departures + likeness) / (self.slots_in + likeness * prior_stay)
        self.leaving: Floats = np.clip(leaving, _LEAST_LEAVING, _MOST_LEAVING)

        # Ordered bins move to their neighbours, so all states share what is known of step sizes.
        states = np.arange(len(departures))
        steps = np.abs(states[:, None] - states)
        step_moves = np.bincount(steps.ravel(), self.moves.ravel())
        step_shares = (step_moves + 1 / len(states)) / np.bincount(steps.ravel())
        step_shares[0] = 0
        self._destinations = _rows_to_one(self.moves + _rows_to_one(step_shares[steps]))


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
