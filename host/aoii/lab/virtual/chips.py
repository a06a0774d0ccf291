"""Models of sensor chips, as their data sheets describe them on the wire.

A model turns true values into what its chip would send, in floating point and from the other end
than the firmware's driver. Each takes its data sheet's longest time, by the board's own clock.
"""

import struct
from bisect import bisect_left
from collections.abc import Callable, Generator
from typing import Any

Measure = Callable[[str], float]


class Chip:
    """`measure(key)` is the true value of one of the chip's quantities."""

    START_MS = 1
    """From power-on until it answers."""
    HAS_CHECKSUM = False

    def __init__(self, measure: Measure, settings: dict[str, Any]) -> None:
        self.measure = measure
        self.settings = settings
        self.fault: str | None = None
        self.canned: bytes | None = None
        """A result that it sends in place of its own, such as a data sheet's example."""
        self.now_ms = 0
        self.power_on()

    def power_on(self) -> None:
        self._done_ms: float | None = None
        self._result = self._pending = self.at_power_on()

    def at_power_on(self) -> bytes:
        return b""

    def sample(self) -> bytes:
        """The result of a measurement made now."""
        raise NotImplementedError

    def convert(self, duration_ms: float) -> None:
        self.result()
        self._pending = self.canned or self.sample()
        self._done_ms = self.now_ms + duration_ms

    @property
    def is_measuring(self) -> bool:
        return self._done_ms is not None and (self.fault == "stuck" or self.now_ms < self._done_ms)

    @property
    def is_asleep(self) -> bool:
        return not self.is_measuring

    def result(self) -> bytes:
        """That of the last measurement that has ended, with a bit flipped if that is its fault."""
        if not self.is_measuring:
            self._result, self._done_ms = self._pending, None
        if self.fault == "checksum" and self._result:
            return bytes([self._result[0] ^ 1]) + self._result[1:]
        return self._result


class I2cChip(Chip):
    def transfer(self, written: bytes, count: int) -> bytes | None:
        """Takes `written` and then gives `count` bytes. None if it does not acknowledge."""
        raise NotImplementedError


def _word(fraction: float) -> int:
    return max(0, min(round(fraction * 65535), 65535))


class Bme280(I2cChip):
    """Its trimming for temperature and pressure is the example in the BMP280's data sheet."""

    START_MS = 2
    CHIP_ID = 0x60
    T = (27504, 26435, -1000)
    P = (36477, -10685, 3024, 2855, 140, -7, 15500, -14600, 6000)
    H = (75, 362, 0, 313, 50, 30)

    def power_on(self) -> None:
        super().power_on()
        self._control = {0xF2: 0, 0xF4: 0, 0xF5: 0}
        self._pointer = 0

    def at_power_on(self) -> bytes:
        return bytes.fromhex("800000 800000 8000")

    @property
    def is_asleep(self) -> bool:
        return not self.is_measuring and self._control[0xF4] & 3 != 3

    def transfer(self, written: bytes, count: int) -> bytes:
        self._pointer = written[0] if written else self._pointer
        for register, value in zip(written[::2], written[1::2], strict=False):
            if register in self._control:
                self._control[register] = value
            if register == 0xF4 and value & 3:
                self.convert(9.3)
        return (
            bytes(self._registers()[self._pointer :][:count].ljust(count, b"\0")) if count else b""
        )

    def _registers(self) -> bytearray:
        if self.is_asleep:
            self._control[0xF4] &= ~3
        registers = bytearray(256)
        registers[0x88:0xA0] = struct.pack("<HhhH8h", *self.T, *self.P)
        registers[0xA1], h2, h3, h4, h5, h6 = self.H
        nibbles = (h5 & 15) << 4 | h4 & 15
        registers[0xE1:0xE8] = struct.pack("<hBbBbb", h2, h3, h4 >> 4, nibbles, h5 >> 4, h6)
        registers[0xD0], registers[0xF3] = self.CHIP_ID, 8 * self.is_measuring
        for register, value in self._control.items():
            registers[register] = value
        registers[0xF7:0xFF] = self.result()
        return registers

    def sample(self) -> bytes:
        raws, skipped = range(1 << 20), self.at_power_on()
        raw_t = bisect_left(
            raws, 5120 * self.measure("temperature"), hi=len(raws) - 1, key=self._fine
        )
        fine, pa = self._fine(raw_t), 100 * self.measure("pressure")
        raw_p = bisect_left(raws, -pa, hi=len(raws) - 1, key=lambda raw: -self._pa(raw, fine))
        percent = self.measure("humidity")
        raw_h = bisect_left(raws, percent, hi=0xFFFF, key=lambda raw: self._percent(raw, fine))
        # A quantity whose oversampling is 0 is skipped.
        return b"".join(
            [
                (raw_p << 4).to_bytes(3) if self._control[0xF4] & 0x1C else skipped[:3],
                (raw_t << 4).to_bytes(3) if self._control[0xF4] & 0xE0 else skipped[3:6],
                raw_h.to_bytes(2) if self._control[0xF2] & 7 else skipped[6:],
            ]
        )

    def _fine(self, raw: int) -> float:
        rise = raw / 2**14 - self.T[0] / 2**10
        return rise * self.T[1] + (rise / 8) ** 2 * self.T[2]

    def _pa(self, raw: int, fine: float) -> float:
        p1, p2, p3, p4, p5, p6, p7, p8, p9 = self.P
        warmth = fine / 2 - 64000
        offset = 16 * p4 + warmth * p5 / 2**13 + warmth**2 * p6 / 2**29
        span = p1 * (1 + warmth * p2 / 2**34 + warmth**2 * p3 / 2**53)
        pa = (2**20 - raw - offset) * 6250 / span
        return pa + (p9 * pa**2 / 2**31 + p8 * pa / 2**15 + p7) / 16

    def _percent(self, raw: int, fine: float) -> float:
        h1, h2, h3, h4, h5, h6 = self.H
        warmth = (fine - 76800) / 2**26
        first = 1 + h3 * warmth
        percent = (raw - 64 * h4 - 2**12 * h5 * warmth) * h2 / 2**16
        percent *= first * (1 + h6 * warmth * first)
        return percent * (1 - h1 * percent / 2**19)


