"""Reads a store, also while a monitor is writing to it."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

from aoii.config.values import ValueSpec, followed_among
from aoii.core.battery import Gauge, Tally, Visit
from aoii.core.energy import Hardware
from aoii.errors import UserError, suggest
from aoii.store.schema import explained, open_for_reading
from aoii.store.store import stored_reading, stored_tally

ALL_SLOTS = range(-(1 << 62), 1 << 62)
_IN_SLOTS = "series = ?1 AND slot >= ?2 AND slot < ?3"


class Series(NamedTuple):
    id: int
    name: str
    slot_ms: int
    values: tuple[ValueSpec, ...]
    hardware: Hardware
    matrix: list[list[float]] | None

    @property
    def followed(self) -> int | None:
        return followed_among(self.values)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The states that the column `state` counts, if it does."""
        return () if self.followed is None else self.values[self.followed].states


class History:
    def __init__(self, database: Connection, path: Path) -> None:
        self._database = database
        self._path = path

    def series(self, names: tuple[str, ...] = ()) -> list[Series]:
        """Those with any contact, of the named nodes or of all.

        The states of two series do not mean the same, so only a node's latest has its bare name.
        """
        rows = self._database.execute(
            "SELECT id, name, slot_ms, state_names, value_specs, hardware, "
            "coalesce(matrix, 'null'), "
            "(SELECT unix_ms FROM contacts WHERE contacts.series = id ORDER BY slot DESC) AS last "
            "FROM series LEFT JOIN learners ON series = id WHERE last NOT NULL ORDER BY node_id, id"
        ).fetchall()
        found = [
            Series(id_, name, slot_ms, _values(*specs), Hardware.from_json(kit), json.loads(moves))
            for id_, name, slot_ms, *specs, kit, moves, _ in rows
        ]
        known = dict.fromkeys(each.name for each in found)
        for name in names:
            if name not in known:
                hint = suggest(name, known) if known else ""
                raise UserError(f"{self._path} has no polls or reports of a node {name!r}. {hint}")
        latest = {name: id_ for id_, name, *_ in sorted(rows, key=lambda row: row[-1])}
        return [
            each._replace(name=f"{each.name} (old series {each.id})")
            if each.id != latest[each.name]
            else each
            for each in found
            if not names or each.name in names
        ]

    def never_reached(self) -> list[str]:
        """The nodes that have not joined under any of their settings."""
        rows = self._database.execute(
            "SELECT name FROM series GROUP BY node_id "
            "HAVING NOT max(EXISTS (SELECT 1 FROM contacts WHERE series = id))"
        )
        return [name for (name,) in rows]

    def contacts(
        self, series: Series, columns: str, slots: range = ALL_SLOTS
    ) -> Iterator[tuple[Any, ...]]:
        """Those in these slots. With a step, only those of the first busy slot in each step."""
        query = f"SELECT {columns} FROM contacts WHERE {_IN_SLOTS} ORDER BY slot, serial"
        if slots.step > 1:
            query = f"""
                WITH RECURSIVE steps (start) AS
                    (SELECT ?2 UNION ALL SELECT start + {slots.step} FROM steps WHERE start < ?3)
                SELECT {columns} FROM contacts WHERE series = ?1 AND slot IN (
                    SELECT (SELECT min(slot) FROM contacts WHERE series = ?1 AND slot >= start
                        AND slot < ?3) FROM steps
                ) ORDER BY slot, serial"""
        return self._database.execute(query, (series.id, slots.start, slots.stop))

    def count(self, series: Series, slots: range) -> int:
        query = f"SELECT count(*) FROM contacts WHERE {_IN_SLOTS}"
        return int(
            self._database.execute(query, (series.id, slots.start, slots.stop)).fetchone()[0]
        )

    def extent(self, series: Series) -> tuple[int, int, int]:
        """The slots of its first and last contacts, and the time of the last."""
        query = "SELECT {}(slot), unix_ms FROM contacts WHERE series = ?"
        first, last = (
            self._database.execute(query.format(end), (series.id,)).fetchone()
            for end in ("min", "max")
        )
        return first[0], *last

    def last_heard_before(self, series: Series, columns: str, slot: int) -> list[tuple[Any, ...]]:
        """The last answered contact before this slot, if there is one."""
        return self._database.execute(
            f"SELECT {columns} FROM contacts WHERE series = ? AND slot < ? AND answered "
            "ORDER BY slot DESC, serial DESC LIMIT 1",
            (series.id, slot),
        ).fetchall()

    def readings(self, series: Series, columns: str) -> Iterator[tuple[Any, ...]]:
        """Each reading that has a value, followed by those columns of its contact."""
        for state, entries, *rest in self.contacts(series, f"state, reading, {columns}"):
            if (reading := stored_reading(state, entries)).has_value:
                yield reading, *rest

    def tally(self, series: Series, most_contacts: int = 5000) -> Tally:
        """The monitor's estimate of the battery, or else one made from the last contacts."""
        query = "SELECT max(tally) FROM batteries WHERE series = ?"
        if tally := stored_tally(self._database.execute(query, (series.id,)).fetchone()[0]):
            return tally
        gauge = Gauge(series.hardware, series.slot_ms)
        rows = self._database.execute(
            "SELECT slot, CASE WHEN summary NOT NULL THEN 'report' WHEN appointment THEN "
            "'appointment' ELSE 'poll' END, answered, threshold, awake_ms, battery_mv "
            "FROM contacts WHERE series = ? ORDER BY slot DESC, serial DESC LIMIT ?",
            (series.id, most_contacts if series.hardware.radio else 0),
        )
        for row in reversed(rows.fetchall()):
            gauge.add(Visit(*row))
        return gauge.tally

    def last_notices(self, count: int) -> list[tuple[int, str, str]]:
        query = "SELECT unix_ms, subject, text FROM notices ORDER BY rowid DESC LIMIT ?"
        return self._database.execute(query, (count,)).fetchall()


def _values(state_names: str, specs: str | None) -> tuple[ValueSpec, ...]:
    if specs is None:
        return (ValueSpec("state", tuple(json.loads(state_names))),)
    return tuple(
        ValueSpec(**each | {"states": tuple(each["states"]), "labels": tuple(each["labels"])})
        for each in json.loads(specs)
    )


@contextmanager
def read_history(path: Path) -> Iterator[History]:
    with explained(path), closing(open_for_reading(path)) as database:
        yield History(database, path)
