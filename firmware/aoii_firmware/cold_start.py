"""What a board does when it starts with no kept state: at power-on, at a reset or after a crash."""

import os

import machine
from machine import I2C, Pin

from aoii_firmware.sensors import load_drivers
from aoii_firmware.sleep import hold_pins, load, remember
from aoii_firmware.supply import power_vext
from aoii_protocol.files import BOOTS_FILE
from aoii_protocol.timing import LONGEST_BACKOFF_MS, STAY_AWAKE_MS, UNTIMED_BOOT_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.node import Node

_FIRST_CRASH_REST_MS = 4000
_DISPLAY_ADDRESS = 0x3C
_DISPLAY_SLEEP = b"\xae\x8d\x10"  # for an SSD1306: display off, charge pump off


def prepare_board(profile: "dict[str, Any]") -> None:
    """Turns off what the board does not need."""
    power_vext(profile, False, "sensor")
    if "display_sda" in profile:
        sda, scl = profile["display_sda"], profile["display_scl"]
        try:
            I2C(0, sda=Pin(sda), scl=Pin(scl)).writeto_mem(_DISPLAY_ADDRESS, 0, _DISPLAY_SLEEP)
        except OSError:  # none is fitted
            pass
        for pin in (sda, scl):
            Pin(pin, Pin.IN)


def start(node: "Node", memory: bytes) -> None:
    """Starts a node that is to call its host. One that has crashed sleeps first.

    `memory` is what RTC memory held: the number of crashes in a row, the order to install an
    update, or something that is not ours.
    """
    cause = machine.reset_cause()
    if cause == machine.DEEPSLEEP_RESET and memory.startswith(b"{"):
        load(".heap", "collect_often")()
        load(".staging", "install_and_restart")(node, memory)
    was_running = cause != machine.PWRON_RESET and memory.isdigit()
    has_crashed = was_running and cause != machine.DEEPSLEEP_RESET
    node.crashes = int(memory) + has_crashed if was_running else 0
    remember(node.crashes)
    node.faults = node.first_slot = node.talk_ms = node.earliest_ms = 0
    node.boot_ms, node.said, node.backlog = UNTIMED_BOOT_MS, None, b""
    node.kept = [{} for _ in node.settings["node"]["sensors"]]
    prepare_board(node.board)
    conversation = node.conversation()
    if has_crashed and node.sleeps:
        # The rest is four times as long after each crash in a row.
        rest_ms = _FIRST_CRASH_REST_MS << 2 * min(node.crashes - 1, 8)
        conversation.link.sleep()
        hold_pins(node.board, True)
        machine.deepsleep(min(rest_ms, 2 * LONGEST_BACKOFF_MS))
    load_drivers(node)
    conversation.joining().keyring.boot = _count_boot()
    conversation.joining().calls.note_boot()
    if not was_running:
        conversation.listen_until_ms = conversation.awake_until_ms = STAY_AWAKE_MS
    if any("counts_pulses" in each.settings for each in node.drivers):
        node.pins = load(".pins", "Pins")(node)


def _count_boot() -> int:
    """Counts this power-on in the flash. Flashing starts the count at a random number."""
    with open(BOOTS_FILE) as file:
        boot = int(file.read()) + 1
    with open(BOOTS_FILE + ".new", "w") as file:
        file.write(str(boot))
    os.rename(BOOTS_FILE + ".new", BOOTS_FILE)
    return boot
