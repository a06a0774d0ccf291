"""Which columns of a table hold the time, the value and the sensor's name."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from aoii.errors import UserError
from aoii.recordings.cells import is_number, is_time_name, is_unix_time, plain
from aoii.recordings.options import ReadOptions
from aoii.recordings.stamp_syntax import has_clock, is_clock, is_dated
from aoii.recordings.table import Table
from aoii.recordings.wording import listed, quoted

_VALUE_NAMES = ("state", "value")
_COUNTER_NAMES = ("entry_id", "id", "index")
_CLOCK_SUFFIX = re.compile(r"[AaPp][Mm]|[-+][01][0-9]:[0-5][0-9]")
_ENTITY_NAME = re.compile(r"(entity|node|sensor|device|station|topic)[ _]?(?P<id>id|name)?")


@dataclass(frozen=True)
class Columns:
    time: list[int]
    """The parts of a stamp: all of it or a date and a time of day, then perhaps PM or an offset."""
    value: int
    entity: int | None
    wanted_entity: str | None


def choose_columns(table: Table, options: ReadOptions) -> Columns:
    column = next(iter(options.columns), None)
    value = None if column is None else table.find(column)
    time = _time_columns(table, options, value)
    if time[-1] + 1 in _mostly(table, _CLOCK_SUFFIX.fullmatch):
        time.append(time[-1] + 1)
    entity, wanted_entity = _entity_column(table, options, [*time, value])
    if column is not None and value is None:
        if entity is None or wanted_entity is not None:
            raise _no_such_column(table, "--column", column)
        wanted_entity = column  # To its user, an entity is one more column.
    if value is None:
        value = _value_column(table, [*time, entity])
    if value in time:
        raise UserError(
            f"Column {table.label(value)} of {table.file_name} holds the times. "
            f"Give the values with --column. {table.choices()}"
        )
    return Columns(time, value, entity, wanted_entity)


def _no_such_column(table: Table, option: str, wanted: str) -> UserError:
    return UserError(
        f"{option}: {table.file_name} has no column {quoted(wanted)}. {table.choices()}"
    )


def _require(table: Table, option: str, wanted: str) -> int:
    if (index := table.find(wanted)) is None:
        raise _no_such_column(table, option, wanted)
    return index


def _mostly(table: Table, looks_right: Callable[[str], object]) -> list[int]:
    samples = map(table.sample_of, range(len(table.names)))
    return [
        index
        for index, cells in enumerate(samples)
        if 2 * len(list(filter(looks_right, cells))) > len(table.sample)
    ]


def _time_columns(table: Table, options: ReadOptions, value: int | None) -> list[int]:
    if (given := options.time_column) is not None:
        parts = [given] if table.find(given) is not None else given.split(",", 1)
        return [_require(table, "--time-column", part) for part in parts]

    named = [index for index, name in enumerate(table.names) if is_time_name(name)]
    counts = [index for index in _mostly(table, is_number) if index != value]
    named_counts = [index for index in counts if index in named]
    if options.time_unit and (named_counts or counts[:1] == [0]):
        return named_counts[:1] or [0]

    dated, clocked = _mostly(table, is_dated), _mostly(table, has_clock)
    unix = [index for index in _mostly(table, is_unix_time) if index in counts]
    if whole := [index for index in dated if index in clocked]:
        # A column that barely moves, such as the time of the export, is not the readings' time.
        return [max(whole, key=lambda index: len(set(table.sample_of(index))))]
    if dated and (clocks := _mostly(table, is_clock)):
        return [dated[0], clocks[0]]
    if found := [index for index in unix if index in named] or dated or unix or named_counts:
        return found[:1]
    raise UserError(
        f"{table.file_name} has no column of dates and times like 2024-05-31 14:20:00. Name it "
        f"with --time-column, and add --time-unit if it is a count. {table.choices()}"
    )


def _entity_column(
    table: Table, options: ReadOptions, taken: list[int | None]
) -> tuple[int | None, str | None]:
    column, equals, name = (options.entity or "").partition("=")
    if equals and (given := table.find(column)) is not None:
        return given, name
    free = [index for index in range(len(table.names)) if index not in taken]
    numeric = _mostly(table, is_number)
    for index in free:
        match = _ENTITY_NAME.fullmatch(plain(table.names[index]))
        # Numbers under the bare name "sensor" are as likely its readings as its name.
        is_readings = match and match[0] == "sensor" and index in numeric
        if match and not is_readings and (len(free) > 1 or taken[-1] is not None):
            return index, options.entity
    if options.entity is not None:
        raise UserError(
            f"--entity: {table.file_name} has no column such as entity_id or node. "
            f"Write --entity COLUMN=NAME. {table.choices()}"
        )
    return None, None


def _value_column(table: Table, taken: list[int | None]) -> int:
    names = [plain(name) for name in table.names]
    free = [
        index
        for index, name in enumerate(names)
        if index not in taken and name not in _COUNTER_NAMES and (name or not any(names))
    ]
    usual = [index for index in free if names[index] in _VALUE_NAMES]
    filled = [index for index in free if table.sample_of(index)]
    if len(candidates := usual or filled or free) == 1:
        return candidates[0]
    if not candidates:
        raise UserError(f"{table.file_name} has no column of values. {table.choices()}")
    choices = f"Choose from {listed([table.names[index] for index in candidates])}."
    raise UserError(
        f"{table.file_name} has several columns of values. Pick one with --column. "
        f"{choices if any(names) else table.choices()}"
    )
