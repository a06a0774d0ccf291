"""ThingSpeak's `feeds.json`, turned into the table that its `feeds.csv` would be."""

import csv
import io
import json

from aoii.errors import UserError


def feed_as_csv(text: bytes, file_name: str) -> bytes:
    try:
        entries = json.loads(text)["feeds"]
        names = dict.fromkeys(name for entry in entries for name in entry)
        table = io.StringIO()
        writer = csv.DictWriter(table, names, lineterminator="\n")
        writer.writeheader()
        writer.writerows(entries)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise UserError(
            f"{file_name} looks like JSON but is not a whole ThingSpeak feed. "
            "Export the recording as CSV."
        ) from error
    return table.getvalue().encode(errors="replace")
