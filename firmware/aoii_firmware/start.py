"""Starts the role that the board's settings name. A flashed board's main.py calls `run`."""

import json
import sys
import time

import machine

from aoii_firmware.sleep import load, remember
from aoii_protocol.files import SETTINGS_FILE

_CRASH_PAUSE_MS = 5000


def run() -> None:
    """Runs until Ctrl-C. After any other error it shows the cause and reboots."""
    try:
        with open(SETTINGS_FILE) as file:
            settings = json.load(file)
        # Each role loads only what it needs: memory is short, and a deep sleeper boots often.
        load(*settings["role"])(settings).run()
    except KeyboardInterrupt:
        remember(None)  # the reset that follows is a flashing tool's, and no crash
        machine.WDT(timeout=settings["watchdog_ms"])
        raise
    except Exception as error:
        sys.print_exception(error)
        time.sleep_ms(_CRASH_PAUSE_MS)
        machine.reset()
