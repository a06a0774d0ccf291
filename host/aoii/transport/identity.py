"""Whether a board is what the testbed file says, and if not, the likely cause."""

import shlex

from aoii.config.settings import radio_crc, source_crc
from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.errors import UserError
from aoii.transport.port import Port
from aoii_protocol.frames import Accept
from aoii_protocol.messages import GATEWAY, WIRED_NODE, Identity
from aoii_protocol.outcomes import OK


def _flash(name: str) -> str:
    return f"`aoii flash {shlex.quote(name)}`"


def explain_silence(spec: GatewaySpec, port: Port, echoed: bool) -> str:
    text = port.recent_text.decode("ascii", "replace")
    if "Traceback" in text:
        errors = [line for line in text.splitlines() if "Error" in line] or ["an error"]
        return f"The firmware on {port.url} stops with {errors[-1]!r}. Run {_flash(spec.name)}."
    if echoed or ">>>" in text:
        return f"{port.url} has MicroPython but no aoii firmware running. Run {_flash(spec.name)}."
    return (
        f"No aoii firmware answers on {port.url}. Check that this is the port of {spec.name!r}, "
        f"not of a node with a radio, and that it was flashed with {_flash(spec.name)}."
    )


def check_identity(spec: GatewaySpec, identity: Identity) -> None:
    if identity.role != (GATEWAY if spec.radio else WIRED_NODE):
        found = "a gateway" if identity.role == GATEWAY else "a wired node"
        raise UserError(
            f"The board on the port of {spec.name!r} is {found}. "
            f"Check the port, or run {_flash(spec.name)}."
        )
    if spec.radio and identity.radio_state != OK:
        raise UserError(
            f"Gateway {spec.name!r} finds no radio chip. Is it really a {spec.board['title']}? "
            f"If not, correct `board` and run {_flash(spec.name)}."
        )
    if spec.radio and identity.radio_crc != radio_crc(spec.radio):
        raise UserError(
            f"Gateway {spec.name!r} was flashed with other radio settings than the file now has. "
            f"Run {_flash(spec.name)}, and flash its nodes again too."
        )


def node_mismatch(node: NodeSpec, accept: Accept) -> str | None:
    """Why this node's readings cannot be trusted to mean what the file says, if so."""
    flashed = accept.states, accept.read_ms, accept.source_crc
    if flashed == (node.source.states, node.source.read_ms, source_crc(node)):
        return None
    return f"was flashed with another source than the file now has. Run {_flash(node.name)}."
