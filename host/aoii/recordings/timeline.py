"""The usable rows of all files in order of time, without strays and repeats."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from aoii.durations import DAY_MS
from aoii.errors import UserError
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
    by_file = [
        oldest_first(source.rows.start + np.flatnonzero(usable[source.rows]), time_ms)
        for source in rows.sources
    ]
    _note_disorder(rows, by_file, time_ms, account)
    recorded = np.concatenate(by_file)
    order = recorded[np.argsort(time_ms[recorded], kind="stable")]
    if len(order) < 2:
        return order

    stray = _strays(time_ms[order])
    rows.skip(account, Skip.STRAY_TIME, order[stray], rows.stamps)
    order = order[~stray]

    _require_times_of_day(rows, order, time_ms[order])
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


def _note_disorder(
    rows: Rows, by_file: list[NDArray[np.intp]], time_ms: NDArray[np.float64], account: Account
) -> None:
    """Sorting hides a clock that restarted, or two sensors' files taken for one."""
    backward = np.concatenate([own[1:][np.diff(time_ms[own]) < 0] for own in by_file])
    if len(backward):
        account.note(
            f"Sorted the rows: time goes back {counted(len(backward), 'time')}, such as at "
            f"{rows.describe(int(backward[0]), rows.stamps)}."
        )
    spans = sorted(
        (time_ms[own].min(), time_ms[own].max(), source.file_name)
        for source, own in zip(rows.sources, by_file, strict=True)
        if len(own)
    )
    for (_, end_ms, earlier), (start_ms, _, later) in pairwise(spans):
        if start_ms < end_ms:
            account.note(f"{earlier} and {later} overlap in time, and are merged as one sensor.")
            break


def _strays(time_ms: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Rows stamped by a clock that was unset or wrong: few, and far from the main stretch."""
    steps_ms = np.diff(time_ms)
    silences = steps_ms > max(_LONG_SILENCE_MS, 10 * np.quantile(steps_ms, 0.5, method="lower"))
    stretch = np.concatenate([[0], np.cumsum(silences)])
    sizes = np.bincount(stretch)
    # A clock that was never set starts in 1970, and may have run for most of the rows.
    unset = np.bincount(stretch, weights=np.abs(time_ms) < _LONG_SILENCE_MS) == sizes
    main_ms = time_ms[stretch == np.where(unset, sizes / 10, sizes).argmax()]
    away_ms = np.maximum(main_ms[0] - time_ms, time_ms - main_ms[-1])
    share = sizes[stretch] / len(main_ms)
    far = (away_ms > main_ms[-1] - main_ms[0]) & (share <= 0.01)
    return np.asarray(far | ((away_ms > _OTHER_ERA_MS) & ((share <= 0.5) | unset[stretch])))


def _require_times_of_day(
    rows: Rows, order: NDArray[np.intp], time_ms: NDArray[np.float64]
) -> None:
    if not (time_ms % DAY_MS).any() and len(order) > 3 * len(np.unique(time_ms)):
        raise UserError(
            f"Many rows share a date and have no time of day, such as "
            f"{rows.describe(int(order[0]), rows.stamps)}. If another column has times like "
            "14:20, give --time-column DATE,TIME."
        )


def _repeats(time_ms: NDArray[np.float64], numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Rows whose time and value come again in a later row."""
    tied = np.flatnonzero(np.diff(time_ms) == 0)
    tied = np.union1d(tied, tied + 1)
    alike = tied[np.lexsort((numbers[tied], time_ms[tied]))]
    row, later = alike[:-1], alike[1:]
    repeated = np.zeros(len(time_ms), bool)
    repeated[row] = (time_ms[row] == time_ms[later]) & (numbers[row] == numbers[later])
    return repeated
