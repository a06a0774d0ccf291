"""The best k for each held state, given how long its stretches last.

Each stretch is a choice: sit it out and keep the held state, or pay for a report and hold another,
which may soon need a report of its own. Policy iteration solves that decision process. Its clock is
the source's changes, not slots: no choice of k alters how many there are, and the long calm spells
between them, which would swamp a mean over slots, drop out.
"""

from math import sqrt

import numpy as np

from aoii.policies.watching.stretches import Stretches
from aoii.policies.watching.summary import LEAST, MIDDLE

_CHOICES = np.array(LEAST[1:])
_BLIP_SLOTS = np.array(MIDDLE[1:-1])
# Keeps the values finite where a held state is all but never left.
_DISCOUNT = 0.99
_MOST_ITERATIONS = 8


def best_patience(stretches: Stretches, poll_cost: float, success: float) -> list[int]:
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
