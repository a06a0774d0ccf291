"""Stands in for `machine` and `esp32`."""

import binascii

import bus

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET = 1, 2, 3, 4
_CAUSES = {
    "power": PWRON_RESET,
    "reset": HARD_RESET,
    "watchdog": WDT_RESET,
    "deep": DEEPSLEEP_RESET,
}


class Pin:
    IN, OUT = 1, 3
    PULL_DOWN, PULL_UP = 1, 2

    def __init__(self, number: int, mode: int = -1, pull: "Any" = None, **settings: "Any") -> None:
        self.number = number

    def value(self, level: int | None = None) -> int | None:
        return int(bus.ask("pin", self.number)) if level is None else None


class ADC:
    ATTN_11DB = 3

    def __init__(self, pin: Pin, atten: int = 0) -> None:
        self._pin = pin

    def read_uv(self) -> int:
        return int(bus.ask("pin", self._pin.number)) * 1000


class SPI:
    def __init__(self, number: int, **settings: "Any") -> None:
        pass


class I2C:
    """Registers that hold what is written to them, at every address."""

    def __init__(self, number: int, **settings: "Any") -> None:
        self._registers: dict[tuple[int, int], int] = {}

    def readfrom_mem(self, address: int, register: int, count: int) -> bytes:
        return bytes([self._registers.get((address, register + i), 0) for i in range(count)])

    def writeto_mem(self, address: int, register: int, data: bytes) -> None:
        for i in range(len(data)):
            self._registers[address, register + i] = data[i]


class WDT:
    def __init__(self, timeout: int) -> None:
        self._timeout_ms = timeout
        self.feed()

    def feed(self) -> None:
        bus.watchdog_expires_ms = bus.now_ms + self._timeout_ms


class RTC:
    def memory(self, data: bytes | None = None) -> bytes | None:
        if data is None:
            return binascii.unhexlify(bus.facts["rtc_memory"])
        if len(data) > 2048:
            raise ValueError("buffer too long")
        bus.facts["rtc_memory"] = binascii.hexlify(data).decode()
        bus.act("rtc_memory", bus.facts["rtc_memory"])
        return None


def unique_id() -> bytes:
    return binascii.unhexlify(bus.facts["chip_id"])


def reset_cause() -> int:
    return _CAUSES[bus.facts["reset_cause"]]


def reset() -> None:
    bus.reset("reset")


def lightsleep(duration_ms: int) -> None:
    bus.sleep(duration_ms, "light")


def deepsleep(duration_ms: int) -> None:
    bus.reset("deep", duration_ms)


def gpio_deep_sleep_hold(enable: bool) -> None:
    pass
