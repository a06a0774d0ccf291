"""The level of a digital pin."""

from machine import Pin

from aoii_firmware.sensors import Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def input_pin(settings: "dict[str, Any]") -> Pin:
    pulls: dict[str, Any] = {"up": Pin.PULL_UP, "down": Pin.PULL_DOWN, "none": None}
    return Pin(settings["pin"], Pin.IN, pulls[settings["pull"]])


class Driver(Sensor):
    def __init__(self, settings: "dict[str, Any]", node_id: int) -> None:
        super().__init__(settings, node_id)
        self._pin = input_pin(settings)

    def read(self, slot: int) -> int:
        return int(self._pin.value() ^ self.settings["invert"])
