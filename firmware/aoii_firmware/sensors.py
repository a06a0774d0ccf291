"""Physical sources: a digital pin, an ADC pin, a user's function."""

from machine import Pin

from aoii_firmware.board import read_mv
from aoii_firmware.sources import Source

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Digital(Source):
    def __init__(self, pin: int, pull: str, invert: bool) -> None:
        pulls: dict[str, Any] = {"up": Pin.PULL_UP, "down": Pin.PULL_DOWN, "none": None}
        self._pin = Pin(pin, Pin.IN, pulls[pull])
        self._invert = invert

    def read(self, slot: int) -> int:
        level = self._pin.value()
        return 1 - level if self._invert else level


class Binned(Source):
    """A value equal to an edge is in the upper bin. To leave a bin it must clear the hysteresis."""

    def __init__(self, edges: "list[Any]", hysteresis: "Any") -> None:
        self._edges = edges
        self._hysteresis = hysteresis

    def read(self, slot: int) -> int:
        value = self.measure()
        if value != value:
            raise ValueError("the sensor gave NaN")
        slack = self._hysteresis if self.slot >= 0 else 0
        if not self._bin(value - slack) <= self.state <= self._bin(value + slack):
            self.state = self._bin(value)
        self.slot = slot
        return self.state

    def measure(self) -> "Any":
        raise NotImplementedError

    def _bin(self, value: "Any") -> int:
        return len([edge for edge in self._edges if value >= edge])


class Analog(Binned):
    def __init__(self, pin: int, edges_mv: list[int], hysteresis_mv: int) -> None:
        super().__init__(edges_mv, hysteresis_mv)
        self._pin = pin

    def measure(self) -> int:
        return read_mv(self._pin)


class Function(Binned):
    """A user's function, which returns a state or, given edges, a value to cut into bins."""

    def __init__(self, name: str, edges: "list[Any]", hysteresis: "Any") -> None:
        super().__init__(edges, hysteresis)
        self._name = name

    def read(self, slot: int) -> int:
        if self._edges:
            return super().read(slot)
        value = self.measure()
        if value != int(value):
            raise ValueError("a state is a whole number")
        return int(value)

    def measure(self) -> "Any":
        # Imported here, so that a sensor that is missing at boot is a fault and not a dead node.
        return getattr(__import__("aoii_sensor"), self._name)()


def make_sensor(settings: "dict[str, Any]") -> Source:
    kind = settings["kind"]
    if kind == "pin":
        return Digital(settings["pin"], settings["pull"], settings["invert"])
    if kind == "adc":
        return Analog(settings["pin"], settings["edges_mv"], settings["hysteresis_mv"])
    return Function(settings["function"], settings["edges"], settings["hysteresis"])
