"""The serial ports that may have a board on them. No port is opened to find out."""

import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from serial.tools import list_ports

_LINKS = Path("/dev/serial")
_USB_VENDORS = {
    0x10C4: "CP210x bridge",
    0x1A86: "CH340 or CH9102 bridge",
    0x0403: "FTDI bridge",
    0x303A: "ESP32 native USB",
    0x2886: "Seeed native USB",
}
_STOCK_SERIAL_NUMBERS = (None, "", "0001")


class LikelyPort(NamedTuple):
    device: str
    """A name that outlasts replugging, where the system has one."""
    description: str


def likely_ports() -> list[LikelyPort]:
    found = [port for port in sorted(list_ports.comports()) if port.vid in _USB_VENDORS]
    alike = Counter(port.serial_number for port in found)
    ports = []
    for port in found:
        # Boards that share a serial number share one by-id name, which goes to the last plugged in.
        is_unique = (
            port.serial_number not in _STOCK_SERIAL_NUMBERS and alike[port.serial_number] == 1
        )
        link = _link_to(port.device, ("by-id", "by-path") if is_unique else ("by-path",))
        description = f"{_USB_VENDORS[port.vid or 0]}, USB {port.vid:04x}:{port.pid:04x}"
        if link:
            description += f", now {port.device}"
        ports.append(LikelyPort(link or port.device, description))
    return ports


def _link_to(device: str, kinds: tuple[str, ...]) -> str | None:
    for kind in kinds:
        for link in sorted((_LINKS / kind).glob("*")):
            if os.path.realpath(link) == os.path.realpath(device):
                return str(link)
    return None
