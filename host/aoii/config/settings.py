"""The files that make a board a certain node or gateway, and checksums to tell stale ones."""

import json
import re
import secrets
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from aoii.config.alarms import alarm_rules, judges_itself
from aoii.config.boards import flashed_profile
from aoii.config.bytecode import MAIN
from aoii.config.firmware_folder import check_drivers, firmware_check, profile_in
from aoii.config.kind_folders import driver_module, outside_driver
from aoii.config.radio import Radio
from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.config.timetable import longest_packet_bytes, note_bytes
from aoii.config.user_code import read_user_code
from aoii.durations import DAY_MS
from aoii.errors import UserError
from aoii_protocol.files import BOOTS_FILE, SETTINGS_FILE, TUNING_FILE
from aoii_protocol.limits import BOOT_BYTES, MAX_STATES
from aoii_protocol.packets import check_of

RELEASED_BOOTS_FILE = "aoii_boots"
MAIN_FILE = "main.py"
UPDATE_FOLDER = "aoii_update"
SENSOR_FILE = re.compile(r"aoii_sensor[0-9]*\.py|aoii_trace[0-9]+\.bin")
"""Matches the name of a function or a recording that was flashed for a sensor."""
# A sleeping node that hangs for this long, beside twice its sensors' read time, is reset.
_HANG_MS = 30_000
_MEANING_KEYS = ("invert", "gain", "offset", "function", "seed", "move_chance", "rows")


def board_files(
    spec: GatewaySpec | NodeSpec, slot_ms: int, key: bytes | None, firmware: Path | None = None
) -> dict[str, bytes]:
    """What a board needs beside the firmware and the driver, in the order in which to write it."""
    files, board = {}, profile_in(firmware, spec.board)
    check_drivers(firmware, [spec])
    if isinstance(spec, NodeSpec):
        assert key
        settings = _node_settings(replace(spec, board=board), slot_ms, key)
        settings["edition"] = edition(spec, firmware_check(firmware)).hex()
        # A count that began at 0 after each flashing would bring back old session keys.
        files[BOOTS_FILE] = str(secrets.randbits(8 * BOOT_BYTES - 1)).encode()
        files |= _sensor_files(spec)
        files[TUNING_FILE] = tuning(spec)
    else:
        settings = _gateway_settings(replace(spec, board=board), slot_ms)
    return files | {SETTINGS_FILE: json.dumps(settings).encode(), MAIN_FILE: MAIN}


def outside_sources(spec: GatewaySpec | NodeSpec) -> dict[str, Path]:
    """The drivers that a board needs beside the firmware's own, by their paths as modules."""
    return {
        driver_module(sensor.folder).replace(".", "/") + ".py": file
        for sensor in (spec.sensors if isinstance(spec, NodeSpec) else ())
        if (file := outside_driver(sensor.folder, sensor.facts))
    }


def function_modules(node: NodeSpec) -> dict[Path, str]:
    """The name that each file of a user's function has on the board."""
    paths = dict.fromkeys(sensor.file for sensor in node.sensors if sensor.file)
    return {path: f"aoii_sensor{number or ''}" for number, path in enumerate(paths)}


def _trace_file(index: int) -> str:
    return f"aoii_trace{index}.bin"


def _sensor_files(node: NodeSpec) -> dict[str, bytes]:
    """The user's code and recordings."""
    files: dict[str, bytes] = {}
    for path, module in function_modules(node).items():
        code = read_user_code(path)
        for name, content in code.imports.items():
            if files.setdefault(name, content) != content:
                raise UserError(
                    f"The functions of node {node.name!r} import two different files as "
                    f"{name.partition('/')[2]}. Rename one of them."
                )
        files[f"{module}.py"] = code.main
    traces = [(index, sensor.trace) for index, sensor in enumerate(node.sensors)]
    return files | {_trace_file(index): trace.packed() for index, trace in traces if trace}


def sensor_settings(node: NodeSpec) -> list[dict[str, Any]]:
    """What the firmware's `Sensors` is flashed with."""
    modules, flashed = function_modules(node), []
    for index, sensor in enumerate(node.sensors):
        # The number of bins is left open, since edges change over the air.
        layout = [
            [
                key,
                value.width,
                value.least_steps,
                MAX_STATES - 1 if sensor.edges else value.most_code,
            ]
            for key, value in zip(sensor.keys, sensor.values, strict=True)
        ]
        files = {"module": modules[sensor.file]} if sensor.file else {}
        files |= {"file": _trace_file(index)} if sensor.trace else {}
        flashed.append(sensor.settings | files | {"values": layout})
    return flashed


def _crc(value: Any) -> int:
    # Flashed boards hold this number: what goes into it must never change.
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def radio_crc(radio: Radio) -> int:
    return _crc(asdict(radio))


def source_crc(node: NodeSpec) -> int | None:
    """What firmware 0.1 says of its source, or None for a node that it could not run."""
    released = node.sensors[0].released_settings
    return None if released is None else _crc(released)


