"""Which board of a testbed is meant, and which port it is on."""

import contextlib
from collections.abc import Collection

from aoii.config.spec import GatewaySpec, NodeSpec, Testbed
from aoii.devices.ports import likely_ports
from aoii.devices.repl import LINK_ERRORS, Repl
from aoii.devices.survey import survey
from aoii.errors import UserError, suggest

_PATIENCE_S = 5.0


def find_board(testbed: Testbed, name: str) -> GatewaySpec | NodeSpec:
    boards = {board.name: board for board in testbed.boards}
    if name in boards:
        return boards[name]
    gateways = [board for board in testbed.boards if isinstance(board, GatewaySpec)]
    if name == "gateway" and len(gateways) == 1:
        return gateways[0]
    raise UserError(f"{testbed.path} has no gateway or node {name!r}. {suggest(name, boards)}")


def port_in_file(spec: GatewaySpec | NodeSpec) -> str | None:
    if isinstance(spec, GatewaySpec):
        return spec.port
    return spec.gateway.port if spec.is_wired else None


def find_port(chip_ids: Collection[str]) -> str:
    """The only likely port, or the one with one of those chips on it."""
    ports = likely_ports()
    if not ports:
        raise UserError(
            "No board is plugged in, it seems. Some USB cables carry only power, and a sleeping "
            "node on native USB shows only after its RST button. Or name the port with --port."
        )
    if len(ports) == 1:
        return ports[0].device
    for port in ports:
        if chip_ids and _chip_id(port.device) in chip_ids:
            return port.device
    listing = "".join(f"\n  {port.device}  ({port.description})" for port in ports)
    raise UserError(f"Several ports may be the board's. Choose one with --port:{listing}")


def _chip_id(port: str) -> str | None:
    """Asking stops the board's program, so it is restarted."""
    with contextlib.closing(Repl(port)) as repl, contextlib.suppress(UserError, *LINK_ERRORS):
        repl.open()
        if repl.enter(_PATIENCE_S):
            try:
                return survey(repl).chip_id
            finally:
                repl.restart()
    return None
