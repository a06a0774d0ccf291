"""The testbeds of `demo` and `compare`: a gateway, and nodes that follow chains or a recording."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial
from math import floor, log10
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aoii.config.file import parse_testbed
from aoii.config.spec import NodeSpec, Testbed
from aoii.lab.bench import Bench
from aoii.lab.replay.contest import Subject
from aoii.policies.registry import check_limits
from aoii.recordings.recording import Numbers

_BOARD = "heltec-v3"
_ADC_PIN = 4
_BIN_MV = 50
_RECORDED_SENSOR = str(Path(__file__).with_name("recorded_sensor.py"))
_LONGEST_NAME, _LONGEST_UNIT = 40, 12
# A function's number travels as up to this many steps of its resolution, either side of 0.
_MOST_STEPS = 8e6


def synthetic_nodes(states: int, rates: Sequence[float], seed: int) -> list[dict[str, Any]]:
    return [
        {"states": states, "source": {"kind": "synthetic", "r": r, "seed": seed}} for r in rates
    ]


def recorded_node(states: int) -> dict[str, Any]:
    edges_mv = [_BIN_MV * edge for edge in range(1, states)]
    return {"source": {"kind": "adc", "pin": _ADC_PIN, "edges_mv": edges_mv}}


def numbers_node(
    numbers: Numbers,
    tolerances: Sequence[float | None],
    file: str = _RECORDED_SENSOR,
    steps_per_tolerance: int = 1000,
) -> dict[str, Any]:
    """A node whose function in `file` gives the recording's columns, under plain names."""
    values: dict[str, Any] = {}
    columns = zip(numbers.names, numbers.units, numbers.values.T, tolerances, strict=True)
    for title, unit, column, tolerance in columns:
        letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", title))  # no accents
        name = "_".join(re.findall("[a-z0-9]+", letters.lower()))[:_LONGEST_NAME]
        if not name[:1].isalpha() or name in values:
            name = f"Value{len(values) + 1}"
        # The resolution is as fine as asked, if that leaves room for twice the largest value.
        wanted = -floor(log10(tolerance / steps_per_tolerance)) if tolerance else 2
        most = floor(log10(_MOST_STEPS / 2) - log10(abs(column).max() or 1))
        values[name] = {"decimals": max(min(max(wanted, 0), most, 6), -6)}
        if unit and unit.isprintable() and len(unit) <= _LONGEST_UNIT:
            values[name]["unit"] = unit
    named = {name: each for name, each in zip(values, tolerances, strict=True) if each is not None}
    return {"source": {"kind": "function", "file": file, "values": values, "tolerance": named}}


def subject_node(subject: Subject) -> dict[str, Any]:
    """A node whose sensor can measure this recording, be it of states or of numbers."""
    if isinstance(subject.recording, Numbers):
        return numbers_node(subject.recording, subject.tolerances or ())
    return recorded_node(subject.recording.state_count)


def play_recording(bench: Bench, node: NodeSpec, truth: NDArray[Any]) -> None:
    """Makes the node measure a row of `truth` in each slot, and the last one from then on."""
    for value, column in zip(node.values, truth.reshape(len(truth), -1).T, strict=True):
        bench.set_values(node.name, value.name, partial(_recorded_at, column.tolist()))


def _recorded_at(column: list[float], slot: int) -> float:
    return column[min(slot, len(column) - 1)]


def demo_testbed(nodes: list[dict[str, Any]], slot_ms: int, settings: dict[str, Any]) -> Testbed:
    testbed = parse_testbed(demo_content(nodes, slot_ms), settings, origin="demo")
    for node in testbed.nodes:
        check_limits(node.policy, node.policy_options)
    return testbed


def demo_content(nodes: list[dict[str, Any]], slot_ms: int) -> dict[str, Any]:
    """What the file of a testbed with these nodes would hold."""
    return {
        "slot": f"{slot_ms}ms",
        "radio": {"region": "EU868"},
        "gateways": {"gateway": {"board": _BOARD}},
        "nodes": {
            f"node{number}": node | {"id": number, "board": _BOARD}
            for number, node in enumerate(nodes, start=1)
        },
    }
