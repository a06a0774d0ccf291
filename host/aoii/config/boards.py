"""Board profiles: those that ship with the firmware, and a user's own."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

from aoii.config.table import Table

Profile = dict[str, Any]

LAST_PIN = 48
# By image: the pins that the processor has, less those of its flash chip.
_FREE_PINS = {
    "ESP32_GENERIC": {*range(6), *range(12, 24), 25, 26, 27, *range(32, 40)},
    "ESP32_GENERIC_S3": {*range(22), *range(33, LAST_PIN + 1)},
}
_ADC_PINS = {
    "ESP32_GENERIC": {0, 2, 4, *range(12, 16), 25, 26, 27, *range(32, 40)},
    "ESP32_GENERIC_S3": set(range(1, 21)),
}
IMAGES = tuple(_FREE_PINS)
_FIRST_INPUT_ONLY_PIN = 34  # of a plain ESP32
_BUS_PINS = ("sck", "mosi", "miso", "cs", "reset")
_CHIP_PINS = {"sx1262": (*_BUS_PINS, "busy", "dio1"), "sx1276": (*_BUS_PINS, "dio0")}
_OTHER_PINS = ("rx_enable", "button", "battery_pin", "battery_enable")
_POWER_CHIP_PINS = ("power_chip_sda", "power_chip_scl")
_PINS = (*_BUS_PINS, "busy", "dio0", "dio1", *_OTHER_PINS, *_POWER_CHIP_PINS)
_OUTPUTS = ("sck", "mosi", "cs", "reset", "rx_enable", "battery_enable", *_POWER_CHIP_PINS)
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


def check_sensor_pin(source: Table, profile: Profile, uses_radio: bool) -> None:
    pin, image = source.integer("pin", 0, LAST_PIN), profile["image"]
    names = (*_CHIP_PINS.get(profile.get("chip", ""), ()), "rx_enable", *_POWER_CHIP_PINS)
    for name in names if uses_radio else ():
        if profile.get(name) == pin:
            source.refuse("pin", f"is {pin}, which this board uses for {name}.")
    if pin not in _FREE_PINS[image]:
        source.refuse("pin", f"is {pin}, which is no free pin under {image}.")
    if source.text("kind") == "adc" and pin not in _ADC_PINS[image]:
        choices = ", ".join(map(str, sorted(_ADC_PINS[image])))
        source.refuse("pin", f"is {pin}, which has no ADC. On this board those are {choices}.")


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
        _check_pins(table, profile)
        profiles[name] = profile
    return profiles


def _check_pins(table: Table, profile: Profile) -> None:
    """A pin that cannot do its job would crash the board at every boot."""
    image = profile["image"]
    users: dict[int, str] = {}
    for key in (*_CHIP_PINS.get(profile.get("chip", ""), ()), *_OTHER_PINS, *_POWER_CHIP_PINS):
        if (pin := profile.get(key)) is None:
            continue
        if pin not in _FREE_PINS[image]:
            table.refuse(key, f"is {pin}, which is no free pin under {image}. Check `image` too.")
        if key in _OUTPUTS and image == "ESP32_GENERIC" and pin >= _FIRST_INPUT_ONLY_PIN:
            table.refuse(key, f"is {pin}, which on an ESP32 can only be an input.")
        if users.setdefault(pin, key) != key:
            table.refuse(key, f"is {pin}, and so is {users[pin]}. Give each a pin of its own.")
