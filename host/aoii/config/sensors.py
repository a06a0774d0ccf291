"""Reads a node's `sensors`, or its one `source`, into what the host and the board need of each."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from aoii.config.boards import LAST_PIN, Profile, check_sensor_pin
from aoii.config.sensor_kinds import KINDS, TOP_MV, Draft, numbered, read_states
from aoii.config.table import Table
from aoii.config.values import ValueSpec
from aoii.model.parameters import Range
from aoii_protocol.values import MAX_VALUES

LONGEST_READ_MS = 60_000
_COMMON_KEYS = ("kind", "read_time", "tolerance")
_TOLERANCES = Range(0, 1e15)


@dataclass(frozen=True, eq=False)
class SensorSpec:
    name: str
    """That of a node's `source` is "state"."""
    kind: str
    settings: dict[str, Any]
    """What its driver is flashed with."""
    values: tuple[ValueSpec, ...]
    keys: tuple[str, ...]
    """The name of each value within the sensor. That of a lone value is empty."""
    read_ms: int
    """How long it keeps the processor busy."""
    convert_ms: int = 0
    """How long it measures by itself before that, at the same time as the node's other sensors."""
    edges: list[float] = field(default_factory=list)
    """Where its number is cut into states, in the steps in which the driver gives it."""
    hysteresis: float = 0
    file: Path | None = None
    """The file of a user's function."""
    r: float | None = None
    """That of a symmetric synthetic chain."""
    released_settings: dict[str, Any] | None = None
    """Its settings as firmware 0.1 holds them, or None if that could not run it."""


def read_sensors(node: Table, board: Profile, folder: Path, slot_ms: int) -> tuple[SensorSpec, ...]:
    if "sensors" in node:
        node.exclude("sensors", "source", "states")
        tables = list(node.named_tables("sensors"))
        if not 1 <= len(tables) <= MAX_VALUES:
            node.refuse("sensors", f"must hold 1 to {MAX_VALUES} sensors, not {len(tables)}.")
    else:
        node.require("source", 'An example: source = { kind = "pin", pin = 4 }')
        tables = [("state", node.table("source"))]

    sensors = []
    for name, table in tables:
        sensor = _read_sensor(name, table, table if "sensors" in node else node, folder, slot_ms)
        if board and "pin" in sensor.settings:
            check_sensor_pin(table, board, uses_radio="port" not in node)
        if sensor.kind == "synthetic" and len(tables) > 1:
            table.refuse("kind", "is synthetic, so this must be the node's only sensor.")
        sensors.append(sensor)

    names = [value.name.casefold() for sensor in sensors for value in sensor.values]
    key = "sensors" if "sensors" in node else "source"
    if len(names) > MAX_VALUES:
        node.refuse(
            key,
            f"gives {len(names)} values, and {MAX_VALUES} is the most. "
            "Leave some out with `values`, or add a node.",
        )
    if twice := [name for name in names if names.count(name) > 1]:
        node.refuse(key, f"has two values named {twice[0]!r}. Rename one.")
    return tuple(sensors)


def _read_sensor(name: str, table: Table, owner: Table, folder: Path, slot_ms: int) -> SensorSpec:
    """`owner` is the table that may hold `states`: the sensor's own, or for a source the node's."""
    is_source = owner is not table
    common = _COMMON_KEYS if is_source else (*_COMMON_KEYS, "states")
    if "kind" not in table:
        table.allow(
            *common, *{key: 0 for each in KINDS.values() for key in (*each.pins, *each.keys)}
        )
    kind_name = table.choice("kind", KINDS)
    kind = KINDS[kind_name]
    table.allow(*common, *kind.pins, *kind.keys)

    settings: dict[str, Any] = {"kind": kind_name}
    settings |= {key: table.integer(key, 0, LAST_PIN) for key in kind.pins}
    states = read_states(owner)
    draft = Draft(table, folder, slot_ms, is_source, states, settings, dict(kind.values))
    kind.finish(draft)
    if not draft.values:
        table.refuse("values", "is empty.")
    if draft.edges:
        draft.values = {"": _bins(draft)}
    if states:
        given = len(draft.values[""].states) if "" in draft.values else 0
        if given != len(states):
            gives = f"{'source' if is_source else 'sensor'} gives {given or 'none'}"
            owner.refuse("states", f"has {len(states)} states, but the {gives}.")
        if states != numbered(given):
            draft.values[""] = ValueSpec("", states)

    tolerances = _tolerances(table, draft.values)
    values = []
    for key, value in draft.values.items():
        full_name = name if not key else key if is_source else f"{name}.{key}"
        values.append(replace(value, name=full_name, tolerance=tolerances.get(key)))
    return SensorSpec(
        name,
        kind_name,
        settings,
        tuple(values),
        tuple(draft.values),
        table.duration_ms("read_time", 0, LONGEST_READ_MS, f"{kind.read_ms}ms"),
        kind.convert_ms,
        draft.edges,
        draft.hysteresis,
        draft.file,
        table.content.get("r"),
        _released_settings(draft) if is_source else None,
    )


def _bins(draft: Draft) -> ValueSpec:
    """The state that a sensor's edges make of its number, labelled by those edges."""
    number, edges, hysteresis = draft.values[""], draft.edges, draft.hysteresis
    if draft.settings["kind"] == "adc":
        below, above = [0, *edges], [*edges, TOP_MV + 1]
        for state, (low, high) in enumerate(zip(below, above, strict=True)):
            if low - hysteresis <= 0 and high + hysteresis > TOP_MV:
                draft.table.warn(
                    "hysteresis_mv", f"is so wide that state {state} can never be left. Lower it."
                )
                break
    texts, unit = [f"{edge:.10g}" for edge in edges], f" {number.unit}".rstrip()
    labels = (
        f"below {texts[0]}{unit}",
        *(f"{low} to {high}{unit}" for low, high in pairwise(texts)),
        f"{texts[-1]}{unit} and above",
    )
    return ValueSpec("", numbered(len(labels)), labels)


def _tolerances(table: Table, values: dict[str, ValueSpec]) -> dict[str, float]:
    if "tolerance" not in table:
        return {}
    numbers = [key for key, value in values.items() if not value.is_state]
    if not numbers:
        table.refuse("tolerance", "is for numbers. A state is wrong whenever it differs.")
    if numbers == [""] or (len(numbers) == 1 and not isinstance(table.content["tolerance"], dict)):
        return {numbers[0]: table.number("tolerance", _TOLERANCES)}
    if not isinstance(table.content["tolerance"], dict):
        table.refuse("tolerance", f"must name its values, like {{ {numbers[0]} = 0.5 }}.")
    own = table.table("tolerance")
    own.allow(*numbers)
    return {key: own.number(key, _TOLERANCES) for key in own.content}


def _released_settings(draft: Draft) -> dict[str, Any] | None:
    settings, value = draft.settings, draft.values.get("")
    if not (value and value.is_state):
        return None
    match settings["kind"]:
        case "synthetic" | "pin":
            return settings
        case "adc":
            return settings | {"edges_mv": draft.edges, "hysteresis_mv": int(draft.hysteresis)}
        case "function":
            bins = {"edges": draft.edges, "hysteresis": draft.hysteresis}
            return {"kind": "function", "function": settings["function"]} | bins
    return None
