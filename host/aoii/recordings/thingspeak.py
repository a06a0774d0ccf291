"""ThingSpeak's `feeds.json`, turned into the table that its `feeds.csv` would be."""

import csv
import io
import json

from aoii.errors import UserError
from aoii.recordings.options import MAX_FEED_BYTES

_COLUMNS = ("created_at", "entry_id", *(f"field{number}" for number in range(1, 9)))


def feed_as_csv(text: bytes, file_name: str) -> bytes:
    if len(text) > MAX_FEED_BYTES:
        raise UserError(
            f"{file_name} is past the limit of {MAX_FEED_BYTES / 1e6:g} MB for JSON. "
            "Export the recording as CSV."
        )
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    try:
        entries = json.loads(text)["feeds"]
        # The same columns as the CSV, so that a position means the same in both.
        writer.writerow(_COLUMNS)
        writer.writerows([entry.get(name) for name in _COLUMNS] for entry in entries)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise UserError(
            f"{file_name} looks like JSON but is not a whole ThingSpeak feed. "
            "Export the recording as CSV."
        ) from error
    return table.getvalue().replace("\0", "\x1a").encode(errors="replace")
