"""Reduces what was really true, where a store knows it, and the AoII that followed."""

from typing import NamedTuple

import numpy as np

from aoii.outputs.report.digest import MOST_LANES, Course, Floats, Steps, edges_of
from aoii.store.history import History, Series


class TrueCourse(NamedTuple):
    """Slots whose truth is not known are gaps in the curves, and count in no mean."""

    values: list[Course | None]
    aoii_ms: Steps
    mean_aoii_ms: float
    wrong_share: float


def true_course(history: History, series: Series, points: int, slots: range) -> TrueCourse | None:
    """The truth of these slots in at most `points` steps. It takes time and memory for each."""
    truth, aoii = np.full((len(slots), len(series.values)), np.nan), np.full(len(slots), np.nan)
    for path in history.sample_paths(series, slots):
        place = slice(path.slots.start - slots.start, path.slots.stop - slots.start)
        truth[place], aoii[place] = path.truth, path.aoii
    known = aoii[~np.isnan(aoii)]
    if not known.size:
        return None
    edges = edges_of(slots, points)
    return TrueCourse(
        [
            None if np.isnan(column).all() else _course(column, len(spec.states), edges)
            for spec, column in zip(series.values, truth.T, strict=True)
        ],
        _steps(aoii * series.slot_ms, edges),
        float(known.mean()) * series.slot_ms,
        float((known > 0).mean()),
    )


def _course(by_slot: Floats, states: int, edges: Floats) -> Course:
    lanes = range(states if states <= MOST_LANES else 0)
    shares = [_steps((by_slot == state).astype(float), edges).mean for state in lanes]
    return Course(_steps(by_slot, edges), np.array(shares) if lanes else None)


def _steps(by_slot: Floats, edges: Floats) -> Steps:
    starts = (edges[:-1] - edges[0]).astype(int)
    counts = np.add.reduceat((~np.isnan(by_slot)).astype(float), starts)
    means = np.add.reduceat(np.nan_to_num(by_slot), starts) / np.where(counts, counts, np.nan)
    return Steps(edges, np.fmin.reduceat(by_slot, starts), means, np.fmax.reduceat(by_slot, starts))
