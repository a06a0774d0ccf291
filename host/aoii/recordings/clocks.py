"""The time of day in each stamp of a column, read for all stamps of one shape at once."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from aoii.durations import DAY_MS
from aoii.recordings.bulk import pick, shapes_of
from aoii.recordings.stamp_syntax import LONGEST_STAMP, find_clock

# Names of weekdays and months, with unpadded numbers, make under a thousand shapes.
_MOST_SHAPES = 5000
_MOST_DATE_DIGITS = 18


def read_clocks(stamps: list[str]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Each stamp's ms since midnight or NaN, and a code shared by all that differ only in that."""
    of_day_ms = np.full(len(stamps), np.nan)
    groups = np.full(len(stamps), -1)
    group_count = 0
    shapes, shape_of_row = shapes_of(stamps, b"0123456789")
    sizes = np.bincount(shape_of_row)
    by_shape, ends = np.argsort(shape_of_row, kind="stable"), np.cumsum(sizes)
    for code in np.argsort(-sizes, kind="stable")[:_MOST_SHAPES].tolist():
        shape = shapes[code]
        clock = find_clock(shape)
        in_clock = range(*clock.span("clock")) if clock else range(0)
        around = [at for at, char in enumerate(shape) if char == "1" and at not in in_clock]
        if len(shape) > LONGEST_STAMP or not 0 < len(around) <= _MOST_DATE_DIGITS:
            continue
        own = by_shape[ends[code] - sizes[code] : ends[code]]
        text = "".join(pick(stamps, own)).encode("ascii", errors="replace")
        digits = np.frombuffer(text, np.uint8).reshape(len(own), -1) - ord("0")
        of_day_ms[own] = _time_of_day_ms(digits, clock) if clock else 0
        distinct, group_in_shape = np.unique(_number(digits, around), return_inverse=True)
        groups[own] = group_count + group_in_shape
        group_count += len(distinct)
    return of_day_ms, groups


def _time_of_day_ms(digits: NDArray[np.uint8], clock: re.Match[str]) -> NDArray[np.float64]:
    hours, minutes, seconds = (
        _number(digits, range(*clock.span(field))) for field in ("hours", "minutes", "seconds")
    )
    fraction = range(*clock.span("fraction"))[:3]
    total_ms = 1000 * (3600 * hours + 60 * minutes + seconds)
    # 24:00 ends a day, and a 60th second is a leap second.
    real = (total_ms <= DAY_MS) & (minutes < 60) & (seconds <= 60)
    return np.where(real, total_ms + _number(digits, fraction) * 10 ** (3 - len(fraction)), np.nan)


def _number(digits: NDArray[np.uint8], positions: Iterable[int]) -> NDArray[np.int64]:
    number = np.zeros(len(digits), np.int64)
    for position in positions:
        number *= 10
        number += digits[:, position]
    return number
