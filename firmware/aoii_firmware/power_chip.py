"""The T-Beam's power chip, an AXP192 or an AXP2101. The radio is dark until it is told."""

import time

from machine import I2C, Pin

_ADDRESS = 0x34
_AXP2101_ID = 0x4A


class PowerChip:
    def __init__(self, sda: int, scl: int) -> None:
        self._bus = I2C(0, sda=Pin(sda), scl=Pin(scl))
        self._is_axp2101 = self._read(0x03) == _AXP2101_ID

    def power_radio(self) -> None:
        if self._is_axp2101:
            self._update(0x93, 0x1F, 28)  # ALDO2: 0.5 V + 28 × 0.1 V
            self._update(0x90, 0x02, 0x02)
            self._update(0x30, 0x01, 0x01)  # measure the battery
        else:
            self._update(0x28, 0xF0, 0xF0)  # LDO2: 1.8 V + 15 × 0.1 V
            self._update(0x12, 0x04, 0x04)
        time.sleep_ms(10)

    def battery_mv(self) -> int:
        if self._is_axp2101:
            return (self._read(0x34) & 0x1F) << 8 | self._read(0x35)
        return (self._read(0x78) << 4 | self._read(0x79) & 0x0F) * 11 // 10

    def _read(self, register: int) -> int:
        return self._bus.readfrom_mem(_ADDRESS, register, 1)[0]

    def _update(self, register: int, mask: int, bits: int) -> None:
        self._bus.writeto_mem(_ADDRESS, register, bytes([self._read(register) & ~mask | bits]))
