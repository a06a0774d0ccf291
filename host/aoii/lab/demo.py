"""The testbed of `aoii demo`: one gateway, and nodes that follow a chain or a recording."""

from collections.abc import Sequence
from typing import Any

from aoii.config.file import parse_testbed
from aoii.config.spec import Testbed

_BOARD = "heltec-v3"
_ADC_PIN = 4
_BIN_MV = 50


def synthetic_nodes(states: int, rates: Sequence[float], seed: int) -> list[dict[str, Any]]:
    return [
        {"states": states, "source": {"kind": "synthetic", "r": r, "seed": seed}} for r in rates
    ]


def recorded_node(states: int) -> dict[str, Any]:
    edges_mv = [_BIN_MV * edge for edge in range(1, states)]
    return {"source": {"kind": "adc", "pin": _ADC_PIN, "edges_mv": edges_mv}}


def demo_testbed(nodes: list[dict[str, Any]], slot_ms: int, settings: dict[str, Any]) -> Testbed:
    content = {
        "slot": f"{slot_ms}ms",
        "radio": {"region": "EU868"},
        "gateways": {"gateway": {"board": _BOARD}},
        "nodes": {
            f"node{number}": node | {"id": number, "board": _BOARD}
            for number, node in enumerate(nodes, start=1)
        },
    }
    return parse_testbed(content, settings, origin="demo")
