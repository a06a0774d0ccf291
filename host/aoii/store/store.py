"""The monitor's access to its store. Each write is committed before it returns."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple, Self

from aoii.config.settings import meaning_crc
from aoii.config.spec import NodeSpec
from aoii.core.energy import Hardware
from aoii.core.events import Contact, Notice, Polled, Reported
from aoii.errors import UserError
from aoii.policies.interface import Probe
from aoii.store.locks import lock_store
from aoii.store.schema import check_version, explained, open_for_writing

_SHARED = (
    "slot",
    "unix_ms",
    "answered",
    "state",
    "rssi_dbm",
    "snr_db",
    "battery_mv",
    "expected_aoii",
    "threshold",
)
_COLUMNS = ", ".join([*_SHARED, "probe_slot", "probe_before", "probe_after", "summary"])


class SavedLearner(NamedTuple):
    slot: int
    settings: str
    snapshot: str


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.parent.is_dir():
            raise UserError(f"There is no folder {path.parent} to keep the store in.")
        check_version(path)
        with ExitStack() as cleanup, explained(path):
            cleanup.enter_context(lock_store(path))
            self._database = cleanup.enter_context(closing(open_for_writing(path)))
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def origin_unix_ms(self, slot_ms: int) -> float | None:
        rows = self._run("SELECT origin_unix_ms FROM grids WHERE slot_ms = ?", slot_ms)
        return rows[0][0] if rows else None

    def set_origin(self, slot_ms: int, origin_unix_ms: float) -> None:
        self._run("INSERT OR IGNORE INTO grids VALUES (?, ?)", slot_ms, origin_unix_ms)

    def series(self, node: NodeSpec, slot_ms: int) -> int:
        """Finds or starts the series of this node as it is now set up."""
        key = node.id, slot_ms, json.dumps(node.state_names), meaning_crc(node)
        self._run(
            "INSERT INTO series VALUES (NULL, ?, ?, ?, ?, ?, ?) "
            "ON CONFLICT (node_id, slot_ms, state_names, source_crc) "
            "DO UPDATE SET name = excluded.name, hardware = excluded.hardware",
            *key,
            node.name,
            Hardware.of(node).to_json(),
        )
        found = (
            "SELECT id FROM series WHERE (node_id, slot_ms, state_names, source_crc) = (?,?,?,?)"
        )
        return int(self._run(found, *key)[0][0])

    def add_contact(self, series: int, contact: Contact) -> None:
        probe = contact.probe if isinstance(contact, Polled) else None
        values = [
            *(getattr(contact, name) for name in _SHARED),
            *(probe or (None, None, None)),
            contact.summary if isinstance(contact, Reported) else None,
        ]
        self._run(
            f"INSERT INTO contacts (series, {_COLUMNS}) VALUES (?{', ?' * len(values)})",
            series,
            *values,
        )

    def add_notice(self, notice: Notice, unix_ms: float) -> None:
        self._run(
            "INSERT INTO notices VALUES (?, ?, ?)", round(unix_ms), notice.subject, notice.text
        )

    def contacts(self, series: int, node: NodeSpec, after_slot: int) -> Iterator[Contact]:
        query = f"SELECT {_COLUMNS} FROM contacts WHERE series = ? AND slot > ? ORDER BY slot"
        with explained(self.path):
            for *shared, probe_slot, before, after, summary in self._database.execute(
                query, (series, after_slot)
            ):
                fields: dict[str, Any] = dict(zip(_SHARED, shared, strict=True), node=node)
                fields["answered"] = bool(fields["answered"])
                if summary is not None:
                    yield Reported(**fields, summary=summary)
                else:
                    probe = None if probe_slot is None else Probe(probe_slot, before, after)
                    yield Polled(**fields, probe=probe)

    def slot_before_last(self, series: int, count: int, readings_only: bool = False) -> int:
        """The slot after which the last `count` contacts, or readings, lie."""
        rows = self._run(
            "SELECT slot FROM contacts WHERE series = ? AND (state NOT NULL OR NOT ?) "
            "ORDER BY slot DESC LIMIT 1 OFFSET ?",
            series,
            readings_only,
            count,
        )
        return int(rows[0][0]) if rows else -1

    def learner(self, series: int) -> SavedLearner | None:
        rows = self._run("SELECT slot, settings, snapshot FROM learners WHERE series = ?", series)
        return SavedLearner(*rows[0]) if rows else None

    def save_learner(
        self, series: int, saved: SavedLearner, matrix: list[list[float]] | None
    ) -> None:
        self._run(
            "REPLACE INTO learners VALUES (?, ?, ?, ?, ?)", series, *saved, json.dumps(matrix)
        )

    def _run(self, statement: str, *values: Any) -> list[Any]:
        with explained(self.path):
            return self._database.execute(statement, values).fetchall()
