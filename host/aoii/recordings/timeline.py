"""The usable rows of all files in order of time, without strays and repeats."""

import numpy as np
from numpy.typing import NDArray

from aoii.durations import DAY_MS
from aoii.recordings.account import Account, Skip
from aoii.recordings.rows import Rows
from aoii.recordings.wording import counted
from aoii.recordings.zones import oldest_first

_LONG_SILENCE_MS = 90 * DAY_MS
_OTHER_ERA_MS = 5 * 365 * DAY_MS


def order_rows(
    rows: Rows, time_ms: NDArray[np.float64], numbers: NDArray[np.float64], account: Account
) -> NDArray[np.intp]:
    """The indices of the rows to use. Of rows that share a time, the last recorded comes last."""
    usable = ~np.isnan(time_ms) & ~np.isnan(numbers)
    recorded = np.concatenate(
        [
            oldest_first(source.rows.start + np.flatnonzero(usable[source.rows]), time_ms)
            for source in rows.sources
        ]
    )
    order = recorded[np.argsort(time_ms[recorded], kind="stable")]
    if len(order) < 2:
        return order

    stray = _strays(time_ms[order])
    rows.skip(account, Skip.STRAY_TIME, order[stray], rows.stamps)
    order = order[~stray]

    repeated = _repeats(time_ms[order], numbers[order])
    rows.skip(account, Skip.REPEATED, order[repeated], rows.stamps)
    order = order[~repeated]

    if len(rivals := order[1:][np.diff(time_ms[order]) == 0]):
        account.note(
            f"{counted(len(rivals), 'reading')} replaced another value with the same time, such as "
            f"{rows.describe(int(rivals[0]), rows.stamps)}. "
            "If the rows are of several sensors, pick one with --entity COLUMN=NAME."
        )
    return order


def _strays(time_ms: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Rows stamped by a clock that was unset or wrong: few, and far from the main stretch."""
    steps_ms = np.diff(time_ms)
    silences = steps_ms > max(_LONG_SILENCE_MS, 10 * np.quantile(steps_ms, 0.5, method="lower"))
    stretch = np.concatenate([[0], np.cumsum(silences)])
    sizes = np.bincount(stretch)
    main_ms = time_ms[stretch == sizes.argmax()]
    away_ms = np.maximum(main_ms[0] - time_ms, time_ms - main_ms[-1])
    share = sizes[stretch] / len(main_ms)
    far = (away_ms > main_ms[-1] - main_ms[0]) & (share <= 0.01)
    return np.asarray(far | ((away_ms > _OTHER_ERA_MS) & (share <= 0.5)))


def _repeats(time_ms: NDArray[np.float64], numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Rows whose time and value come again in a later row."""
    alike = np.lexsort((numbers, time_ms))
    repeated = np.zeros(len(alike), bool)
    repeated[alike[:-1]] = (np.diff(time_ms[alike]) == 0) & (
        numbers[alike[1:]] == numbers[alike[:-1]]
    )
    return repeated
