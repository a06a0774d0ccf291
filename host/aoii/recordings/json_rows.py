"""Turns JSON records into rows of CSV, with a column for each value under its dotted name."""

import csv
import io
import json
from collections.abc import Iterable
from itertools import islice
from typing import Any

from aoii.errors import UserError
from aoii.recordings.options import MAX_COLUMNS, MAX_DOCUMENT_BYTES

# The columns of ThingSpeak's CSV, so that a position means the same in its JSON.
_FEED_COLUMNS = ("created_at", "entry_id", *(f"field{number}" for number in range(1, 9)))
# Lists hold gateways or spectra, whose later items would only use up the columns.
_MOST_LIST_ITEMS = 8
_SNIFFED_LINES = 5
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def json_as_csv(text: bytes, file_name: str) -> tuple[list[str], bytes] | None:
    """The names of the columns and a line of CSV for each record, or None if it is not JSON."""
    start = b"".join(text[:100].split())
    if start.startswith((b"{", b"[{")) and len(text) <= MAX_DOCUMENT_BYTES:
        document = _parse(text)
        if isinstance(document, list):
            return _as_csv(document, (), file_name)
        if isinstance(document, dict) and isinstance(document.get("feeds"), list):
            return _as_csv(document["feeds"], _FEED_COLUMNS, file_name)
    head = islice(filter(bytes.strip, io.BytesIO(text)), _SNIFFED_LINES)
    if any(line.lstrip().startswith(b"{") and _parse(line[:MAX_DOCUMENT_BYTES]) for line in head):
        return _as_csv(map(_parse, io.BytesIO(text)), (), file_name)
    if start.startswith((b"{", b"[{")):
        raise UserError(
            f"{file_name} looks like JSON, but is neither an object on each line nor a whole list "
            f"of objects or ThingSpeak feed of up to {MAX_DOCUMENT_BYTES / 1e6:g} MB. "
            "Export the recording as JSON Lines or CSV."
        )
    return None


def _parse(text: bytes) -> Any:
    # A logger that adds to a list which it never closes ends each line with a comma.
    text = text.strip().removesuffix(b",")
    try:
        return _DECODER.decode(text.decode(errors="replace")) if text else {}
    except (ValueError, RecursionError):
        return None


def _as_csv(
    records: Iterable[Any], first_names: Iterable[str], file_name: str
) -> tuple[list[str], bytes]:
    names = dict.fromkeys(first_names)
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    for record in records:
        # A damaged record becomes a row with no time, which is counted when it is skipped.
        cells = _flatten(record) if isinstance(record, dict) else {next(iter(names), ""): "?"}
        if not cells.keys() <= names.keys():
            names |= dict.fromkeys(cells)
            if len(names) > MAX_COLUMNS:
                raise UserError(
                    f"{file_name} is past the limit of {MAX_COLUMNS} keys. Leave out unused ones."
                )
        writer.writerow(map(cells.get, names))
    return list(names), table.getvalue().replace("\0", "\x1a").encode(errors="replace")


def _flatten(record: dict[str, Any]) -> dict[str, Any]:
    cells = {}
    pending: list[tuple[str, Iterable[tuple[Any, Any]]]] = [("", record.items())]
    for prefix, items in pending:
        for key, value in items:
            if isinstance(value, dict):
                pending.append((f"{prefix}{key}.", value.items()))
            elif isinstance(value, list):
                pending.append((f"{prefix}{key}.", enumerate(value[:_MOST_LIST_ITEMS])))
            elif value is not None:
                # A row stays on one line, so that messages can name the record's line.
                cells[f"{prefix}{key}"] = " ".join(str(value).split())
    return cells
