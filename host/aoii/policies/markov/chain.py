"""The transition matrix, learned by online EM from pairs of samples any number of slots apart."""

import numpy as np

from aoii.policies.markov.arrays import Floats, Ints
from aoii.policies.markov.stored import Stored, packed, storable, unpacked

# Each state's counts fade over this many departures from it.
_MEMORY_MOVES = 200
# Before any evidence, the source is taken to have moved once in this many slots.
_PRIOR_STAY_SLOTS = 10
# A state is taken to be like the others, with the weight of this many departures.
_LIKENESS_MOVES = 1.0
# After this many departures, a briefer state's prior is half way to its own stay, on a log scale.
_BRIEFNESS_MOVES = 0.5
_MOST_LEAVING = 0.999
_LEAST_LEAVING = 1e-12


class Chain:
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
