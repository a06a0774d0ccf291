"""The bench of the checks that run on real boards too."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from aoii.config.file import load_testbed
from aoii.config.firmware_folder import identity_of
from aoii.lab.bench import Bench
from aoii.lab.suite.steps import MakeBench, await_readings, one_node
from aoii_protocol.frames import Join
from aoii_protocol.packets import packet_bytes

_NODES: dict[str, dict[str, Any]] = {
    "listening": {},
    "wired": {"port": "usb"},
    "light sleep": {"sleep": "light"},
    "deep sleep": {"sleep": "deep"},
}
# About what a gateway sends to each node in all the checks together.
_PACKETS_PER_NODE = 120


def pytest_configure(config: pytest.Config) -> None:
    # Else each check is named by a long path from the working folder into the installed package.
    config.cwd_relative_nodeid = lambda nodeid: nodeid  # type: ignore[method-assign]


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Simulated boards are tried as each kind of node, and real ones as what they are."""
    if "node_kind" in metafunc.fixturenames:
        is_real = metafunc.config.getoption("testbed")
        metafunc.parametrize("node_kind", ["real boards"] if is_real else list(_NODES))


@pytest.fixture
def read_in_each_slot(
    request: pytest.FixtureRequest, aoii_bench: MakeBench
) -> Callable[..., Bench]:
    """Makes a bench whose nodes have all been heard. A real testbed ignores `node`."""

    def make(**node: Any) -> Bench:
        settings = {"mode": "poll", "policy": "fixed", "period": 1}
        if path := request.config.getoption("testbed"):
            settings["slot"] = _quickest_slot(path)
        bench = aoii_bench(one_node(**node), settings, seed=1)
        await_readings(bench)
        return bench

    return make


@pytest.fixture
def firmware_beyond_0_1(request: pytest.FixtureRequest) -> None:
    folder = request.config.getoption("aoii_firmware")
    if folder and identity_of(Path(folder))["version"].startswith("0.1."):
        pytest.skip("needs firmware 0.2 or later")


@pytest.fixture
def bench(read_in_each_slot: Callable[..., Bench], node_kind: str) -> Bench:
    return read_in_each_slot(**_NODES.get(node_kind, {}))


def _quickest_slot(path: Path) -> str:
    """The shortest slot, unless the checks would then use up a gateway's duty cycle."""
    testbed, slot_ms = load_testbed(path), 0.0
    for gateway in testbed.gateways:
        if gateway.radio:
            round_ms = len(testbed.nodes_of(gateway)) * gateway.airtime_ms(packet_bytes(Join))
            if _PACKETS_PER_NODE * round_ms > 0.75 * 3600 * gateway.radio.duty_permille:
                slot_ms = max(slot_ms, 1250 * round_ms / gateway.radio.duty_permille)
    return f"{math.ceil(slot_ms)}ms" if slot_ms else "shortest"
