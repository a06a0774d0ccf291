"""A store's readings as CSV, for a spreadsheet or for `aoii replay`."""

import csv
import heapq
from collections.abc import Iterator
from datetime import UTC, datetime
from operator import itemgetter
from typing import Any, TextIO

from aoii.core.readings import Values
from aoii.store.history import History, Series

_HEADER = ("time_utc", "node", "state", "slot", "rssi_dbm", "snr_db", "battery_v")


def write_csv(history: History, chosen: list[Series], file: TextIO) -> int:
    """Writes all nodes' readings in the order of their times, and returns how many there are."""
    names = [value.name for series in chosen for value in series.values if value.name != "state"]
    names = list(dict.fromkeys(names))
    # A sensor may be called "slot".
    headings = [f"value.{name}" if name in _HEADER else as_text(name) for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*_HEADER, *headings])
    count = 0
    for row in heapq.merge(*(_rows(history, each, names) for each in chosen), key=itemgetter(0)):
        writer.writerow(row)
        count += 1
    return count


def _rows(history: History, series: Series, names: list[str]) -> Iterator[tuple[Any, ...]]:
    node = as_text(series.name)
    # A lone number with the name "state" has that column to itself.
    places = {value.name: index for index, value in enumerate(series.values)}
    state, *others = places.get("state", series.followed), *map(places.get, names)
    # Spreadsheets take this form for a date, and one with a T or an offset for text.
    precision = "seconds" if series.slot_ms >= 2000 else "milliseconds"

    def cell(values: Values, index: int | None) -> float | str | None:
        exported = None if index is None else series.values[index].exported(values[index])
        return as_text(exported) if isinstance(exported, str) else exported

    columns = "unix_ms, slot, rssi_dbm, snr_db, battery_mv / 1000.0"
    for (values, _), unix_ms, *figures in history.readings(series, columns):
        time = datetime.fromtimestamp(unix_ms / 1000, UTC).replace(tzinfo=None)
        cells = [cell(values, index) for index in others]
        yield time.isoformat(" ", precision), node, cell(values, state), *figures, *cells


def as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running the name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else name  # noqa: RUF001
