"""What each mode would cost a slot, from the evidence of either.

Both kinds of evidence are brought to one form, pairs of samples some slots apart, so that a change
of mode does not itself change the verdict. Replies give such pairs. Reports give the pairs that
polls would have seen. They weigh a grid of symmetric sources, for which both costs are known.
"""

from functools import lru_cache
from math import exp, log
from typing import Any, NamedTuple

import numpy as np

from aoii.model.candidates import CHANGE_CHANCES, Floats, least_cost
from aoii.model.watching import price_of_poll, watching_averages
from aoii.policies.watching.snapshots import array

_MEMORY_SLOTS = 20_000
# Snapshots hold a value for each of these, so a new grid needs a new format.
_GRID = slice(None, None, 4)
_CHANCES = CHANGE_CHANCES[_GRID]
# Jeffreys' prior for the chance of a change in one slot.
_LOG_PRIOR = np.log(np.gradient(_CHANCES) / np.sqrt(_CHANCES * (1 - _CHANCES)))


class Costs(NamedTuple):
    """Per slot, with sensing."""

    polling: float
    watching: float


class Comparison:
    def __init__(
        self, states: int, poll_cost: float, sample_cost: float, heartbeat_slots: int
    ) -> None:
        self._setting = (states, poll_cost, sample_cost, heartbeat_slots)
        self._states = states
        self._log_likelihood = np.zeros_like(_CHANCES)

    def forget(self, slots: int) -> None:
        self._log_likelihood *= exp(-slots / _MEMORY_SLOTS)

    def add_pairs(self, gap_slots: int, pairs: float, differing: float) -> None:
        log_same, log_differs = _log_chances(self._states, gap_slots)
        self._log_likelihood += differing * log_differs + (pairs - differing) * log_same

    def costs(self, success: float) -> Costs:
        log_posterior = _LOG_PRIOR + self._log_likelihood
        weights = np.exp(np.maximum(log_posterior - log_posterior.max(), -100))
        # Rounded to steps of 5%, so that tables for it are found in the cache.
        success = exp(round(20 * log(success)) / 20)
        return Costs(*(_cost_tables(*self._setting, success) @ weights / weights.sum()).tolist())

    def aoii_per_difference(self, gap_slots: int) -> float:
        """The AoII summed between two replies, over the chance that they differ.

        Charged to each pair that does differ, it has the mean of the AoII that nobody saw.
        """
        r = float(_CHANCES[(_LOG_PRIOR + self._log_likelihood).argmax()]) / (self._states - 1)
        mixing = self._states * r
        # The closed form cancels here, where a gap holds one change at most.
        if mixing * gap_slots < 1e-3:
            return (gap_slots**2 - 1) / 6
        mixed = 1 - (1 - mixing) ** gap_slots
        summed_aoii = (
            gap_slots * (self._states - 1) / mixing
            + (1 - mixing) * mixed / mixing**2
            - (1 - r) * (1 - (1 - r) ** gap_slots) / r**2
        )
        return max(summed_aoii, 0) / (mixed * (1 - 1 / self._states))

    def snapshot(self) -> dict[str, Any]:
        return {"log_likelihood": self._log_likelihood.tolist()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._log_likelihood = array(snapshot["log_likelihood"], _CHANCES, least=-1e38)


@lru_cache(maxsize=512)
def _log_chances(states: int, gap_slots: int) -> tuple[Floats, Floats]:
    """That two samples so far apart are the same, and that they differ."""
    differs = (1 - (1 - _CHANCES * states / (states - 1)) ** gap_slots) * (1 - 1 / states)
    return np.log1p(-differs), np.log(differs)


@lru_cache(maxsize=256)
def _cost_tables(
    states: int, poll_cost: float, sample_cost: float, heartbeat_slots: int, success: float
) -> Floats:
    polling = least_cost(states, success, price_of_poll(poll_cost, sample_cost, success))[_GRID]
    rates, aoiis = watching_averages(states, _CHANCES / (states - 1), success, heartbeat_slots)
    return np.array([polling, (aoiis + poll_cost * rates).min(axis=1) + sample_cost])
