"""Quick judgements of what one cell looks like, for working out a file's layout."""

import re

from aoii.recordings.stamp_syntax import is_clock, is_dated, unix_unit

_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+")
_GUARDED = tuple(f"'{start}" for start in "=+-@\t\n")
_TIME_NAME = re.compile(
    r"(?<![a-z])(date_?time|time_?stamp|time|date|ts|epoch|unix|utc|created|last_(changed|updated)"
    r"|millis|seconds|elapsed|zeit|zeitstempel|datum|fecha)(?![a-z])"
)


def plain(text: str) -> str:
    """The text without differences of letter case and spacing."""
    return " ".join(text.split()).casefold()


def unguarded(cell: str) -> str:
    """The cell without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return cell[1:] if cell.startswith(_GUARDED) else cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_unix_time(cell: str) -> bool:
    return is_number(cell) and unix_unit(float(cell.replace(",", "."))) is not None


def is_time(cell: str) -> bool:
    return is_dated(cell) or is_clock(cell) or is_unix_time(cell)


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.search(plain(name)))
