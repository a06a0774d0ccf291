"""The time and value cells of one sensor, gathered from all the files of a recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.cells import plain
from aoii.recordings.columns import Columns, choose_columns
from aoii.recordings.options import ReadOptions
from aoii.recordings.table import Table
from aoii.recordings.wording import Account, Skip, listed, quoted


@dataclass(frozen=True)
class Source:
    file_name: str
    delimiter: str
    rows: slice


@dataclass
class Rows:
    """Parallel lists in the order of the files. Later steps name a row by its index here."""

    name: str = ""
    sources: list[Source] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    stamps: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)

    def describe(self, row: int, cells: list[str]) -> str:
        source = next(source for source in self.sources if row < source.rows.stop)
        return f"{quoted(cells[row].strip())} in {source.file_name} line {self.lines[row]}"

    def skip(
        self, account: Account, reason: Skip, rows: NDArray[np.intp], cells: list[str]
    ) -> None:
        if len(rows):
            account.skip(reason, len(rows), self.describe(int(rows.min()), cells))


def gather_rows(tables: Sequence[Table], options: ReadOptions, account: Account) -> Rows:
    rows = Rows()
    entities: set[str] = set()
    wanted = None
    for table in tables:
        columns = choose_columns(table, options)
        lines, stamps, values, names = _read_cells(table, columns, account)
        spellings = set(names)
        entities.update(map(str.strip, spellings))
        if (wanted := columns.wanted_entity) is not None:
            meant = _spellings_meant(wanted, spellings)
            kept = [name in meant for name in names]
            if False in kept:
                account.skip(Skip.OTHER_ENTITY, kept.count(False), quoted(names[kept.index(False)]))
                lines = list(compress(lines, kept))
                stamps, values = list(compress(stamps, kept)), list(compress(values, kept))
        header = table.names[columns.value] or f"column {columns.value + 1}"
        rows.name = wanted if wanted and plain(header) in ("state", "value") else header
        span = slice(len(rows.lines), len(rows.lines) + len(lines))
        rows.sources.append(Source(table.file_name, table.delimiter, span))
        rows.lines += lines
        rows.stamps += stamps
        rows.values += values
    _check_entity(sorted(entities - {""}), wanted)
    return rows


def _read_cells(
    table: Table, columns: Columns, account: Account
) -> tuple[list[int], list[str], list[str], list[str]]:
    """Line numbers, stamps, values and entity names, the last empty if the table has none."""
    entity = [] if columns.entity is None else [columns.entity]
    # Home Assistant gives each kind of entity its own number of cells.
    lines, (values, *cells) = table.read(
        [columns.value, *columns.time, *entity],
        account,
        allow_short=bool(entity),
        repetitive=columns.entity,
    )
    names = cells.pop() if entity else []
    stamps = cells[0] if len(cells) == 1 else list(map(_join_stamp, *cells))
    of_entity = f" of {quoted(columns.wanted_entity)}" if columns.wanted_entity else ""
    account.note(
        f"Values{of_entity} are from column {table.label(columns.value)}, "
        f"times from {' and '.join(map(table.label, columns.time))}."
    )
    return lines, stamps, values, names


def _join_stamp(*parts: str) -> str:
    # A date alone would pass for midnight.
    return " ".join(parts) if all(map(str.strip, parts)) else ""


def _spellings_meant(wanted: str, spellings: set[str]) -> set[str]:
    """Letter case counts only where it tells two entities apart."""
    alike = {name for name in spellings if plain(name) == plain(wanted)}
    if exact := {name for name in alike if name.strip() == wanted.strip()}:
        return exact
    if len(rivals := sorted(set(map(str.strip, alike)))) > 1:
        raise UserError(
            f"--entity {quoted(wanted)} fits {listed(rivals)}. Spell it as one of them."
        )
    return alike


def _check_entity(names: list[str], wanted: str | None) -> None:
    if wanted is None and len(names) > 1:
        raise UserError(
            f"The recording has several entities: {listed(names)}. Pick one with --entity."
        )
    if wanted is not None and plain(wanted) not in map(plain, names):
        nearest = get_close_matches(wanted, names[:1000], n=1)
        hint = f"Did you mean {quoted(nearest[0])}?" if nearest else f"It has {listed(names)}."
        raise UserError(f"The recording has no column or entity {quoted(wanted)}. {hint}")
