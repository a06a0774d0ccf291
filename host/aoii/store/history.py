"""Reads a store, also while a monitor is writing to it."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoii.config.energy import Hardware
from aoii.config.values import ValueSpec, followed_among
from aoii.core.events import AlarmNotice, Notice
from aoii.core.gauge import Gauge, Tally, Visit
from aoii.core.troubles import SILENCES
from aoii.errors import UserError, suggest
from aoii.model.scoring import aoii_by_slot, is_wrong
from aoii.store.schema import (
    CONTACT_KIND,
    TRUTH_SLOTS,
    check_version,
    explained,
    is_simulated,
    open_for_reading,
)
from aoii.store.store import stored_reading, stored_tally

ALL_SLOTS = range(-(1 << 62), 1 << 62)
_SLOTS_AT_ONCE = 50_000
_IN_SLOTS = "series = ?1 AND slot >= ?2 AND slot < ?3"


class Series(NamedTuple):
    id: int
    name: str
    slot_ms: int
    values: tuple[ValueSpec, ...]
    hardware: Hardware
    matrix: list[list[float]] | None
    tally: Tally | None
    """The monitor's estimate of the battery."""

    @property
    def followed(self) -> int | None:
        return followed_among(self.values)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The states that the column `state` counts, if it does."""
        return () if self.followed is None else self.values[self.followed].states


class Run(NamedTuple):
    """One node's part in one start of the monitor. Reloading other settings begins a new part."""

    row: int
    """What the column `node_run` of its contacts holds."""
    id: int
    """The run's number, which all of its nodes share."""
    started_unix_ms: int
    ended_unix_ms: int
    origin_unix_ms: float | None
    """When slot 0 began."""
    slots: range
    """The slots that are scored."""
    policy: str
    mode: str
    options: dict[str, Any]
    """What the learner was told."""
    poll_cost: float
    sample_cost: float
    weight: float
    tolerances: list[float | None]
    sleep: str
    source_seed: int | None
    chain_slot: int | None
    chain_state: int | None
    """A synthetic chain went on from this state in `chain_slot`."""
    resumed: bool
    """Whether its learner started from earlier runs."""
    knows_truth: bool
    firmware: str | None
    gateway_firmware: str | None
    versions: dict[str, str]
    simulation: dict[str, Any] | None
    """The seed, the channel and the recordings, or None if the boards were real."""


class SamplePath(NamedTuple):
    """What was true and what the monitor held in each of `slots`, and the AoII that followed."""

    run: Run
    slots: range
    truth: NDArray[np.float64]
    """Slots by values. A state is its index, and NaN is not known."""
    held: NDArray[np.float64]
    """The same at the end of each slot. It is NaN until the run's first reading of a value."""
    aoii: NDArray[np.int64]


class RepeatedNotice(NamedTuple):
    subject: str
    text: str
    times: int
    last_unix_ms: int


