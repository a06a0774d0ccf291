"""A text file as a table: its delimiter, its header and its rows.

The layout is worked out from the first rows alone. The whole file is then read once, and only
the columns asked for are kept.
"""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from aoii.errors import UserError
from aoii.recordings import limits
from aoii.recordings.account import Account, Skip
from aoii.recordings.cells import is_number, is_time, is_time_name, plain
from aoii.recordings.decoding import Allowance, read_utf8
from aoii.recordings.thingspeak import feed_as_csv
from aoii.recordings.wording import listed, printable, quoted

# A comma may be a decimal mark and a space may be part of a time, so they come last.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_SNIFFED_CELLS = 30
_SAMPLE_BYTES = 10 * limits.MAX_LINE_BYTES


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    file_name: str
    text: bytes
    delimiter: str
    names: list[str]
    """One for each column; empty where the file gives none."""
    sample: list[list[str]]
    """The first rows of data, each as wide as `names`."""
    first_line: int
    title_rows: int
    usual_width: int
    """How many cells nearly every row fills. A shorter row has lost some."""

    def find(self, wanted: str) -> int | None:
        """The index of the column with that name, or else at that position from 1."""
        for spelling in (str.strip, plain):
            found = [i for i, name in enumerate(self.names) if spelling(name) == spelling(wanted)]
            if len(found) > 1 and wanted.strip():
                raise UserError(
                    f"{self.file_name} has several columns named {quoted(wanted)}. "
                    f"Give a position instead: {' or '.join(str(i + 1) for i in found)}."
                )
            if len(found) == 1:
                return found[0]
        positions = [str(index + 1) for index in range(len(self.names))]
        return positions.index(wanted.strip()) if wanted.strip() in positions else None

    def label(self, index: int) -> str:
        return quoted(self.names[index]) if self.names[index] else str(index + 1)

    def choices(self) -> str:
        if any(self.names):
            return f"Its columns are {listed([name for name in self.names if name])}."
        return f"It has no header, so count from 1 in its first row: {listed(self.sample[0])}."

    def sample_of(self, index: int) -> list[str]:
        return [row[index] for row in self.sample if row[index]]

    def read(
        self, indices: Sequence[int], account: Account, *, allow_short: bool = False
    ) -> tuple[list[int], list[list[str]]]:
        """The line number of each whole row, and the cells of the columns at `indices`."""
        account.skip(Skip.TITLE, self.title_rows, f"the top of {self.file_name}")
        width = len(self.names)
        least_width = 1 if allow_short else self.usual_width
        lines: list[int] = []
        columns: list[list[str]] = [[] for _ in indices]
        keep = [(column.append, index) for column, index in zip(columns, indices, strict=True)]
        for line, cells in _rows(self.text, self.delimiter, self.file_name, self.first_line):
            if cells == self.names:
                account.skip(Skip.TITLE, 1, f"{self.file_name} line {line}")
                continue
            if len(cells) != width:
                if len(cells) < least_width or "".join(cells[width:]).strip():
                    account.skip(Skip.RAGGED, 1, f"{self.file_name} line {line}")
                    continue
                cells.extend([""] * (width - len(cells)))
            lines.append(line)
            for append, index in keep:
                append(cells[index])
        return lines, columns


