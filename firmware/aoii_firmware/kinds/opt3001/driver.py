"""TI's OPT3001 light sensor. It shuts down after a single shot.

A result or a limit is in hundredths of a lux: 12 bits, shifted left by the 4 bits above them.
"""

from aoii_firmware.registers import RegisterSensor
from aoii_firmware.sensors import SensorError
from aoii_protocol.values import OUT_OF_RANGE

_LOW_LIMIT = 2
_HIGH_LIMIT = 3
_DEVICE_ID = 0x7F
# Both for 100 ms in a range of its own choice, with a pin that goes low outside the limits.
_MEASURE_ONCE = 0xC210
_MEASURE_ALWAYS = 0xC410
_READY = 0x80
_MEASURING_MS = 150  # 113 at most, unless it has to change its range
_FULL_SCALE = 0xBFFF


class Driver(RegisterSensor):
    def start(self) -> int:
        self.identify(_DEVICE_ID, 0x3001)
        self.configure(_MEASURE_ONCE)
        return _MEASURING_MS

    def read(self, slot: int) -> int:
        word = self.result(_READY)
        if word >= _FULL_SCALE:
            raise SensorError(OUT_OF_RANGE)
        return ((word & 0xFFF) << (word >> 12)) // 10

    def _arm(self, low: int, high: int) -> None:
        # No result lies between a limit and what it is rounded to.
        self.put(_LOW_LIMIT, _word(10 * low, True))
        self.put(_HIGH_LIMIT, _word(10 * high + 9, False))
        self.configure(_MEASURE_ALWAYS)


def _word(hundredths: int, rounds_up: bool) -> int:
    for shift in range(12):
        bits = -(-hundredths >> shift) if rounds_up else hundredths >> shift
        if bits <= 0xFFF:
            return shift << 12 | bits
    return _FULL_SCALE
