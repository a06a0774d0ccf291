"""TI's TMP117 thermometer, which counts 128 to a degree. It shuts down after a single shot."""

from aoii_firmware.registers import RegisterSensor

_HIGH_LIMIT = 2
_LOW_LIMIT = 3
_DEVICE_ID = 0x0F
# Both with no averaging, and with a pin that goes low outside the limits.
_MEASURE_ONCE = 0x0C00
_MEASURE_EVERY_SECOND = 0x0200
_READY = 0x2000
_MEASURING_MS = 18


class Driver(RegisterSensor):
    def start(self) -> int:
        self.identify(_DEVICE_ID, 0x117)
        self.configure(_MEASURE_ONCE)
        return _MEASURING_MS

    def read(self, slot: int) -> int:
        count = (self.result(_READY) ^ 0x8000) - 0x8000
        return (count * 100 + 64) // 128

    def _arm(self, low: int, high: int) -> None:
        self.put(_LOW_LIMIT, _first_count(low))
        self.put(_HIGH_LIMIT, _first_count(high + 1) - 1)
        self.configure(_MEASURE_EVERY_SECOND)


def _first_count(steps: int) -> int:
    """The lowest count that reads as so many steps."""
    return (steps * 128 - 64 + 99) // 100
