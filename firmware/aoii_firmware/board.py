"""The parts of a board around the radio: its power supply, its battery, its pins in sleep."""

import time

import esp32
from machine import ADC, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_RESTING_LEVELS = (("cs", 1), ("reset", 1), ("rx_enable", 0))


def read_mv(pin: int) -> int:
    return ADC(Pin(pin), atten=ADC.ATTN_11DB).read_uv() // 1000


class Board:
    # Holding pins is in ports/esp32/machine_pin.c and modesp32.c, but not in the stubs.

    def __init__(self, profile: "dict[str, Any]") -> None:
        self._profile = profile
        self._power_chip: Any = None
        self.release_pins()
        if "power_chip_sda" in profile:
            from aoii_firmware.power_chip import PowerChip

            try:
                self._power_chip = PowerChip(profile["power_chip_sda"], profile["power_chip_scl"])
                self._power_chip.power_radio()
            except OSError:  # the radio then stays dark, which the host reports
                self._power_chip = None

    def battery_mv(self) -> int:
        """0 where the board cannot tell."""
        profile = self._profile
        try:
            if self._power_chip:
                return int(self._power_chip.battery_mv())
            if "battery_pin" not in profile:
                return 0
            if "battery_enable" not in profile:
                return int(read_mv(profile["battery_pin"]) * profile["battery_percent"] // 100)
            level = profile["battery_enable_level"]
            enable = Pin(profile["battery_enable"], Pin.OUT, value=level)
            time.sleep_ms(5)
            divided_mv = read_mv(profile["battery_pin"])
            enable.value(1 - level)
            return int(divided_mv * profile["battery_percent"] // 100)
        except (OSError, ValueError):
            return 0

    def hold_pins(self) -> None:
        """Pins float in deep sleep, and on an S3 in light sleep too, which could wake the radio."""
        self._rest_pins(True)
        esp32.gpio_deep_sleep_hold(True)  # type: ignore[attr-defined]

    def release_pins(self) -> None:
        self._rest_pins(False)

    def _rest_pins(self, hold: bool) -> None:
        for name, level in _RESTING_LEVELS:
            if name in self._profile:
                Pin(self._profile[name], Pin.OUT, value=level, hold=hold)  # type: ignore[call-arg]
