"""Sensirion's SHT30, SHT31 and SHT35. After a single measurement the chip idles by itself."""

from aoii_firmware.drivers.i2c import I2cSensor
from aoii_firmware.sensors import SensorError
from aoii_protocol.values import BAD_CHECKSUM, TIMED_OUT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Driver(I2cSensor):
    MEASURE = b"\x24\x00"  # high repeatability, with no clock stretching
    MEASURING_MS = 17  # 15.5 at most
    HUMIDITY_SPAN = (0, 1000)  # what the lowest and the highest word mean, in steps

    def start(self) -> int:
        self.connect()
        self.bus.writeto(self.address, self.MEASURE)
        return self.MEASURING_MS

    def read(self, slot: int) -> "dict[str, Any]":
        try:
            data = self.bus.readfrom(self.address, 6)
        except OSError:  # it does not answer until it has a result
            raise SensorError(TIMED_OUT)
        humidity = _scaled(data[3:], *self.HUMIDITY_SPAN)
        if isinstance(humidity, int):
            humidity = max(0, min(humidity, 1000))
        return {"temperature": _scaled(data[:3], -4500, 13_000), "humidity": humidity}


def _scaled(word: bytes, low: int, high: int) -> "int | SensorError":
    """`word` is two bytes and their CRC."""
    crc = 0xFF
    for byte in word:
        crc ^= byte
        for _ in range(8):
            crc = crc << 1 ^ (0x131 if crc & 0x80 else 0)
    if crc:
        return SensorError(BAD_CHECKSUM)
    return low + ((word[0] << 8 | word[1]) * (high - low) + 32767) // 65535
