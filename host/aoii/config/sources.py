"""A node's `source` table, turned into the integers that its firmware takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoii.config.boards import LAST_PIN
from aoii.config.table import Table
from aoii.model.parameters import Range
from aoii_protocol.frames import MAX_STATES
from aoii_protocol.synthetic import CERTAIN, MAX_SEED

_LONGEST_READ_MS = 60_000
_KEYS = {
    "synthetic": ("r", "matrix", "seed"),
    "pin": ("pin", "pull", "invert"),
    "adc": ("pin", "edges_mv", "hysteresis_mv"),
    "function": ("file", "function", "edges", "hysteresis"),
}


@dataclass(frozen=True)
class Source:
    settings: dict[str, Any]
    """As the board gets them."""
    states: int
    read_ms: int
    file: Path | None = None
    r: float | None = None

    @property
    def is_synthetic(self) -> bool:
        return bool(self.settings["kind"] == "synthetic")


def move_chance(states: int, r: float) -> int:
    """r as a `SymmetricChain` takes it."""
    return min(round(r * CERTAIN), CERTAIN // (states - 1))


def read_source(table: Table, stated_states: int | None, folder: Path) -> Source:
    """`stated_states` is needed only where the source's own settings leave the number open."""
    if "kind" not in table:
        table.allow("kind", "read_time", *{key: 0 for keys in _KEYS.values() for key in keys})
    kind = table.choice("kind", _KEYS)
    table.allow("kind", "read_time", *_KEYS[kind])
    read_ms = table.duration_ms("read_time", 0, _LONGEST_READ_MS, "0ms")
    if kind == "synthetic":
        return _synthetic(table, stated_states or 2, read_ms)

    settings: dict[str, Any] = {"kind": kind}
    if kind == "function":
        edges = _edges(table, "edges", whole=False) if "edges" in table else []
        settings["function"] = table.text("function", "read")
        settings["edges"] = edges
        settings["hysteresis"] = table.number("hysteresis", Range(0, 1e30), 0)
        states = len(edges) + 1 if edges else stated_states or 2
        return Source(settings, states, read_ms, file=folder / table.text("file"))

    settings["pin"] = table.integer("pin", 0, LAST_PIN)
    if kind == "pin":
        settings["pull"] = table.choice("pull", ("up", "down", "none"), "none")
        settings["invert"] = table.flag("invert", False)
        return Source(settings, 2, read_ms)
    settings["edges_mv"] = _edges(table, "edges_mv", whole=True)
    settings["hysteresis_mv"] = table.integer("hysteresis_mv", 0, 3300, 0)
    if not 0 < settings["edges_mv"][0] <= settings["edges_mv"][-1] <= 3300:
        table.refuse("edges_mv", "must lie from 1 to 3300: the pin reads no more than that.")
    return Source(settings, len(settings["edges_mv"]) + 1, read_ms)


def _edges(table: Table, key: str, whole: bool) -> list[float]:
    edges = table.rising_numbers(key, whole)
    if len(edges) >= MAX_STATES:
        table.refuse(key, f"gives {len(edges) + 1} states, and {MAX_STATES} is the most.")
    return edges


def _synthetic(table: Table, states: int, read_ms: int) -> Source:
    settings: dict[str, Any] = {"kind": "synthetic", "seed": table.integer("seed", 0, MAX_SEED, 0)}
    if "matrix" not in table:
        r = table.number("r", Range(1e-9, 1 / (states - 1)))
        settings |= {"states": states, "move_chance": move_chance(states, r)}
        return Source(settings, states, read_ms, r=r)
    if "r" in table:
        table.refuse("r", "cannot be given beside a matrix.")
    matrix = table.content["matrix"]
    if not (isinstance(matrix, list) and 2 <= len(matrix) <= MAX_STATES):
        table.refuse("matrix", f"must be a list of 2 to {MAX_STATES} rows.")
    settings["rows"] = [_row(table, row, len(matrix)) for row in matrix]
    return Source(settings, len(matrix), read_ms)


def _row(table: Table, row: Any, states: int) -> list[int]:
    is_chances = isinstance(row, list) and all(map(Range(0, 1).holds, row))
    if not (is_chances and len(row) == states and abs(sum(row) - 1) < 1e-6):
        table.refuse("matrix", f"needs rows of {states} chances that sum to 1, not {row!r}.")
    chances = [round(chance * CERTAIN) for chance in row]
    chances[chances.index(max(chances))] += CERTAIN - sum(chances)
    return chances
