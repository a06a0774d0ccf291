"""The AoII that really occurred: the one definition, for simulation, replay and the testbed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Keeps a difference of exactly the tolerance from counting as more, as 0.4 - 0.1 would.
_ROUNDING = 1 + 1e-9


def is_wrong(
    truth: ArrayLike | Sequence[Any],
    held: ArrayLike | Sequence[Any],
    tolerances: Sequence[float | None] | None = None,
) -> NDArray[np.bool_]:
    """For each slot, whether any held value is off by more than its tolerance.

    Without `tolerances` each slot has one state. With them it has a row of values, where a state
    has tolerance 0 and None never counts. A held NaN is wrong, and a true NaN is not judged.
    """
    if tolerances is None:
        return np.asarray(np.not_equal(truth, held))
    counted = [index for index, tolerance in enumerate(tolerances) if tolerance is not None]
    limits = _ROUNDING * np.array([tolerances[index] for index in counted], float)
    true_values = np.asarray(truth, float)[..., counted]
    is_close = np.abs(true_values - np.asarray(held, float)[..., counted]) <= limits
    return np.asarray((~is_close & ~np.isnan(true_values)).any(axis=-1))


def differs(
    truth: Sequence[float | None], held: Sequence[float | None], tolerances: Sequence[float | None]
) -> bool:
    """`is_wrong` for a single row with None for NaN, which is far quicker without numpy."""
    for true, shown, tolerance in zip(truth, held, tolerances, strict=True):
        if tolerance is None or true is None:
            continue
        if shown is None or abs(true - shown) > _ROUNDING * tolerance:
            return True
    return False


def aoii_by_slot(wrong: NDArray[np.bool_], aoii_before: int = 0) -> NDArray[np.int64]:
    """For each slot, how long the picture has been wrong without a break."""
    slots = np.arange(1, len(wrong) + 1)
    return slots - np.maximum.accumulate(np.where(wrong, -aoii_before, slots))
