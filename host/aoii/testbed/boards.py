"""Board profiles: those that ship with the firmware, and a user's own."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

from aoii.testbed.table import Table

Profile = dict[str, Any]

LAST_PIN = 48
IMAGES = ("ESP32_GENERIC", "ESP32_GENERIC_S3")
_BUS_PINS = ("sck", "mosi", "miso", "cs", "reset")
_CHIP_PINS = {"sx1262": (*_BUS_PINS, "busy", "dio1"), "sx1276": (*_BUS_PINS, "dio0")}
_OTHER_PINS = ("rx_enable", "button", "battery_pin", "battery_enable")
_POWER_CHIP_PINS = ("power_chip_sda", "power_chip_scl")
_PINS = (*_BUS_PINS, "busy", "dio0", "dio1", *_OTHER_PINS, *_POWER_CHIP_PINS)
_NUMBERS = {"tcxo_mv": (1600, 3300), "battery_percent": (100, 2000), "battery_enable_level": (0, 1)}
_FLAGS = ("dio2_switch", "dc_dc")
_NEEDS = {
    "battery_pin": "battery_percent",
    "battery_enable": "battery_enable_level",
    "power_chip_sda": "power_chip_scl",
}


@cache
def built_in_boards() -> dict[str, Profile]:
    text = (files("aoii_firmware") / "boards.toml").read_text(encoding="utf-8")
    return _read_profiles(Table({"boards": tomllib.loads(text)}, "boards.toml"), {})


def read_boards(testbed: Table) -> dict[str, Profile]:
    return _read_profiles(testbed, built_in_boards())


def radio_pins(profile: Profile) -> dict[int, str]:
    """The pins that a sensor must leave alone."""
    names = (*_CHIP_PINS.get(profile.get("chip", ""), ()), "rx_enable", *_POWER_CHIP_PINS)
    return {profile[name]: name for name in names if name in profile}


def _read_profiles(parent: Table, known: dict[str, Profile]) -> dict[str, Profile]:
    profiles = dict(known)
    for name, table in parent.named_tables("boards"):
        table.allow("like", "title", "image", "chip", *_PINS, *_NUMBERS, *_FLAGS)
        profile = dict(profiles[table.choice("like", profiles)]) if "like" in table else {}
        profile["title"] = table.text("title", name)
        profile["image"] = table.choice("image", IMAGES, profile.get("image"))
        if "chip" in table:
            profile["chip"] = table.choice("chip", _CHIP_PINS)
        profile |= {key: table.integer(key, 0, LAST_PIN) for key in _PINS if key in table}
        profile |= {key: table.integer(key, *_NUMBERS[key]) for key in _NUMBERS if key in table}
        profile |= {key: table.flag(key, False) for key in _FLAGS if key in table}
        needed = [*_CHIP_PINS.get(profile.get("chip", ""), ())]
        needed += [partner for key, partner in _NEEDS.items() if key in profile]
        for key in needed:
            if key not in profile:
                table.refuse(key, "is missing, and the other settings of this board need it.")
        profiles[name] = profile
    return profiles
