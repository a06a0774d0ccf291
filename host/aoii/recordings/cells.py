"""A cell's text made plain, and quick judgements of what it looks like."""

import re
import unicodedata

from aoii.recordings.bulk import CELL_END, edit_all
from aoii.recordings.stamp_syntax import is_clock, is_dated, is_unix_count

_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+")
# The apostrophe that keeps a spreadsheet from taking a cell for a formula.
_FORMULA_GUARD = re.compile(rf"'(?<![^{CELL_END}]')(?=[-=+@\s])")
_WRITTEN_DATE = re.compile(r"[0-9][-/.][0-9]+[-/.][0-9]")
_TIME_NAME = re.compile(
    r"(?<![a-z])(date_?time|time_?stamp|time|date|ts|epoch|unix|utc|created|last_(changed|updated)"
    r"|millis|seconds|elapsed|zeit|zeitstempel|datum|fecha)(?![a-z])"
)


def plain(text: str) -> str:
    """The text without differences of letter case, spacing and typography."""
    text = _FORMULA_GUARD.sub("", unicodedata.normalize("NFKC", text)).casefold()
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return " ".join(text.split())


def plain_cells(cells: list[str]) -> list[str]:
    return list(map(str.strip, edit_all(cells, plain)))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_unix_time(cell: str) -> bool:
    return is_number(cell) and is_unix_count(float(cell.replace(",", ".")))


def is_time(cell: str) -> bool:
    return is_dated(cell) or is_clock(cell) or is_unix_time(cell)


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(plain(name))) and not _WRITTEN_DATE.search(name)
