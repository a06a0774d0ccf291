"""What the samples so far say about the source."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoii.policies.markov.arrays import Floats
from aoii.policies.markov.chain import Bridges, Chain, return_chances
from aoii.policies.markov.forecast import AGES, Forecast
from aoii.policies.markov.pace import Pace
from aoii.policies.markov.shapes import shapes_for
from aoii.policies.markov.stored import Stored, number, slot_number, whole

# The shapes are read at the middle of each of these equal parts of a gap.
_PARTS = (np.arange(4) + 0.5) / 4
_STEP_MIDDLES = (np.array(AGES[:-1]) + np.array(AGES[1:])) / 2

# Pairs are learned in batches, which grow with experience up to this size.
_MOST_PAIRS_PER_FIT = 64
_PAIRS_PER_FIT_SHARE = 1 / 16


class Sample(NamedTuple):
    slot: int
    state: int
    entered_slot: float
    """When the source came into this state, as near as the samples tell."""


class Source:
    def __init__(self, states: int, slots_per_day: float | None) -> None:
        self.chain = Chain(states)
        self.shapes = shapes_for(states, slots_per_day)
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
        """A change is news at once, unless the source is well known and has no moods."""
        batch = min(self.pairs * _PAIRS_PER_FIT_SHARE, _MOST_PAIRS_PER_FIT)
        changes_per_fit = min(self.changes * _PAIRS_PER_FIT_SHARE, batch) * self._steadiness
        has_news = self.changes - self.changes_learned > changes_per_fit
        if self.unlearned and (len(self.unlearned) > batch or has_news):
            self._learn()
            self._summarise()

    def forecast(self) -> Forecast:
        """For a monitor that holds the last sample."""
        assert self.last is not None
        self._forecast = self._forecast or self._work_out_forecast(self.last)
        return self._forecast

    def _work_out_forecast(self, sample: Sample) -> Forecast:
        slots = sample.slot + _STEP_MIDDLES
        dwell_slots = slots - sample.entered_slot
        scales = np.ones(len(slots))
        for shape in self.shapes.values():
            scales *= shape.scales[sample.state][shape.bins(slots, dwell_slots)]
        leaving = 1 - self.matrix[sample.state, sample.state] ** scales
        return Forecast(leaving.tolist(), float(self._returning[sample.state]))

    def snapshot(self) -> Stored:
        samples = [start for start, _ in self.unlearned] + ([self.last] if self.last else [])
        return {
            "chain": self.chain.snapshot(),
            "shapes": {name: shape.snapshot() for name, shape in self.shapes.items()},
            "pace": self.pace.snapshot(),
            "samples": {name: [getattr(each, name) for each in samples] for name in Sample._fields},
            "slots": self.slots,
            "pairs": self.pairs,
            "changes": self.changes,
            "changes_learned": self.changes_learned,
        }

    def restore(self, stored: Stored) -> None:
        self.chain.restore(stored["chain"])
        for name, shape in self.shapes.items():
            shape.restore(stored["shapes"][name])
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
        for shape in self.shapes.values():
            parts = shape.learn(before, shape.bins(slots, dwell_slots), parts, changed)

        mixing = 1 - self.matrix.diagonal() + self._returning
        weights = _information_shares(gap_slots, mixing[before])
        self.pace.learn(before, parts.sum(axis=1), changed, weights, self.chain.leaving)
        self.chain.add(bridges.transitions(after, weights))

    def _summarise(self) -> None:
        self._forecast = None
        self.matrix = self.chain.matrix(self.pace.scale(self.chain.leaving))
        """At the present pace, and at an average time."""
        self._returning = return_chances(self.matrix)
        self._steadiness = float(self.pace.mixture.weights[0])
        peaks = np.ones(len(self.matrix))
        for shape in self.shapes.values():
            peaks *= shape.scales.max(axis=1)
        self.most_leaving = float(1 - (self.matrix.diagonal() ** peaks).min())
        """The highest chance of a change in one slot, over all states and times."""


def _information_shares(gap_slots: Floats, mixing_per_slot: Floats) -> Floats:
    """Over a gap in which the source forgets its state, EM would only count its own guesses."""
    mixings = np.clip((gap_slots - 1) * mixing_per_slot, 1e-9, 100)
    return np.maximum(mixings / np.expm1(mixings), 1 / gap_slots)
