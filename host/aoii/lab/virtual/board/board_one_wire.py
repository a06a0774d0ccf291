"""Stands in for an ESP32 image's `onewire`, `ds18x20` and `dht`, and for `_onewire` beneath."""

import binascii

from board_sensors import Pin, ask, dht_readinto


def reset(pin: Pin) -> bool:
    return bool(ask("wire_reset", pin.number))


def readbit(pin: Pin) -> int:
    return int(ask("wire_slots", pin.number, 1, 1))


def writebit(pin: Pin, bit: int) -> None:
    ask("wire_slots", pin.number, bit, 1)


def readbyte(pin: Pin) -> int:
    return int(ask("wire_slots", pin.number, 0xFF, 8))


def writebyte(pin: Pin, byte: int) -> None:
    ask("wire_slots", pin.number, byte, 8)


def crc8(data: bytes) -> int:
    return int(ask("wire_crc", list(data)))


class OneWireError(Exception):
    pass


class OneWire:
    def __init__(self, pin: Pin) -> None:
        self.pin = pin

    def scan(self) -> list[bytes]:
        """The search is left to the testbed, which saves some 200 requests for each chip."""
        return [binascii.unhexlify(rom) for rom in ask("wire_roms", self.pin.number)]


class DS18X20:
    def __init__(self, wire: OneWire) -> None:
        self._pin = wire.pin
        self.scan = wire.scan
        self.buf = bytes(9)

    def convert_temp(self) -> None:
        self._command(b"\xcc\x44")

    def read_scratch(self, rom: bytes) -> bytes:
        self._command(b"\x55" + rom + b"\xbe")
        self.buf = bytes([readbyte(self._pin) for _ in range(9)])
        if crc8(self.buf):
            raise Exception("CRC error")
        return self.buf

    def _command(self, data: bytes) -> None:
        if not reset(self._pin):
            raise OneWireError
        for byte in data:
            writebyte(self._pin, byte)


class DHT22:
    def __init__(self, pin: Pin) -> None:
        self._pin = pin
        self.buf = bytearray(5)

    def measure(self) -> None:
        dht_readinto(self._pin, self.buf)
        if sum(self.buf[:4]) % 256 != self.buf[4]:
            raise Exception("checksum error")
