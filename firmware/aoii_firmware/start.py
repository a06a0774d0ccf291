"""Starts the role that the board's settings name. A flashed board's main.py calls `run`."""

import gc
import json
import sys
import time

import machine

from aoii_firmware.board import Board
from aoii_firmware.clock import Clock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_SETTINGS_FILE = "aoii.json"
_CRASH_PAUSE_MS = 5000


def run() -> None:
    """Runs until Ctrl-C. After any other error it shows the cause and reboots."""
    if sys.implementation.name == "micropython":
        # Collecting only once the heap is full leaves it in pieces too small to load a module.
        gc.threshold(gc.mem_free() // 16)
    try:
        with open(_SETTINGS_FILE) as file:
            settings = json.load(file)
        _run_role(settings)
    except Exception as error:
        sys.print_exception(error)
        time.sleep_ms(_CRASH_PAUSE_MS)
        machine.reset()


def _run_role(settings: "dict[str, Any]") -> None:
    # Each role loads only what it needs: memory is short, and a deep sleeper boots often.
    clock = Clock(settings["watchdog_ms"])
    board = Board(settings["board"])
    if "radio" not in settings:
        from aoii_firmware.node import Node
        from aoii_firmware.wire import Wire

        Node(clock, board, Wire(clock), settings["node"]).run()
        return

    from aoii_firmware.radio import Radio

    radio = Radio(clock, board, settings["radio"])
    if "node" in settings:
        from aoii_firmware.node import Node

        Node(clock, board, radio, settings["node"]).run()
    else:
        from aoii_firmware.gateway import Gateway

        Gateway(clock, radio, settings["radio_crc"]).run()
