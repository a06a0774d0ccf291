"""The base of the drivers for TI's chips on I2C whose registers are words of 16 bits."""

from aoii_firmware.i2c import I2cSensor
from aoii_firmware.sensors import SensorError
from aoii_protocol.values import MISSING, TIMED_OUT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_RESULT = 0
_CONFIGURATION = 1


class RegisterSensor(I2cSensor):
    """Reading the configuration clears its flags, and lets go of the alert pin."""

    if TYPE_CHECKING:

        def _arm(self, low: int, high: int) -> None:
            """Sets the chip to measure all the time, and to alert outside these steps."""

    def watch(self, windows: "dict[str, Any]") -> "dict[str, Any]":
        if not windows:
            return {}
        low, high, present = windows[""]
        low, high = min(low, present), max(high, present)
        self.connect()
        self._arm(low, high)
        return {"": [low, high]}

    def identify(self, register: int, identity: int) -> None:
        """Connects, and makes sure that the low 12 bits of a register are those of this chip."""
        self.connect()
        if (self.get(register) ^ identity) & 0xFFF:
            raise SensorError(MISSING)

    def configure(self, word: int) -> None:
        self.put(_CONFIGURATION, word)
        self.get(_CONFIGURATION)

    def result(self, ready_flag: int) -> int:
        if not self.get(_CONFIGURATION) & ready_flag:
            raise SensorError(TIMED_OUT)
        return self.get(_RESULT)

    def get(self, register: int) -> int:
        return int.from_bytes(self.bus.readfrom_mem(self.address, register, 2), "big")

    def put(self, register: int, word: int) -> None:
        self.bus.writeto_mem(self.address, register, (word & 0xFFFF).to_bytes(2, "big"))
