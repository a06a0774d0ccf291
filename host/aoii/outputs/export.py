"""A store as CSV: its readings, its contacts, each slot against the truth, or its runs.

Each table has a header and one row for each thing, and a cell that is not known is empty.
"""

import csv
import heapq
import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from math import isnan
from operator import itemgetter
from types import SimpleNamespace
from typing import Any, NamedTuple, TextIO

from aoii.config.values import ValueSpec
from aoii.core.events import outcome_of
from aoii.errors import UserError
from aoii.outputs.formats import simulation_marks
from aoii.store.history import History, Run, Series
from aoii.store.schema import CONTACT_KIND
from aoii.store.store import stored_reading
from aoii.wording import as_text

Row = Sequence[Any]

_READINGS = ("time_utc", "node", "state", "slot", "rssi_dbm", "snr_db", "battery_v")
_CONTACTS = ("run", "kind", "outcome", "faults", "expected_aoii", "threshold")
_SLOTS = ("time_utc", "node", "run", "slot", "wrong", "aoii")
_RUNS = (
    *("run", "node", "started_utc", "ended_utc", "first_slot", "slots", "slot_s", "policy", "mode"),
    *("poll_cost", "sample_cost", "weight", "sleep", "options", "tolerances", "resumed", "seed"),
    *("source_seed", "chain_slot", "chain_state", "knows_truth", "firmware", "gateway_firmware"),
    *("aoii_version", "python_version", "numpy_version", "simulated", "simulation"),
)


class _Chosen(NamedTuple):
    series: Series
    runs: dict[int, Run]
    """By their rows in the store."""
    is_whole: bool
    """Whether contacts from before runs were recorded are wanted too."""


def write_csv(
    history: History,
    chosen: list[Series],
    file: TextIO,
    what: str = "readings",
    run_ids: Sequence[int] = (),
) -> int:
    """Writes the table `what` of these runs or of all, and returns how many rows it has."""
    return sum(1 for _ in map(file.write, csv_lines(history, chosen, what, run_ids))) - 1


def csv_lines(
    history: History, chosen: list[Series], what: str = "readings", run_ids: Sequence[int] = ()
) -> Iterator[str]:
    """The header of that table, and then each row as it is read."""
    parts = [
        _Chosen(series, {run.row: run for run in runs}, not run_ids)
        for series, runs in history.runs_of(chosen, run_ids)
    ]
    if what == "runs":
        header, rows = _run_table(parts)
    elif what == "slots":
        header, rows = _slot_table(history, parts)
    else:
        header, rows = _contact_table(history, parts, only_readings=what == "readings")
    marks = simulation_marks(history.is_simulated and what != "runs")
    # `writerow` returns whatever its file's `write` does, which here is the line itself.
    writer = csv.writer(SimpleNamespace(write=str), lineterminator="\n")
    yield writer.writerow([*header, *marks])
    for row in rows:
        yield writer.writerow([*row, *marks.values()])


def _contact_table(
    history: History, parts: list[_Chosen], only_readings: bool
) -> tuple[Row, Iterable[Row]]:
    names = [name for name in _value_names(parts) if name != "state"]
    own = _READINGS if only_readings else (*_READINGS, *_CONTACTS)
    # A sensor may be called "slot".
    headings = [f"value.{name}" if name in (*own, "simulated") else as_text(name) for name in names]
    # pandas takes a column for times only if all of them have the same form.
    is_coarse = only_readings and all(part.series.slot_ms >= 2000 for part in parts)
    precision = "seconds" if is_coarse else "milliseconds"
    tables = [_contact_rows(history, part, names, only_readings, precision) for part in parts]
    return [*own, *headings], heapq.merge(*tables, key=itemgetter(0))


