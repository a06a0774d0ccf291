"""The files that make a board a certain node or gateway, and checksums to tell stale ones."""

import ast
import json
import secrets
import zlib
from dataclasses import asdict
from importlib.util import decode_source
from pathlib import Path
from typing import Any

from aoii.config.radio import Radio
from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.errors import UserError
from aoii_protocol.frames import BOOT_BYTES
from aoii_protocol.packets import check_of

SETTINGS_FILE = "aoii.json"
MAIN_FILE = "main.py"
_MAIN = b"import aoii_firmware.start\n\naoii_firmware.start.run()\n"


def board_files(spec: GatewaySpec | NodeSpec, slot_ms: int, key: bytes | None) -> dict[str, bytes]:
    """What a board needs beside the firmware and the driver, in the order in which to write it."""
    files = {}
    if isinstance(spec, NodeSpec):
        assert key
        settings = _node_settings(spec, slot_ms, key)
        # A count that began at 0 after each flashing would bring back old session keys.
        files["aoii_boots"] = str(secrets.randbits(8 * BOOT_BYTES - 1)).encode()
        if spec.source.file:
            files["aoii_sensor.py"] = _sensor_code(spec.source.file)
    else:
        settings = _gateway_settings(spec, slot_ms)
    return files | {SETTINGS_FILE: json.dumps(settings).encode(), MAIN_FILE: _MAIN}


def _sensor_code(path: Path) -> bytes:
    try:
        # MicroPython reads plain UTF-8 only, where CPython also knows a BOM or a coding line.
        code = decode_source(path.read_bytes())
        ast.parse(code)
    except (SyntaxError, ValueError) as error:
        raise UserError(f"{path} is not valid Python: {error}.") from error
    return code.encode()


def _crc(value: Any) -> int:
    # Flashed boards hold this number: what goes into it must never change.
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def radio_crc(radio: Radio) -> int:
    return _crc(asdict(radio))


def source_crc(node: NodeSpec) -> int:
    return _crc(node.source.settings)


def wiring_check(node: NodeSpec) -> bytes:
    """A digest of all that only flashing can change, which the node repeats when it joins."""
    code = _sensor_code(node.source.file).decode() if node.source.file else None
    wiring = json.dumps([node.source.settings, node.source.read_ms, code], sort_keys=True)
    return check_of(wiring.encode())


def tuning(node: NodeSpec) -> bytes:
    """The settings that change over the air, as the node keeps them in its flash."""
    return json.dumps({"sleep": node.sleep}, separators=(",", ":")).encode()


def _watchdog_ms(slot_ms: int) -> int:
    # Long, since a board must wake to feed it.
    return min(max(10 * slot_ms, 120_000), 86_400_000)


def _gateway_settings(gateway: GatewaySpec, slot_ms: int) -> dict[str, Any]:
    assert gateway.radio
    return {
        "name": gateway.name,
        "board": gateway.board,
        "watchdog_ms": _watchdog_ms(slot_ms),
        "radio": asdict(gateway.radio),
        "radio_crc": radio_crc(gateway.radio),
    }


def _node_settings(node: NodeSpec, slot_ms: int, key: bytes) -> dict[str, Any]:
    settings = {
        "name": node.name,
        "board": node.board,
        "watchdog_ms": _watchdog_ms(slot_ms),
        "node": {
            "id": node.id,
            "key": key.hex(),
            "states": node.source.states,
            "sleep": node.sleep,
            "read_ms": node.source.read_ms,
            "source": node.source.settings,
            "source_crc": source_crc(node),
        },
    }
    if node.gateway.radio:
        settings["radio"] = asdict(node.gateway.radio)
    return settings