class History:
    def __init__(self, database: Connection, path: Path) -> None:
        self._database = database
        self._path = path

    @property
    def is_simulated(self) -> bool:
        return is_simulated(self._database)

    def series(self, names: tuple[str, ...] = ()) -> list[Series]:
        """Those with any contact, of the named nodes or of all.

        The states of two series do not mean the same, so only a node's latest has its bare name.
        """
        rows = self._database.execute(
            "SELECT id, name, slot_ms, state_names, value_specs, hardware, "
            "matrix, tally, "
            "(SELECT unix_ms FROM contacts WHERE contacts.series = id ORDER BY slot DESC) AS last "
            "FROM series LEFT JOIN learners ON learners.series = id "
            "LEFT JOIN batteries ON batteries.series = id WHERE last NOT NULL ORDER BY node_id, id"
        ).fetchall()
        found = [
            Series(id_, name, slot_ms, _values(states, specs), **_ending(*ending))
            for id_, name, slot_ms, states, specs, *ending, _ in rows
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

    def as_of(self, series: Series, run: Run) -> Series:
        """The series with the tolerances, hardware, matrix and battery that this run left it.

        A store of format 2 has kept the last three only for its last run.
        """
        values = tuple(
            value if value.is_state else value.with_slack(slack)
            for value, slack in zip(series.values, run.tolerances, strict=True)
        )
        query = "SELECT hardware, matrix, tally FROM endings WHERE node_run = ?"
        if ending := self._database.execute(query, (run.row,)).fetchone():
            series = series._replace(**_ending(*ending))
        elif run.row != self.runs(series)[-1].row:
            series = series._replace(matrix=None, tally=Tally())
        return series._replace(values=values)

    def last_heard_unix_ms(self, name: str) -> dict[int, int]:
        """When the node of this name last answered in each of its series, by their ids."""
        rows = self._database.execute(
            "SELECT id, (SELECT unix_ms FROM contacts WHERE series = id AND answered "
            "ORDER BY slot DESC, serial DESC) AS last FROM series WHERE name = ? AND last NOT NULL",
            (name,),
        )
        return dict(rows)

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
        """These columns of the contacts in `slots`, or only in each step's first busy slot."""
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
        if series.tally:
            return series.tally
        gauge = Gauge(series.hardware, series.slot_ms)
        rows = self._database.execute(
            f"SELECT slot, {CONTACT_KIND}, answered, threshold, awake_ms, battery_mv, summary "
            "FROM contacts WHERE series = ? AND NOT backlog "
            "ORDER BY slot DESC, serial DESC LIMIT ?",
            (series.id, most_contacts if series.hardware.radio else 0),
        )
        for row in reversed(rows.fetchall()):
            gauge.add(Visit(*row))
        return gauge.tally

    def runs(self, series: Series) -> list[Run]:
        """The runs of a series in order. Contacts of a store of format 1 belong to none."""
        rows = self._database.execute(
            "SELECT node_runs.id AS row, run AS id, started_unix_ms, ended_unix_ms, "
            "origin_unix_ms, first_slot, coalesce(node_runs.end_slot, runs.end_slot) AS end_slot, "
            "settings, costs, tolerances, sleep, source_seed, chain_slot, chain_state, resumed, "
            "knows_truth, firmware, gateway_firmware, versions, simulation "
            "FROM node_runs JOIN runs ON runs.id = run WHERE series = ? ORDER BY node_runs.id",
            (series.id,),
        )
        names = [column[0] for column in rows.description]
        return [_run(dict(zip(names, row, strict=True))) for row in rows]

    def pauses(self, series: Series) -> list[range]:
        """The slots between its runs, in which no monitor listened to it."""
        all_runs = self.runs(series)
        runs = [run for run in all_runs if run.slots]
        between = [range(old.slots.stop, new.slots.start) for old, new in pairwise(runs)]
        if runs and runs[-1].id != all_runs[-1].id:  # the last has had nothing to write so far
            between.append(range(runs[-1].slots.stop, ALL_SLOTS.stop))
        # A reload, like a quick restart, leaves out the slot in which it happens.
        return [slots for slots in between if len(slots) > 1]

    def breaks(self, series: Series) -> list[int]:
        """The slots from which its last reading says nothing: it is paused, or called silent."""
        # A node may be back in the very slot in which it was called silent.
        silent = [int(at_ms // series.slot_ms) - 1 for at_ms in self._silences_ms[series.id]]
        return sorted([*(pause.start for pause in self.pauses(series)), *silent])

    @cached_property
    def _silences_ms(self) -> dict[int, list[float]]:
        """For each series, how long after slot 0 its node was called silent."""
        rows = self._database.execute(
            "SELECT series.id, unix_ms - origin_unix_ms FROM notices CROSS JOIN runs "
            "CROSS JOIN node_runs ON run = runs.id JOIN series ON series.id = series "
            "WHERE text IN (?, ?, ?) AND name = subject AND origin_unix_ms NOT NULL "
            "AND unix_ms BETWEEN started_unix_ms AND ended_unix_ms",
            [each.text for each in SILENCES],
        )
        found = defaultdict(list)
        for series_id, at_ms in rows:
            found[series_id].append(at_ms)
        return found

    def runs_of(
        self, chosen: list[Series], run_ids: Sequence[int] = ()
    ) -> list[tuple[Series, list[Run]]]:
        """Each series with its runs. With `run_ids`, only those runs and the series in them."""
        found = [(series, self.runs(series)) for series in chosen]
        if not run_ids:
            return found
        known = {run.id for _, runs in found for run in runs}
        if unknown := [each for each in run_ids if each not in known]:
            raise UserError(
                f"These nodes have no contacts in a run {unknown[0]}. "
                "`aoii export --what runs` lists the runs."
            )
        kept = [(series, [run for run in runs if run.id in run_ids]) for series, runs in found]
        return [(series, runs) for series, runs in kept if runs]

    def sample_path_pieces(
        self, series: Series, run: Run, slots: range = ALL_SLOTS
    ) -> Iterator[SamplePath]:
        """What is known of one run's truth in these slots, in pieces that take little memory.

        The AoII is the very one that the monitor scored. The time that this takes goes by the
        number of slots asked for, and not by the length of the run.
        """
        shared = range(max(slots.start, run.slots.start), min(slots.stop, run.slots.stop))
        for start in range(0, len(shared) * run.knows_truth, _SLOTS_AT_ONCE):
            yield self._sample_path(series, run, shared[start : start + _SLOTS_AT_ONCE])

    def _sample_path(self, series: Series, run: Run, slots: range) -> SamplePath:
        lead = TRUTH_SLOTS
        while True:
            # What is held, and how long it has been wrong, depends on the slots before.
            start = max(slots.start - lead, run.slots.start)
            is_whole, wider = start == run.slots.start, range(start, slots.stop)
            truth, held = self._truth(series, run, wider), self._held(series, run, wider, is_whole)
            aoii = aoii_by_slot(is_wrong(truth, held, run.tolerances))
            cut = slots.start - start
            if is_whole or not (aoii[: cut + 1].all() or np.isnan(held[cut]).any()):
                return SamplePath(run, slots, truth[cut:], held[cut:], aoii[cut:])
            lead *= 8

    def _truth(self, series: Series, run: Run, slots: range) -> NDArray[np.float64]:
        rows = self._database.execute(
            "SELECT slot, packed FROM truths WHERE node_run = ? AND slot > ? AND slot < ? "
            "ORDER BY slot",
            (run.row, slots.start - TRUTH_SLOTS, slots.stop),
        ).fetchall()
        pieces = b"".join(zlib.decompress(packed) for _, packed in rows)
        truth = np.frombuffer(pieces, "<f8").reshape(-1, len(series.values))
        return truth[slots.start - rows[0][0] :][: len(slots)]

    def _held(self, series: Series, run: Run, slots: range, is_whole: bool) -> NDArray[np.float64]:
        """The readings of the run, each held until the next. The first may precede its slots."""
        after_slot = slots.start - 1
        if is_whole and run.origin_unix_ms is not None:
            after_slot = int((run.started_unix_ms - run.origin_unix_ms) // series.slot_ms) - 2
        rows = self._database.execute(
            "SELECT slot, ifnull(reading, '[' || ifnull(state, 'null') || ']') FROM contacts "
            "WHERE series = ? AND node_run = ? AND answered AND NOT backlog "
            "AND slot > ? AND slot < ? ORDER BY slot, serial",
            (series.id, run.row, min(after_slot, slots.start - 1), slots.stop),
        ).fetchall()
        width = len(series.values)
        # One document is parsed many times as quickly as each row by itself.
        entries = json.loads(f"[{','.join(row[1] for row in rows)}]")
        flat = [None if isinstance(entry, str) else entry for each in entries for entry in each]
        read = np.array([None] * width + flat, float).reshape(-1, width)
        latest = np.maximum.accumulate(np.arange(len(read))[:, None] * ~np.isnan(read))
        pictures = np.take_along_axis(read, latest, axis=0)
        heard = [row[0] for row in rows]
        return pictures[np.searchsorted(heard, np.arange(slots.start, slots.stop), "right")]

    def troubles(
        self, since_unix_ms: int = 0, until_unix_ms: int = 1 << 62
    ) -> list[RepeatedNotice]:
        """Each different notice of trouble in that time, the latest first."""
        rows = self._database.execute(
            "SELECT subject, text, count(*), max(unix_ms) AS last FROM notices "
            "WHERE trouble AND unix_ms BETWEEN ? AND ? GROUP BY subject, text ORDER BY last DESC",
            (since_unix_ms, until_unix_ms),
        )
        return [*map(RepeatedNotice._make, rows)]

    def last_notices(
        self,
        count: int,
        since_unix_ms: int = 0,
        until_unix_ms: int = 1 << 62,
        *,
        only_alarms: bool = False,
    ) -> list[Notice]:
        """The last `count` notices in that time, the latest first."""
        rows = self._database.execute(
            "SELECT subject, text, trouble, unix_ms, alarm FROM notices WHERE unix_ms BETWEEN ? "
            "AND ? AND (alarm NOT NULL OR NOT ?) ORDER BY rowid DESC LIMIT ?",
            (since_unix_ms, until_unix_ms, only_alarms, count),
        )
        return [
            AlarmNotice(subject, text, False, at, *json.loads(alarm))
            if alarm
            else Notice(subject, text, bool(trouble), at)
            for subject, text, trouble, at, alarm in rows
        ]


def _ending(hardware: str, matrix: str | None, tally: str | None) -> dict[str, Any]:
    """The fields of a series that each run overwrites."""
    return {
        "hardware": Hardware.from_json(hardware),
        "matrix": json.loads(matrix or "null"),
        "tally": stored_tally(tally),
    }


def _run(cells: dict[str, Any]) -> Run:
    """Makes a `Run` of a row's cells, decoding those that hold JSON."""
    first_slot, end_slot = cells.pop("first_slot"), cells.pop("end_slot")
    options = json.loads(cells.pop("settings"))
    poll_cost, sample_cost, weight = json.loads(cells.pop("costs"))
    for name in ("tolerances", "versions", "simulation"):
        cells[name] = json.loads(cells[name] or "null")
    for name in ("resumed", "knows_truth"):
        cells[name] = bool(cells[name])
    return Run(
        slots=range(0) if first_slot is None else range(first_slot, max(first_slot, end_slot)),
        policy=options.pop("policy"),
        mode=options.pop("mode"),
        options=options,
        poll_cost=poll_cost,
        sample_cost=sample_cost,
        weight=weight,
        **cells,
    )


def _values(state_names: str, specs: str | None) -> tuple[ValueSpec, ...]:
    if specs is None:
        return (ValueSpec("state", tuple(json.loads(state_names))),)
    return tuple(map(ValueSpec.from_stored, json.loads(specs)))


@contextmanager
def read_history(path: Path) -> Iterator[History]:
    with explained(path), closing(open_for_reading(path)) as database:
        yield History(database, path)


def last_unix_ms(path: Path) -> int:
    """When the last run in the store at this path ended, or 0 if there is none."""
    if not check_version(path):
        return 0
    with explained(path), closing(open_for_reading(path)) as database:
        return int(database.execute("SELECT max(ended_unix_ms) FROM runs").fetchone()[0] or 0)
