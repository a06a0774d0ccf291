"""The parts of a board around the radio: its supplies, battery and display, and its pins in sleep.

Holding a pin is in ports/esp32/machine_pin.c and modesp32.c, but not in the type stubs.
"""

import time

import esp32
import machine
from machine import ADC, I2C, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_RESTING_LEVELS = (("cs", 1), ("reset", 1), ("rx_enable", 0))
_DISPLAY_ADDRESS = 0x3C
_DISPLAY_SLEEP = b"\xae\x8d\x10"  # for an SSD1306: display off, charge pump off


def read_mv(pin: int) -> int:
    return ADC(Pin(pin), atten=ADC.ATTN_11DB).read_uv() // 1000


def _drive(pin: int, level: int, hold: bool) -> None:
    Pin(pin, Pin.OUT, value=level, hold=hold)  # type: ignore[call-arg]


class Board:
    """One board, as its profile in boards.toml describes it."""

    def __init__(self, profile: "dict[str, Any]") -> None:
        self.profile = profile
        self._power_chip: Any = None
        self._vext_users: set[str] = set()
        self.release_pins()
        self.power_vext(False)
        if "display_sda" in profile and machine.reset_cause() != machine.DEEPSLEEP_RESET:
            self._put_display_to_sleep()
        if "power_chip_sda" in profile:
            from aoii_firmware.power_chip import PowerChip

            try:
                self._power_chip = PowerChip(profile["power_chip_sda"], profile["power_chip_scl"])
                self._power_chip.power_radio()
            except OSError:  # the radio then stays dark, which the host reports
                self._power_chip = None

    def power_vext(self, on: bool, user: str = "sensor") -> None:
        """Asks for the switched supply Vext, or gives it up. It is on while any user wants it."""
        if on:
            self._vext_users.add(user)
        else:
            self._vext_users.discard(user)
        self._drive_vext(hold=False)

    def feed_radio(self, on: bool) -> None:
        """On some boards the radio's antenna switch runs on Vext."""
        if self.profile.get("vext_feeds_radio") and on != ("radio" in self._vext_users):
            self.power_vext(on, "radio")

    def battery_mv(self) -> int:
        """The battery's voltage, or 0 where the board cannot tell."""
        try:
            if self._power_chip:
                return int(self._power_chip.battery_mv())
            if "battery_pin" not in self.profile:
                return 0
            self._connect_divider(True)
            try:
                divided_mv = read_mv(self.profile["battery_pin"])
            finally:
                self._connect_divider(False)
            return int(divided_mv * self.profile["battery_percent"] // 100)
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
            if name in self.profile:
                _drive(self.profile[name], level, hold)
        # When its pin floats, a resistor turns Vext off. A user's own code may drive it, too.
        if self._vext_users:
            self._drive_vext(hold)

    def _drive_vext(self, hold: bool) -> None:
        if "vext" in self.profile:
            on_level = self.profile["vext_level"]
            _drive(self.profile["vext"], on_level if self._vext_users else 1 - on_level, hold)

    def _connect_divider(self, on: bool) -> None:
        pin = self.profile.get("battery_enable")
        if pin is None:
            return
        if pin == self.profile.get("vext"):
            self.power_vext(on, "battery")
        else:
            on_level = self.profile["battery_enable_level"]
            _drive(pin, on_level if on else 1 - on_level, False)
        if on:
            time.sleep_ms(5)

    def _put_display_to_sleep(self) -> None:
        """The display stays asleep for as long as it has power, so once is enough."""
        sda, scl = self.profile["display_sda"], self.profile["display_scl"]
        try:
            I2C(0, sda=Pin(sda), scl=Pin(scl)).writeto_mem(_DISPLAY_ADDRESS, 0, _DISPLAY_SLEEP)
        except OSError:  # none is fitted
            pass
        for pin in (sda, scl):
            Pin(pin, Pin.IN)
