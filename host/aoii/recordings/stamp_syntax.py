"""The ways in which people write a moment.

A stamp is a clock and the text around it. The rows of a recording share few such surroundings, so
each is understood only once. General date parsers take each row on its own: they are too slow for
a million rows, and they guess at 03/04 row by row.
"""

import re
from datetime import date
from typing import NamedTuple

from aoii.recordings.options import DateOrder

LONGEST_STAMP = 80
# These three ask only where digits are, so they match a stamp's shape as they do the stamp.
_CLOCK = re.compile(
    r"(?:[0-9]{4}:[0-9]{1,2}:[0-9]{1,2} )?"  # Cameras and some loggers put colons in the date.
    r"(?P<clock>(?P<hours>[0-9]{1,2}):(?P<minutes>[0-9]{1,2})"
    r"(?::(?P<seconds>[0-9]{1,2})(?:[.,](?P<fraction>[0-9]+))?)?)"
)
_DOTTED_CLOCK = re.compile(
    r"(?<=[0-9] )(?P<clock>(?P<hours>[0-9]{1,2})\.(?P<minutes>[0-9]{2})\.(?P<seconds>[0-9]{2})"
    r"(?:[.,](?P<fraction>[0-9]+))?)$"
)
_COMPACT_CLOCK = re.compile(
    r"\s*[0-9]{4}-?[0-9]{2}-?[0-9]{2}[T_ -]?(?P<clock>(?P<hours>[0-9]{2})[.-]?(?P<minutes>[0-9]{2})"
    r"(?:[.-]?(?P<seconds>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?)(?![0-9.])"
)
_COMPACT_DATE = re.compile(r"\s*([0-9]{4})([0-9]{2})([0-9]{2})[\s_-]*")
_AFTER_CLOCK = re.compile(
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<utc>z\b|utc|gmt)?\s*"
    r"(?:(?P<sign>[-+])(?P<hours>[01]?[0-9])(?::?(?P<minutes>[0-5][0-9]))?(?![0-9/.-]))?"
    r"\s*(?P<zone>[a-z]{1,4}t\b|msk\b|utc\b)?\s*(?:\(.*\)|\[.*\])?(?P<rest>.*)",
    re.DOTALL,
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\bat\b|(?<=[0-9])(st|nd|rd|th|t)\b")
_DATE_FIELD = re.compile(r"[^\s/.,:'_-]+")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, None)
}
UNIX_UNITS_MS = {"seconds": 1e3, "milliseconds": 1.0, "microseconds": 1e-3, "nanoseconds": 1e-6}
# The years 1990 to 2100. They span less than a factor of 1,000, so a count's size gives its unit.
UNIX_FIRST_MS, UNIX_LAST_MS = 631_152e6, 4_102_445e6
_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()


class Surroundings(NamedTuple):
    """All that a stamp says besides its clock."""

    days: dict[DateOrder, int]
    """Days since 1970, for each order of day, month and year that gives a real date."""
    order_matters: bool
    dotted: bool
    half_day: str | None
    offset_min: int | None
    zone_name: str | None


def find_clock(stamp: str) -> re.Match[str] | None:
    """Finds the time of day, as groups `clock`, `hours`, `minutes`, `seconds` and `fraction`."""
    return _COMPACT_CLOCK.match(stamp) or _CLOCK.search(stamp) or _DOTTED_CLOCK.search(stamp)


def read_surroundings(stamp: str) -> Surroundings | None:
    """Reads the date, the zone and AM or PM from a stamp. Returns None if it has no date."""
    if not len("1/1/24") <= len(stamp) <= LONGEST_STAMP:
        return None
    clock = find_clock(stamp)
    start, end = clock.span("clock") if clock else (len(stamp), len(stamp))
    if not (match := _AFTER_CLOCK.fullmatch(stamp[end:].lower())):
        return None
    text = _WEEKDAY.sub(" ", f"{stamp[:start].lower()} {match['rest']}")
    compact = _COMPACT_DATE.fullmatch(text)
    fields = list(compact.groups()) if compact else _DATE_FIELD.findall(text)
    # Three short numbers with only spaces between them are more likely three cells.
    if len(fields) != 3 or (not clock and fields == text.split() and max(map(len, fields)) < 3):
        return None
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    days = {order: day for order in orders if (day := _day(fields, order)) is not None}
    if not days:
        return None
    named_month = any(field in _MONTHS for field in fields)
    if named_month and "dmy" in days:
        days.pop("ymd", None)  # 15-Jan-12 is how spreadsheets write 15 January 2012.

    offset_min = 0 if match["utc"] or match["zone"] == "utc" else None
    if match["sign"]:
        offset_min = int(f"{match['sign']}1") * (
            60 * int(match["hours"]) + int(match["minutes"] or 0)
        )
    return Surroundings(
        days=days,
        order_matters=not named_month and len(fields[0]) < 4,
        dotted=text.count(".") >= 2,
        half_day=match["half"],
        offset_min=offset_min,
        zone_name=match["zone"].upper() if match["zone"] and offset_min is None else None,
    )


def _day(fields: list[str], order: DateOrder) -> int | None:
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2 or not (month in _MONTHS or len(month) <= 2):
        return None
    try:
        full_year = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
        found = date(full_year, _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return found.toordinal() - _EPOCH_ORDINAL if 1900 <= full_year < 2200 else None


def is_unix_count(count: float) -> bool:
    return any(UNIX_FIRST_MS <= count * unit < UNIX_LAST_MS for unit in UNIX_UNITS_MS.values())


def is_dated(cell: str) -> bool:
    return read_surroundings(cell) is not None


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day with no date."""
    return bool(_CLOCK.match(cell.strip())) and is_dated(f"2000-01-01 {cell}")