class Bmp280(Bme280):
    CHIP_ID = 0x58


class Sht3x(I2cChip):
    START_MS = 2
    HAS_CHECKSUM = True
    MEASURE, MEASURING_MS = b"\x24\x00", 15.5
    IDENTIFY = b"\xf3\x2d"
    IDENTITY: tuple[int, ...] = (0x8010,)  # its status
    HUMIDITY = (0, 100)

    def transfer(self, written: bytes, count: int) -> bytes | None:
        if self.is_measuring and (written or count):
            return None
        if written == self.MEASURE:
            self.convert(self.MEASURING_MS)
        elif written == self.IDENTIFY:
            self._pending = self._with_crcs(*self.IDENTITY)
        if not count:
            return b""
        result, self._pending = self.result(), b""
        return result[:count].ljust(count, b"\xff") if result else None

    def sample(self) -> bytes:
        low, high = self.HUMIDITY
        humidity = _word((self.measure("humidity") - low) / (high - low))
        return self._with_crcs(_word((self.measure("temperature") + 45) / 175), humidity)

    @staticmethod
    def _with_crcs(*words: int) -> bytes:
        data = b""
        for word in words:
            remainder = (word ^ 0xFF00) << 8
            while remainder > 0xFF:
                remainder ^= 0x131 << remainder.bit_length() - 9
            data += struct.pack(">HB", word, remainder)
        return data


class Sht4x(Sht3x):
    MEASURE, MEASURING_MS = b"\xfd", 8.3
    IDENTIFY, IDENTITY = b"\x89", (0x0A01, 0x1234)  # its serial number
    HUMIDITY = (-6, 119)


class Bh1750(I2cChip):
    def power_on(self) -> None:
        super().power_on()
        self._exposure, self._is_on = 69, False

    def at_power_on(self) -> bytes:
        return bytes(2)

    @property
    def is_asleep(self) -> bool:
        return not (self._is_on or self.is_measuring)

    def transfer(self, written: bytes, count: int) -> bytes | None:
        if len(written) > 1:  # it takes one command at a time
            return None
        for command in written:
            if command in (0x00, 0x01):
                self._is_on = bool(command)
            elif command == 0x07 and self._is_on:
                self._result = self._pending = bytes(2)
            elif command in (0x10, 0x20):
                self._is_on = command == 0x10
                self.convert(180 * self._exposure / 69)
            elif command & 0xF8 == 0x40:
                self._exposure = (command & 7) << 5 | self._exposure & 31
            elif command & 0xE0 == 0x60:
                self._exposure = self._exposure & 0xE0 | command & 31
        return self.result()[:count]

    def sample(self) -> bytes:
        return _word(self.measure("") * 1.2 * self._exposure / 69 / 65535).to_bytes(2)