def _contact_rows(
    history: History, part: _Chosen, names: list[str], only_readings: bool, precision: str
) -> Iterator[Row]:
    series, node = part.series, as_text(part.series.name)
    # A lone number with the name "state" has that column to itself.
    places = {value.name: index for index, value in enumerate(series.values)}
    wanted = [places.get("state", series.followed), *map(places.get, names)]
    contacts = history.contacts(
        series,
        f"node_run, unix_ms, answered, state, reading, {CONTACT_KIND}, expected_aoii, threshold, "
        "slot, rssi_dbm, snr_db, battery_mv / 1000.0",
    )
    for row, unix_ms, answered, state, entries, kind, expected, threshold, *figures in contacts:
        reading = stored_reading(state, entries) if answered else None
        has_value = reading is not None and reading.has_value
        if not (part.is_whole or row in part.runs) or (only_readings and not has_value):
            continue
        followed, *cells = (
            _cell(series.values[i], reading.values[i]) if reading and i is not None else None
            for i in wanted
        )
        details: Row = ()
        if not only_readings:
            outcome = outcome_of(reading)
            faults = zip(series.values, reading.faults, strict=True) if reading else ()
            said = "; ".join(f"{value.name}: {fault}" for value, fault in faults if fault)
            details = row and part.runs[row].id, kind, outcome, as_text(said), expected, threshold
        yield _time(unix_ms, precision), node, followed, *figures, *details, *cells


def _slot_table(history: History, parts: list[_Chosen]) -> tuple[Row, Iterable[Row]]:
    parts = [part for part in parts if any(run.knows_truth for run in part.runs.values())]
    if not parts:
        raise UserError(
            "No run of these nodes knows the true values. That takes a source of kind synthetic "
            "or trace, or `aoii monitor --simulate`. `--what contacts` gives all that was heard."
        )
    names = _value_names(parts)
    header = [*_SLOTS, *(f"{side}_{name}" for name in names for side in ("true", "held"))]
    tables = [_slot_rows(history, part, names) for part in parts]
    return header, heapq.merge(*tables, key=itemgetter(0))


def _slot_rows(history: History, part: _Chosen, names: list[str]) -> Iterator[Row]:
    series, node = part.series, as_text(part.series.name)
    places = {value.name: index for index, value in enumerate(series.values)}
    for run in part.runs.values():
        for path in history.sample_path_pieces(series, run):
            columns = [
                [None] * len(path.slots)
                if (index := places.get(name)) is None
                else [_cell(series.values[index], each) for each in side[:, index].tolist()]
                for name in names
                for side in (path.truth, path.held)
            ]
            for slot, aoii, *cells in zip(path.slots, path.aoii.tolist(), *columns, strict=True):
                time = _time((run.origin_unix_ms or 0) + slot * series.slot_ms)
                yield time, node, run.id, slot, aoii > 0, aoii, *cells


def _run_table(parts: list[_Chosen]) -> tuple[Row, Iterable[Row]]:
    rows = [_run_row(part.series, run) for part in parts for run in part.runs.values()]
    return _RUNS, ([row[name] for name in _RUNS] for row in sorted(rows, key=itemgetter("run")))


def _run_row(series: Series, run: Run) -> dict[str, Any]:
    names = (value.name for value in series.values)
    return run._asdict() | {
        "run": run.id,
        "node": as_text(series.name),
        "started_utc": _time(run.started_unix_ms),
        "ended_utc": _time(run.ended_unix_ms),
        "first_slot": run.slots.start if run.slots else None,
        "slots": len(run.slots),
        "slot_s": series.slot_ms / 1000,
        "policy": as_text(run.policy),
        "options": json.dumps({key: v for key, v in run.options.items() if v is not None}),
        "tolerances": json.dumps(dict(zip(names, run.tolerances, strict=True))),
        "seed": run.simulation and run.simulation["seed"],
        "simulated": run.simulation is not None,
        "simulation": run.simulation and json.dumps(run.simulation),
        **{f"{name}_version": version for name, version in run.versions.items()},
    }


def _value_names(parts: list[_Chosen]) -> list[str]:
    return list(dict.fromkeys(value.name for part in parts for value in part.series.values))


def _cell(spec: ValueSpec, value: float | None) -> float | str | None:
    if value is None or isnan(value):
        return None
    if spec.is_state:
        return as_text(spec.states[int(value)])
    number = spec.calibrated(value)
    return number if spec.decimals > 0 or spec.calibration or spec.clamp else round(number)


def _time(unix_ms: float, precision: str = "milliseconds") -> str:
    """Spreadsheets take this form for a date, and one with a T or an offset for text."""
    moment = datetime.fromtimestamp(unix_ms / 1000, UTC)
    return moment.replace(tzinfo=None).isoformat(" ", precision)
