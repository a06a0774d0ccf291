"""How long the source stays away from each held state, and the patience k that suits that.

A stretch is a run of slots in which the held state is wrong. A blip is a stretch that ended before
it was reported. Each report has a summary of the stretches since the one before.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from aoii.model.candidates import Floats
from aoii.policies.snapshots import array
from aoii_protocol.watch import FIELD_BITS, MAX_CODE, least_count

# For each code, the least count that has it, and the middle of those that do.
LEAST = [least_count(code) for code in range(MAX_CODE + 1)]
MIDDLE = [(least + least_count(code + 1) - 1) / 2 for code, least in enumerate(LEAST)]

# A state's counts are halved on reaching this many stretches, so that they follow a change.
_MEMORY_STRETCHES = 512
# Halved counts are rounded to this, which keeps a snapshot short.
_GRAIN = 1 / 16
# A rare state borrows the hazard of all states, with the weight of this many stretches.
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

_CHOICES = np.array(LEAST[1:])
_BLIP_SLOTS = np.array(MIDDLE[1:-1])
# Keeps the values finite where a held state is all but never left.
_DISCOUNT = 0.99
# Policy iteration settles in a few rounds. The cap guards against ties that alternate.
_MOST_ITERATIONS = 8


class Summary(NamedTuple):
    """What happened between the first tries of the report before and of this one."""

    serial: int
    blips_code: int
    longest_blip_code: int
    other_blip_code: int
    cut_ended: int
    cut_length_code: int
    cut_moves_code: int
    tries: int

    @classmethod
    def unpack(cls, packed: int) -> "Summary":
        fields = []
        for bits in reversed(FIELD_BITS):
            packed, field = divmod(packed, 1 << bits)
            fields.append(field)
        return cls(*reversed(fields))

    def blips(self) -> list[tuple[int, float]]:
        """The blips, as pairs of a length's code and a count."""
        if not self.blips_code:
            return []
        others = MIDDLE[self.blips_code] - 1
        return [(self.longest_blip_code, 1.0), (self.other_blip_code, others)]


class Stretches:
    """Counts of the stretches from each held state, by the code of their length.

    Some are seen only up to a length that they then passed, so this is a survival analysis.
    """

    def __init__(self, states: int) -> None:
        self._table = np.zeros((states, _FIRST_SUCCESSOR + states))

    def add_holding(self, held: int, slots: int, summary: Summary) -> None:
        """Counts the blips that passed while `held` was held for `slots`."""
        row = self._table[held]
        row[_HELD_SLOTS] += slots
        for code, count in summary.blips():
            row[_ENDED.start + code] += count

    def add_cut(self, left: int, reported: int, summary: Summary) -> None:
        """Counts the stretch away from `left` that a report of `reported` cut short."""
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


def best_patience(stretches: Stretches, poll_cost: float, success: float) -> list[int]:
    """The best k for each held state.

    Each stretch is a choice: sit it out and keep the held state, or pay for a report and hold
    another, which may soon need a report of its own. Policy iteration solves that decision process.
    Its clock is the source's changes, not slots: no choice of k alters how many there are, and the
    long calm spells between them, which would swamp a mean over slots, drop out.
    """
    reported = stretches.survival()
    move_chance = stretches.move_chance()
    successors = stretches.successors()

    # For one stretch, by held state and choice of k: its cost, and the changes that it uses up.
    late_slots = 1 / sqrt(success) - 1
    cost = reported * (_CHOICES * ((_CHOICES - 1) / 2 + late_slots) + poll_cost / success)
    changes = reported * (1 + move_chance * (_CHOICES - 1))
    blips = -np.diff(reported)
    cost[:, 1:] += (blips * _BLIP_SLOTS * (_BLIP_SLOTS + 1) / 2).cumsum(axis=1)
    changes[:, 1:] += (blips * (2 + move_chance * (_BLIP_SLOTS - 1))).cumsum(axis=1)

    states = np.arange(len(reported))
    identity = np.eye(len(states))
    choice = np.zeros_like(states)
    for _ in range(_MOST_ITERATIONS):
        moves = identity + reported[states, choice, None] * (successors - identity)
        equations = identity - _DISCOUNT * moves
        # Values are relative to state 0's, whose place the cost per change takes.
        equations[:, 0] = changes[states, choice]
        values = np.linalg.solve(equations, cost[states, choice])
        cost_per_change, values[0] = values[0], 0
        loss_by_moving = _DISCOUNT * (successors @ values - values)
        totals = cost - cost_per_change * changes + reported * loss_by_moving[:, None]
        choice, previous = totals.argmin(axis=1), choice
        if np.array_equal(choice, previous):
            break
    patience_slots: list[int] = _CHOICES[choice].tolist()
    return patience_slots
