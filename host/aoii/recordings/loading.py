"""The steps from files to a recording, in order."""

import re
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from os import PathLike
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.account import Account, Skip
from aoii.recordings.binning import bin_values
from aoii.recordings.blends import refuse_blend
from aoii.recordings.decoding import Allowance
from aoii.recordings.options import MAX_COLUMNS_READ, MAX_STATES, ReadOptions
from aoii.recordings.recording import Numbers, Recording
from aoii.recordings.rows import gather_rows
from aoii.recordings.slots import lay_slots
from aoii.recordings.stamps import read_stamps
from aoii.recordings.table import Table, open_table
from aoii.recordings.timeline import order_rows, steady_times_ms, wall_time
from aoii.recordings.values import read_values
from aoii.wording import listed, quoted

Paths = Iterable[str | PathLike[str]]
# A longer word in brackets is more likely a place than a unit.
_UNIT_IN_NAME = re.compile(r"([^(\[]*[^(\[ ]) ?[(\[](?![A-Za-z]{5})([^()\[\]]{1,12})[)\]].*")
_UNIT_IN_CELL = re.compile(r"[^0-9]*[0-9][0-9.,'\s]*(?:[eE][-+]?[0-9]+)?\s*(.*)", re.DOTALL)


@dataclass(frozen=True)
class _Series:
    """The usable readings of one column, in order of time."""

    header: str
    name: str
    """The header without its unit."""
    unit: str | None
    time_ms: NDArray[np.int64]
    numbers: NDArray[np.float64]
    """With `texts`, each is an index into them."""
    texts: list[str] | None
    start: datetime


def load_recording(
    paths: Paths, options: ReadOptions, *, slot_ms: int | None = None, states: int | None = None
) -> Recording:
    """Reads one sensor from `paths` as states. What is None is chosen from the readings."""
    if len(options.columns) > 1:
        raise UserError(
            f"Several columns ({listed(options.columns)}) can only be followed as numbers. "
            "Give a --tolerance for each, or only one --column."
        )
    if states is not None and not 2 <= states <= MAX_STATES:
        raise UserError(f"--states must be from 2 to {MAX_STATES}, not {states}.")
    if options.edges and states not in (None, len(options.edges) + 1):
        raise UserError(
            f"--edges makes {len(options.edges) + 1} states, but --states is {states}. "
            "Leave one of them out."
        )
    tables, account = _open(paths, options, slot_ms), Account()
    series = _read_series(tables, options, account, as_numbers=options.edges is not None)
    binned_account = deepcopy(account)
    bins = bin_values(series.numbers, series.texts, options.edges, states, binned_account)
    (held,), history = _on_slots([series], slot_ms, tables)
    return Recording(
        states=bins.states[held],
        state_names=bins.names,
        edges=bins.edges,
        readings_per_state=tuple(np.bincount(bins.states, minlength=len(bins.names)).tolist()),
        numbers=None if series.texts else _numbers([series], [held], history, account),
        account=binned_account,
        **history,
    )


def load_numbers(
    paths: Paths,
    options: ReadOptions,
    columns: Sequence[str] | None = None,
    slot_ms: int | None = None,
) -> Numbers:
    """Reads `columns`, or else those of `options`, as numbers on one grid of slots."""
    wanted = replace(options, column=columns).columns if columns else options.columns
    if options.edges is not None:
        raise UserError("--edges cuts numbers into states. Leave it out to follow the numbers.")
    if len(wanted) > MAX_COLUMNS_READ:
        raise UserError(f"A node has at most {MAX_COLUMNS_READ} values. Give fewer of --column.")
    tables, account = _open(paths, options, slot_ms), Account()
    all_series = []
    for column in wanted or [None]:
        own_account = Account()
        series = _read_series(tables, replace(options, column=column), own_account, as_numbers=True)
        if series.texts:
            raise UserError(
                f"{quoted(series.name)} is text, such as {listed(series.texts[:3])}, and has no "
                "tolerance. Pick a --column of numbers, or leave out --tolerance."
            )
        all_series.append(series)
        account.merge(own_account)
    if any(series.time_ms[0] != all_series[0].time_ms[0] for series in all_series):
        account.note("The slots start when every column has had a reading.")
    held, history = _on_slots(all_series, slot_ms, tables)
    return _numbers(all_series, held, history, account)


def has_column(path: Path, options: ReadOptions, name: str) -> bool:
    """Whether `--column name` would find a column of this file by its name."""
    found = _open([path], options, None)[0].find(name, loosely=True)
    return found is not None and not name.isdigit()


def _open(paths: Paths, options: ReadOptions, slot_ms: int | None) -> list[Table]:
    if slot_ms is not None and slot_ms < 1:
        raise UserError("--slot must be at least 1ms.")
    allowance = Allowance.full()
    if not (tables := [open_table(Path(path), allowance, options) for path in paths]):
        raise UserError("Give at least one file to read.")
    return tables


def _read_series(
    tables: list[Table], options: ReadOptions, account: Account, *, as_numbers: bool
) -> _Series:
    rows = gather_rows(tables, options, account)
    stamps = read_stamps(rows, options, account)
    time_ms = steady_times_ms(rows, stamps, options.timezone, account)
    values = read_values(rows, ~np.isnan(time_ms), options.decimal, as_numbers, account)
    refuse_blend(rows, time_ms, values.numbers, is_text=values.texts is not None)
    used = order_rows(rows, time_ms, values.numbers, account)
    _check_enough(time_ms[used], account)

    first = used[0]
    in_name = _UNIT_IN_NAME.fullmatch(rows.name)
    in_cell = _UNIT_IN_CELL.fullmatch(rows.values[first].strip())
    return _Series(
        header=rows.name,
        name=(in_name[1] if in_name else rows.name).removeprefix("values."),
        unit=(in_cell and in_cell[1]) or (in_name and in_name[2]) or None,
        time_ms=time_ms[used].astype(np.int64),
        numbers=values.numbers[used],
        texts=values.texts,
        start=_moment(time_ms[first], stamps.offset_ms[first], options.timezone),
    )


def _on_slots(
    all_series: list[_Series], slot_ms: int | None, tables: list[Table]
) -> tuple[list[NDArray[np.intp]], dict[str, Any]]:
    """Which reading of each series every slot holds, and the fields that describe the slots."""
    grid = lay_slots([series.time_ms for series in all_series], slot_ms)
    return grid.held, {
        "slot_ms": grid.slot_ms,
        "start": max(all_series, key=lambda series: series.time_ms[0]).start,
        "readings": max(len(series.time_ms) for series in all_series),
        "gaps_ms": tuple(grid.gaps_ms.tolist()),
        "file_names": tuple(table.file_name for table in tables),
    }


def _numbers(
    all_series: list[_Series],
    held: list[NDArray[np.intp]],
    history: dict[str, Any],
    account: Account,
) -> Numbers:
    columns = [series.numbers[own] for series, own in zip(all_series, held, strict=True)]
    names = [series.name for series in all_series]
    return Numbers(
        values=np.column_stack(columns),
        names=tuple(
            each.header if names.count(each.name) > 1 else each.name for each in all_series
        ),
        units=tuple(series.unit for series in all_series),
        account=account,
        **history,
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
