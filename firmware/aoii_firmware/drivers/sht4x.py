"""Sensirion's SHT40, SHT41 and SHT45, which differ from an SHT3x only in these facts."""

from aoii_firmware.drivers.sht3x import Driver as Sht3x


class Driver(Sht3x):
    MEASURE = b"\xfd"  # high precision, with no heater
    MEASURING_MS = 10  # 8.3 at most
    HUMIDITY_SPAN = (-60, 1190)
