"""How long the source stays away from each held state.

Lengths are counted by their code in the summary. Some stretches are seen only up to a length that
they then passed, so the tables are those of a survival analysis.
"""

from typing import Any

import numpy as np

from aoii.model.candidates import Floats
from aoii.policies.watching.snapshots import array
from aoii.policies.watching.summary import LEAST, MIDDLE, Summary

# A state's counts are halved on reaching this many stretches, so that they follow a change.
_MEMORY_STRETCHES = 512
# Halved counts are rounded to this, which keeps a snapshot short.
_GRAIN = 1 / 16
# The weight, in stretches, of all states' hazard in that of one.
_POOLED_WEIGHT = 4.0
# The weight and the hazard of the prior for all states. Low, so that a new node reports at once.
_PRIOR_WEIGHT = 2.0
_PRIOR_HAZARD = 0.03

_CODES = len(LEAST)
# The columns of the table.
_ENDED = slice(0, _CODES)
_UNFINISHED = slice(_CODES, 2 * _CODES)
_HELD_SLOTS, _MOVES, _MOVE_CHANCES, _FIRST_SUCCESSOR = range(2 * _CODES, 2 * _CODES + 4)
_STORED_COLUMNS: dict[str, int | slice] = {
    "ended": _ENDED,
    "unfinished": _UNFINISHED,
    "held_slots": _HELD_SLOTS,
    "moves": _MOVES,
    "move_chances": _MOVE_CHANCES,
    "successors": slice(_FIRST_SUCCESSOR, None),
}


class Stretches:
    def __init__(self, states: int) -> None:
        self._table = np.zeros((states, _FIRST_SUCCESSOR + states))

    def add_holding(self, held: int, slots: int, summary: Summary) -> None:
        """The blips that passed while `held` was held for `slots`."""
        row = self._table[held]
        row[_HELD_SLOTS] += slots
        for code, count in summary.blips():
            row[_ENDED.start + code] += count

    def add_cut(self, left: int, reported: int, summary: Summary) -> None:
        """The stretch away from `left` that a report of `reported` cut short."""
        if not (code := summary.cut_length_code):
            return
        row = self._table[left]
        row[(_ENDED if summary.cut_ended else _UNFINISHED).start + code] += 1
        row[_MOVES] += MIDDLE[summary.cut_moves_code]
        row[_MOVE_CHANCES] += MIDDLE[code] - 1
        row[_FIRST_SUCCESSOR + reported] += 1

    def forget_old(self) -> None:
        full = self.counts() >= _MEMORY_STRETCHES
        self._table[full] = np.round(self._table[full] / 2 / _GRAIN) * _GRAIN

    def counts(self) -> Floats:
        counts: Floats = self._table[:, : _UNFINISHED.stop].sum(axis=1)
        return counts

    def survival(self) -> Floats:
        """For each held state and each code from 1, the chance that a stretch gets that long."""
        ended, unfinished = self._table[:, _ENDED], self._table[:, _UNFINISHED]
        at_risk = (ended + unfinished)[:, ::-1].cumsum(axis=1)[:, ::-1] - unfinished
        ended, at_risk = ended[:, 1:-1], at_risk[:, 1:-1]
        pooled = (ended.sum(axis=0) + _PRIOR_WEIGHT * _PRIOR_HAZARD) / (
            at_risk.sum(axis=0) + _PRIOR_WEIGHT
        )
        hazard = (ended + _POOLED_WEIGHT * pooled) / (at_risk + _POOLED_WEIGHT)
        return np.hstack([np.ones((len(hazard), 1)), (1 - hazard).cumprod(axis=1)])

    def move_chance(self) -> float:
        """The chance a slot that a stretch goes from one wrong state to another."""
        moves, chances = self._table[:, [_MOVES, _MOVE_CHANCES]].sum(axis=0)
        return min(float(moves / (chances + 1)), 1.0)

    def successors(self) -> Floats:
        """For each held state, the chance that a report brings each state."""
        seen = self._table[:, _FIRST_SUCCESSOR:]
        popularity = seen.sum(axis=0) + 1 / len(seen)
        weights = seen + popularity / popularity.sum()
        chances: Floats = weights / weights.sum(axis=1, keepdims=True)
        return chances

    def slots_per_stretch(self, held: int) -> float:
        return float((self._table[held, _HELD_SLOTS] + 1) / (self.counts()[held] + 0.5))

    def snapshot(self) -> dict[str, Any]:
        return {name: self._table[:, place].tolist() for name, place in _STORED_COLUMNS.items()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, place in _STORED_COLUMNS.items():
            self._table[:, place] = array(snapshot[name], self._table[:, place])