def dallas_crc(data: bytes) -> int:
    crc = 0
    for bit in _bits(data):
        crc = crc >> 1 ^ (0x8C if (crc ^ bit) & 1 else 0)
    return crc


def _bits(data: bytes) -> list[int]:
    return [byte >> place & 1 for byte in data for place in range(8)]


class Ds18b20(Chip):
    """The wire is low in a time slot if the board or any chip holds it so."""

    HAS_CHECKSUM = True

    def __init__(self, measure: Measure, settings: dict[str, Any]) -> None:
        super().__init__(measure, settings)
        own = bytes([0x28, settings["pin"], 0x5A, 0x17, 0x0B, 0, 0])
        stated = bytes.fromhex(settings.get("address", ""))
        self.rom = stated or own + bytes([dallas_crc(own)])
        self.reset()

    def at_power_on(self) -> bytes:
        return self._scratchpad(85 * 16, 0x0C)

    def sample(self) -> bytes:
        sixteenths = round(16 * max(-55, min(self.measure(""), 125)))
        return self._scratchpad(sixteenths, 0x10 - (sixteenths & 15))

    def reset(self) -> None:
        self._talk = self._conversation()
        self.level = next(self._talk)
        """What it puts on the wire in the next time slot."""

    def slot(self, level: int) -> None:
        self.level = self._talk.send(level)

    def _conversation(self) -> Generator[int, int, None]:
        command = yield from self._listen(8)
        is_chosen = command == 0xCC
        if command == 0x55:
            is_chosen = (yield from self._listen(64)) == int.from_bytes(self.rom, "little")
        for bit in _bits(self.rom) if command == 0xF0 else ():
            yield bit
            yield 1 - bit
            if (yield 1) != bit:
                break
        command = (yield from self._listen(8)) if is_chosen else 0
        if command == 0x44:
            self.convert(750)
        for bit in _bits(self.result()) if command == 0xBE else ():
            yield bit
        while True:
            yield 1

    @staticmethod
    def _listen(bits: int) -> Generator[int, int, int]:
        number = 0
        for place in range(bits):
            number |= (yield 1) << place
        return number

    @staticmethod
    def _scratchpad(sixteenths: int, remainder: int) -> bytes:
        data = struct.pack("<h6B", sixteenths, 0x4B, 0x46, 0x7F, 0xFF, remainder, 0x10)
        return data + bytes([dallas_crc(data)])


class Dht22(Chip):
    START_MS = 1000
    HAS_CHECKSUM = True

    def at_power_on(self) -> bytes:
        return bytes(5)

    def request(self) -> bytes:
        """It answers with its last result, and then measures."""
        result = self.result()
        if not self.is_measuring:
            self.convert(2000)
        return result

    def sample(self) -> bytes:
        tenths = round(10 * self.measure("temperature"))
        humidity = round(10 * max(0, min(self.measure("humidity"), 100)))
        data = struct.pack(">HH", humidity, min(abs(tenths), 0x7FFF) | 0x8000 * (tenths < 0))
        return data + bytes([sum(data) % 256])


class Ultrasonic(Chip):
    START_MS = 50
    _NO_ECHO_US = 38_000

    def power_on(self) -> None:
        super().power_on()
        self.is_triggered = False

    def echo_us(self) -> int | None:
        """The width of the pulse that answers the last trigger."""
        was_triggered, self.is_triggered = self.is_triggered, False
        if not was_triggered:
            return None
        if self.canned:
            return int.from_bytes(self.canned)
        there_and_back_us = round(2 * max(0, self.measure("")) / 0.0343)
        return (
            self._NO_ECHO_US if self.fault == "stuck" else min(there_and_back_us, self._NO_ECHO_US)
        )


CHIPS: dict[str, type[Chip]] = {
    "bme280": Bme280,
    "bmp280": Bmp280,
    "sht3x": Sht3x,
    "sht4x": Sht4x,
    "bh1750": Bh1750,
    "ds18b20": Ds18b20,
    "dht22": Dht22,
    "ultrasonic": Ultrasonic,
}
