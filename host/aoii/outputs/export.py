"""A store's readings as CSV, for a spreadsheet or for `aoii replay`."""

import csv
import heapq
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, TextIO

from aoii.store.history import History, Series

_HEADER = ("time_utc", "node", "state", "slot", "rssi_dbm", "snr_db", "battery_v")


def write_csv(history: History, chosen: list[Series], file: TextIO) -> int:
    """All nodes' readings in the order of their times. Returns how many there are."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_HEADER)
    count = 0
    for row in heapq.merge(*(_rows(history, each) for each in chosen), key=lambda row: row[0]):
        writer.writerow(row)
        count += 1
    return count


def _rows(history: History, series: Series) -> Iterator[tuple[Any, ...]]:
    node, states = _as_text(series.name), [_as_text(name) for name in series.state_names]
    # Spreadsheets take this form for a date, and one with a T or an offset for text.
    precision = "seconds" if series.slot_ms >= 2000 else "milliseconds"
    columns = "unix_ms, state, slot, rssi_dbm, snr_db, battery_mv / 1000.0"
    for unix_ms, state, *figures in history.contacts(series, columns):
        if state is not None:
            time = datetime.fromtimestamp(unix_ms / 1000, UTC).replace(tzinfo=None)
            yield time.isoformat(" ", precision), node, states[state], *figures


def _as_text(name: str) -> str:
    """An apostrophe keeps a spreadsheet from running the name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠")) else name  # noqa: RUF001
