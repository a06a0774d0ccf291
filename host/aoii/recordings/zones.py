"""From the clocks on the wall to one steady time, across offsets and daylight saving."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from aoii.durations import DAY_MS
from aoii.errors import UserError
from aoii.recordings.account import Account, Skip
from aoii.recordings.rows import Rows
from aoii.recordings.stamps import Stamps

_MINUTE_MS = 60_000
_HOUR_MS = 3_600_000
_REMEDY = "Name the clock's zone, as in --timezone Europe/Paris"


def wall_time(clock_ms: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(milliseconds=clock_ms)


def oldest_first(rows: NDArray[np.intp], time_ms: NDArray[np.float64]) -> NDArray[np.intp]:
    """The rows of one file in the order they were recorded, also if it lists the newest first."""
    return rows[::-1] if np.sign(np.diff(time_ms[rows])).sum() < 0 else rows


def steady_times_ms(
    rows: Rows, stamps: Stamps, zone: ZoneInfo | None, account: Account
) -> NDArray[np.float64]:
    """Each row's time in UTC, or on the recording's own clock if no zone is known; else NaN."""
    readable = ~np.isnan(stamps.clock_ms)
    rows.skip(account, Skip.NO_TIME, np.flatnonzero(~readable), rows.stamps)
    local = readable & np.isnan(stamps.offset_ms)
    offset_ms = np.nan_to_num(stamps.offset_ms)
    if zone is None:
        _require_one_clock(rows, stamps, local, readable & ~local)
    for source in rows.sources:
        own = oldest_first(source.rows.start + np.flatnonzero(local[source.rows]), stamps.clock_ms)
        if len(own) and zone:
            offset_ms[own] = _zone_offsets_ms(stamps.clock_ms[own], zone)
        elif len(own) and not stamps.zone_names:
            _refuse_clock_change(rows, own, stamps.clock_ms[own])
    rows.skip(account, Skip.CLOCK_CHANGE, np.flatnonzero(np.isnan(offset_ms)), rows.stamps)
    return stamps.clock_ms - offset_ms


def _require_one_clock(
    rows: Rows, stamps: Stamps, local: NDArray[np.bool_], zoned: NDArray[np.bool_]
) -> None:
    if local.any() and zoned.any():
        raise UserError(
            f"{rows.describe(int(zoned.argmax()), rows.stamps)} has a known offset from UTC, but "
            f"{rows.describe(int(local.argmax()), rows.stamps)} has none. {_REMEDY}."
        )
    if len(stamps.zone_names) > 1:
        first, second, *_ = (rows.describe(row, rows.stamps) for row in stamps.zone_names.values())
        raise UserError(f"The times are in different zones: {first} and {second}. {_REMEDY}.")


def _refuse_clock_change(rows: Rows, own: NDArray[np.intp], clock_ms: NDArray[np.float64]) -> None:
    """Sorting would shuffle the two passes of the hour that ends summer time into each other."""
    steps_ms = np.diff(clock_ms)
    # Hourly readings do not go back: one of their times comes twice.
    hourly_repeat = (steps_ms == 0) & (np.roll(steps_ms, 1) == _HOUR_MS)
    backward = np.flatnonzero((steps_ms < 0) | hourly_repeat)
    if len(backward) > 2 + len(steps_ms) // 1000:
        return  # The rows are in no order, so a step back means nothing.
    for step in backward.tolist():
        landing = wall_time(clock_ms[step + 1] + _HOUR_MS)
        usual_night = landing.weekday() == 6 and landing.hour <= 4
        if usual_night and landing.month in (3, 4, 9, 10, 11) and steps_ms[step] >= -_HOUR_MS:
            raise UserError(
                f"The clock goes back at {rows.describe(int(own[step + 1]), rows.stamps)}, as at "
                f"the end of summer time. {_REMEDY}, or take the times as they are with "
                "--timezone UTC."
            )


def _zone_offsets_ms(clock_ms: NDArray[np.float64], zone: ZoneInfo) -> NDArray[np.float64]:
    """NaN for a time that the clocks skip, or that they repeat if the rows do not tell which."""
    days, day_of_row = np.unique(clock_ms // DAY_MS * DAY_MS, return_inverse=True)
    offsets_ms = _offsets_ms(days, zone, fold=0)
    changes = np.flatnonzero(offsets_ms != _offsets_ms(days + DAY_MS, zone, fold=1))
    offsets_ms = offsets_ms[day_of_row]
    for day in changes:
        own = np.flatnonzero(day_of_row == day)
        minutes, inverse = np.unique(clock_ms[own] // _MINUTE_MS * _MINUTE_MS, return_inverse=True)
        early, late = (_offsets_ms(minutes, zone, fold)[inverse] for fold in (0, 1))
        offsets_ms[own] = np.where(early == late, early, np.nan)
        twice = np.flatnonzero(early > late)
        if turn := _second_pass(clock_ms[own[twice]]):
            offsets_ms[own[twice]] = np.concatenate([early[twice[:turn]], late[twice[turn:]]])
    return offsets_ms


def _second_pass(clock_ms: NDArray[np.float64]) -> int | None:
    """Where, among the rows of a repeated hour, the clock starts that hour again."""
    steps_ms = np.diff(clock_ms)
    turns = np.flatnonzero(steps_ms < 0 if steps_ms.any() else steps_ms == 0)
    return int(turns[0]) + 1 if len(turns) == 1 else None


def _offsets_ms(clock_ms: NDArray[np.float64], zone: ZoneInfo, fold: int) -> NDArray[np.float64]:
    offsets = (zone.utcoffset(wall_time(ms).replace(fold=fold)) for ms in clock_ms.tolist())
    return np.array([1000 * offset.total_seconds() if offset else 0 for offset in offsets], float)
