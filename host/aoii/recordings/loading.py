"""The steps from files to a recording, in order."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone
from os import PathLike
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.account import Account, Skip
from aoii.recordings.binning import bin_values
from aoii.recordings.limits import MAX_STATES
from aoii.recordings.options import ReadOptions
from aoii.recordings.recording import Recording
from aoii.recordings.rows import gather_rows
from aoii.recordings.slots import fill_slots
from aoii.recordings.stamps import read_stamps
from aoii.recordings.timeline import order_rows
from aoii.recordings.values import read_values
from aoii.recordings.zones import steady_times_ms, wall_time


def load_recording(
    paths: Iterable[str | PathLike[str]],
    options: ReadOptions,
    *,
    slot_ms: int | None = None,
    states: int | None = None,
) -> Recording:
    """Reads one sensor from `paths`, merged by time. What is None is chosen from the readings."""
    files = [Path(path) for path in paths]
    _check_request(files, options, slot_ms, states)
    account = Account()
    rows = gather_rows(files, options, account)
    stamps = read_stamps(rows, options, account)
    time_ms = steady_times_ms(rows, stamps, options.timezone, account)
    values = read_values(rows, ~np.isnan(time_ms), options, account)
    used = order_rows(rows, time_ms, values.numbers, account)
    _check_enough(time_ms[used], account)

    binning = bin_values(values.numbers[used], values.texts, options.edges, states, account)
    slotted = fill_slots(time_ms[used].astype(np.int64), binning.states, slot_ms)
    return Recording(
        states=slotted.states,
        state_names=binning.names,
        edges=binning.edges,
        slot_ms=slotted.slot_ms,
        start=_moment(time_ms[used[0]], stamps.offset_ms[used[0]], options.timezone),
        readings_per_state=tuple(
            np.bincount(binning.states, minlength=len(binning.names)).tolist()
        ),
        gaps_ms=tuple(slotted.gaps_ms.tolist()),
        file_names=tuple(source.file_name for source in rows.sources),
        account=account,
    )


def _check_request(
    files: list[Path], options: ReadOptions, slot_ms: int | None, states: int | None
) -> None:
    if not files:
        raise UserError("Give at least one file to read.")
    if slot_ms is not None and slot_ms < 1:
        raise UserError("--slot must be at least 1ms.")
    if states is not None and not 2 <= states <= MAX_STATES:
        raise UserError(f"--states must be from 2 to {MAX_STATES}, not {states}.")
    if options.edges and states not in (None, len(options.edges) + 1):
        raise UserError(
            f"--edges makes {len(options.edges) + 1} states, but --states is {states}. "
            "Leave one of them out."
        )


def _check_enough(time_ms: NDArray[np.float64], account: Account) -> None:
    garbled = sum(account.skipped.get(reason, 0) for reason in (Skip.RAGGED, Skip.NO_TIME))
    if len(time_ms) == 0 or time_ms[0] == time_ms[-1]:
        cause = "The recording needs readings at two different times at least."
    elif garbled > len(time_ms):
        cause = "Most rows of the recording cannot be read."
    else:
        return
    skipped = ["Skipped rows:", *account.skip_lines()] if account.skipped else []
    raise UserError("\n".join([f"{cause} Check --column and --time-column.", *skipped]))


def _moment(time_ms: float, offset_ms: float, zone: ZoneInfo | None) -> datetime:
    moment = wall_time(time_ms)
    if zone is None and np.isnan(offset_ms):
        return moment
    return moment.replace(tzinfo=UTC).astimezone(
        zone or timezone(timedelta(milliseconds=offset_ms))
    )
