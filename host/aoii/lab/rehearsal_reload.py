"""Reloads the testbed file of a rehearsal, whose boards stay as they were built."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from aoii.config.settings import wiring_check
from aoii.config.spec import NodeSpec, Testbed
from aoii.errors import UserError
from aoii.service.reload import Loader


def loader_for(built: Testbed, keys: Mapping[int, bytes], load: Callable[[], Testbed]) -> Loader:
    """It refuses a node that the boards of `built` cannot play."""
    boards = {node.name: _hardware(node) for node in built.nodes}

    def load_simulated() -> tuple[Testbed, dict[int, bytes]]:
        testbed = load().simulated()
        for node in testbed.nodes:
            if boards.get(node.name) != _hardware(node):
                raise UserError(
                    f"Node {node.name!r} is new, or has another id, board or sensors. Simulated "
                    "boards are built at the start, so that needs a restart of the monitor."
                )
        return testbed, dict(keys)

    return load_simulated


def _hardware(node: NodeSpec) -> tuple[object, ...]:
    # Edges count, since a simulated sensor makes up its number from the bin that is to be true.
    values = [replace(value, tolerance=None) for value in node.values]
    bins = [(sensor.edges, sensor.hysteresis) for sensor in node.sensors]
    return node.id, node.gateway.name, node.board, wiring_check(node), values, bins
