"""Delimited text cut into rows of cells, each with its line number."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice
from typing import NamedTuple

from aoii.errors import UserError
from aoii.recordings.cells import is_number, is_time

# Few enough that a batch is freed before it wakes the garbage collector.
_BATCH_ROWS = 250


class Batch(NamedTuple):
    """Rows come in batches so that a run of sound ones needs no work for each row."""

    lines: Sequence[int]
    rows: list[list[str]]


def batches(text: bytes, delimiter: str, file_name: str) -> Iterator[Batch]:
    source = map(bytes.decode, io.BytesIO(text))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    while True:
        first_line = reader.line_num + 1
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, _BATCH_ROWS))
        except csv.Error as error:
            raise _open_quote(file_name, first_line + sum(map(_height, rows))) from error
        if not rows:
            return
        lines: Sequence[int] = range(first_line, reader.line_num + 1)
        if len(lines) > len(rows):
            lines = list(accumulate(map(_height, rows[:-1]), initial=first_line))
            for line, cells in zip(lines, rows, strict=True):
                if _swallows_rows(cells, delimiter):
                    raise _open_quote(file_name, line)
        yield Batch(lines, rows)


def _height(cells: list[str]) -> int:
    return 1 + sum(cell.count("\n") for cell in cells)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    inner_lines = (line for cell in cells for line in cell.split("\n")[1:] if delimiter in line)
    return any(
        is_time(part) or is_number(part) for line in inner_lines for part in line.split(delimiter)
    )


def _open_quote(file_name: str, line: int) -> UserError:
    return UserError(
        f"{file_name} line {line} opens a quote and does not close it. Mend that line."
    )