def meaning_crc(node: NodeSpec, units: Mapping[str, str] = {}) -> int:
    """A digest of what a node's readings mean. When it changes, a store begins a new series.

    `units` take the place of those of the values that they name.
    """
    if (released := source_crc(node)) is not None:
        return released
    # Stores hold this number: what goes into it must never change.
    return _crc(
        [
            [
                sensor.kind,
                sensor.edges,
                sensor.trace and sha256(sensor.trace.packed()).hexdigest(),
                {key: sensor.settings[key] for key in _MEANING_KEYS if key in sensor.settings},
                [
                    [
                        v.name,
                        v.states,
                        units.get(v.name, v.unit),
                        v.decimals,
                        v.least_steps,
                        v.width,
                    ]
                    for v in sensor.values
                ],
            ]
            for sensor in node.sensors
        ]
    )


def wiring_check(node: NodeSpec) -> bytes:
    """A digest of all that only flashing can change, which the node repeats when it joins."""
    try:
        files = {name: sha256(data).hexdigest() for name, data in _sensor_files(node).items()}
    except UserError:  # it is warned of when the file is loaded, and must not stop other nodes
        files = {}
    wiring = [sensor_settings(node), node.read_ms, files]
    return check_of(json.dumps(wiring, sort_keys=True).encode())


def edition(node: NodeSpec, firmware: bytes) -> bytes:
    """The checks of a node's firmware and of its settings, whatever its key and the slot."""
    drivers = b"".join(path.read_bytes() for path in outside_sources(node).values())
    settings = json.dumps(_node_settings(node, 0, b""), sort_keys=True).encode()
    return firmware + check_of(settings + drivers)


def tuning(node: NodeSpec) -> bytes:
    """The settings that change over the air, as the node keeps them in its flash."""
    settings: dict[str, Any] = {
        "sleep": node.sleep,
        "every_change": node.every_change,
        "followed": node.followed,
        "tolerances": [value.slack_steps for value in node.values],
        "sensors": [[each.edges, each.hysteresis] if each.edges else 0 for each in node.sensors],
    }
    if rules := [each for each in alarm_rules(node) if judges_itself(node, node.values[each[0]])]:
        settings["alarms"] = rules
    return json.dumps(settings, separators=(",", ":")).encode()


def _watchdog_ms(slot_ms: int) -> int:
    # Long, since a board must wake to feed it.
    return min(max(10 * slot_ms, 120_000), DAY_MS)


def _gateway_settings(gateway: GatewaySpec, slot_ms: int) -> dict[str, Any]:
    assert gateway.radio
    return {
        "name": gateway.name,
        "role": ["aoii_firmware.gateway", "Gateway"],
        "board": flashed_profile(gateway.board),
        "watchdog_ms": _watchdog_ms(slot_ms),
        "radio": asdict(gateway.radio),
        "radio_crc": radio_crc(gateway.radio),
    }


def _node_settings(node: NodeSpec, slot_ms: int, key: bytes) -> dict[str, Any]:
    sensors = sensor_settings(node)
    for each, sensor in zip(sensors, node.sensors, strict=True):
        # These keys are not in the wiring check, which released boards hold.
        each["driver"] = driver_module(sensor.folder)
        if outside_driver(sensor.folder, sensor.facts):
            each |= {"driver": "aoii_firmware.outside", "outside_driver": each["driver"]}
        each |= {key: True for key in ("is_switch", "counts_pulses") if getattr(sensor.facts, key)}
        if sensor.alert:
            pairs = zip(sensor.values, sensor.finest, strict=True)
            each["finest"] = [round(finest * 10**value.decimals) for value, finest in pairs]
            each["alert_level"] = sensor.alert.level
        each |= {"node": node.id} if node.synthetic else {}
    supplies = {each.pins["power_pin"][0] for each in node.sensors if "power_pin" in each.pins}
    settings = {
        "name": node.name,
        "role": ["aoii_firmware.node", "Node"],
        "packet_bytes": longest_packet_bytes(node.gateway),
        "hang_ms": _HANG_MS + 2 * node.read_ms,
        "board": flashed_profile(node.board, supplies),
        "watchdog_ms": _watchdog_ms(slot_ms),
        "node": {
            "id": node.id,
            "key": key.hex(),
            "read_ms": node.read_ms,
            "sensors": sensors,
            "wiring_check": wiring_check(node).hex(),
        },
    }
    if any(sensor.facts.counts_pulses for sensor in node.sensors):
        settings["role"] = ["aoii_firmware.pulses", "counting_node"]
    if any("power_pin" in each for each in sensors):
        settings["warm_up_ms"] = max(sensor.warm_up_ms for sensor in node.sensors)
    if room := note_bytes(node):
        settings["note_bytes"] = room
    if node.gateway.radio:
        settings["radio"] = asdict(node.gateway.radio)
    return settings