def open_table(path: Path, allowance: Allowance) -> Table:
    name = printable(str(path))
    text = read_utf8(path, allowance)
    if text[:100].lstrip().startswith(b"{"):
        text = feed_as_csv(text, name)
    delimiter, rows = _split_sample(text, name)
    key = _key_column(rows)
    start = _first_data_row(rows, key)
    if key is None or start is None:
        raise UserError(
            f"{name} has no rows of readings. It needs a time and a value on each line, "
            "with a comma, a semicolon or a tab between them."
        )
    body = [row.cells for row in rows[start:] if _is_data(row.cells, key)]
    filled_widths = sorted(_filled_width(cells) for cells in body)
    header = _header([row.cells for row in rows[:start]], key)
    if header:
        names = _align(header, body, key, name, delimiter)
    else:
        names = [""] * Counter(map(len, body)).most_common(1)[0][0]
    return Table(
        file_name=name,
        text=text,
        delimiter=delimiter,
        names=names,
        sample=[(cells + [""] * len(names))[: len(names)] for cells in body],
        first_line=rows[start].line,
        title_rows=start - bool(header),
        usual_width=min(len(names), filled_widths[len(body) // 4]),
    )


def _rows(
    text: bytes, delimiter: str, name: str, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with the line on which it starts."""
    lines = map(bytes.decode, io.BytesIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            last_line = reader.line_num
            if last_line > line and _swallows_rows(cells, delimiter):
                raise csv.Error
            if line >= first_line and any(cells):
                yield line, cells
            line = last_line + 1
    except csv.Error as error:
        raise UserError(
            f"{name} line {line} opens a quote that it does not close, or has an endless cell. "
            "Mend or remove that line."
        ) from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:] if delimiter in line)
    return any(
        is_time(part) or is_number(part) for line in inner_lines for part in line.split(delimiter)
    )


def _split_sample(text: bytes, name: str) -> tuple[str, list[_Row]]:
    """The first delimiter that cuts times, or else numbers, out of about as many rows as any."""
    head = text[:_SAMPLE_BYTES]
    if max(map(len, io.BytesIO(text)), default=0) > limits.MAX_LINE_BYTES:
        raise UserError(
            f"{name} has a line past the limit of {limits.MAX_LINE_BYTES:,} bytes. "
            "Give a table with one reading on each line."
        )
    # Quotes are checked once the delimiter is known; here one bad line must not hide the rest.
    lines = list(islice(filter(bytes.strip, io.BytesIO(head)), _SAMPLE_ROWS))
    decoded = [line.decode(errors="replace") for line in lines]
    splits = {
        delimiter: [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in decoded
        ]
        for delimiter in _DELIMITERS
    }
    for looks_right in (is_time, is_number):
        scores = {
            delimiter: sum(
                len(cells) > 1 and any(map(looks_right, cells[:_SNIFFED_CELLS])) for cells in rows
            )
            for delimiter, rows in splits.items()
        }
        if 2 * (best := max(scores.values())) >= min(len(lines), 20):
            break
    delimiter = next(d for d in _DELIMITERS if scores[d] >= 0.6 * best)
    sample = list(islice(_rows(text, delimiter, name), _SAMPLE_ROWS))
    if any(len(cells) > limits.MAX_COLUMNS for _, cells in sample):
        raise UserError(
            f"{name} is past the limit of {limits.MAX_COLUMNS} columns. Leave out the unused ones."
        )
    return delimiter, [_Row(line, [cell.strip() for cell in cells]) for line, cells in sample]


def _key_column(rows: list[_Row]) -> int | None:
    """The column that tells rows of data from others: the times, or else some numbers."""
    times, numbers = (
        Counter(
            index
            for _, cells in rows
            for index, cell in enumerate(cells)
            if len(cells) > 1 and looks_right(cell)
        )
        for looks_right in (is_time, is_number)
    )
    most_times, most_numbers = (max(found.values(), default=0) for found in (times, numbers))
    found = times if 2 * most_times >= most_numbers else numbers
    most = max(found.values(), default=0)
    return min((index for index, count in found.items() if count >= 0.8 * most), default=None)


def _is_data(cells: list[str], key: int) -> bool:
    return len(cells) > max(key, 1) and (is_time(cells[key]) or is_number(cells[key]))


def _first_data_row(rows: list[_Row], key: int | None) -> int | None:
    if key is None:
        return None
    data = [index for index, row in enumerate(rows) if _is_data(row.cells, key)]
    # A title such as "Exported,2024-05-01" passes for data, but the header below gives it away.
    for index, (_, cells) in enumerate(rows[: data[min(3, len(data) - 1)]]):
        if index not in data and any(map(is_time_name, cells[key : key + 1])) and all(cells[:2]):
            return next(later for later in data if later > index)
    return data[0]


def _header(above: list[list[str]], key: int) -> list[str] | None:
    """Of the rows above the data, the one that names the columns rather than titles or units."""
    candidates = [
        cells
        for cells in above
        if _filled_width(cells) > 1
        and (any(map(is_time_name, cells)) or not any(map(is_number, cells)))
    ]
    return max(
        reversed(candidates),
        key=lambda cells: (any(map(is_time_name, cells[: key + 1])), sum(map(bool, cells))),
        default=None,
    )


def _align(
    header: list[str], body: list[list[str]], key: int, name: str, delimiter: str
) -> list[str]:
    width = sorted(map(_filled_width, body))[len(body) // 2]
    if width <= len(header):
        return header
    names_the_key = any(map(is_time_name, header[key : key + 1]))
    labels_differ = 2 * len({cells[0] for cells in body}) > len(body)
    if width == len(header) + 1 and key > 0 and labels_differ and not names_the_key:
        return ["", *header]  # R writes row labels and gives them no name.
    if delimiter == " " and width == len(header) + 1 and is_time(" ".join(body[0][key : key + 2])):
        return [*header[: key + 1], "", *header[key + 1 :]]
    raise UserError(
        f"{name} has {len(header)} names in its header but {width} cells in its rows, such as "
        f"{listed(body[0])}. Name every column, and quote values that contain the delimiter."
    )


def _filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
