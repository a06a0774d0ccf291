"""A node's sensors, read together into one code for each value.

A driver gives numbers in steps of their resolution. This module cuts them into bins, checks their
range and turns whatever goes wrong into a fault code, so that no driver has to.
"""

import sys

from machine import Pin

from aoii_protocol.values import FAILED, MISSING, OUT_OF_RANGE, TIMED_OUT, fault_code

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.board import Board
    from aoii_firmware.clock import Clock

# What an ESP32's buses raise: ENODEV when no chip answers, and ETIMEDOUT in its two numberings.
_REASONS = {19: MISSING, 110: TIMED_OUT, 116: TIMED_OUT}


class SensorError(Exception):
    """Raised by a driver, with one of the reasons in `aoii_protocol.values`."""


class Sensor:
    """The base of the class `Driver` that each file in the `drivers` folder has."""

    kept: "Any" = None  # what it must remember through a deep sleep, as JSON can hold it

    def __init__(self, settings: "dict[str, Any]", node_id: int) -> None:
        self.settings = settings

    def begin(self, slot: int, chain_state: int) -> None:
        """A session starts in the slot after `slot`."""

    def start(self) -> int:
        """Sets the chip measuring, and returns how many milliseconds that takes."""
        return 0

    def read(self, slot: int) -> "Any":
        """The value, or a dict of them. An exception in place of one is a fault of that alone."""
        raise NotImplementedError


class Sensors:
    """`settings` is the list "sensors" of the node's settings, and `tuning` its parsed tuning."""

    def __init__(
        self,
        settings: "list[dict[str, Any]]",
        tuning: "dict[str, Any]",
        node_id: int,
        board: "Board",
        clock: "Clock",
    ) -> None:
        self._board = board
        self._clock = clock
        self._drivers: list[Any] = []
        for each in settings:
            name = "aoii_firmware.drivers." + each["kind"]
            __import__(name)
            self._drivers.append(sys.modules[name].Driver(each, node_id))
        self.widths: list[int] = [value[1] for each in settings for value in each["values"]]
        self.faults = 0  # readings in which any value failed
        self.tune(tuning)

    def tune(self, tuning: "dict[str, Any]") -> None:
        self._tuning = tuning
        self._bins: list[int | None] = [None] * len(self._drivers)

    def begin(self, slot: int, chain_state: int) -> None:
        """A session starts in the slot after `slot`, in which a synthetic chain had this state."""
        for driver in self._drivers:
            driver.begin(slot, chain_state)

    def save(self) -> "list[Any]":
        return [self.faults, self._bins, [driver.kept for driver in self._drivers]]

    def restore(self, saved: "list[Any]") -> None:
        self.faults, self._bins, kept = saved
        for driver, own in zip(self._drivers, kept):
            driver.kept = own

    def read(self, slot: int, levels: "dict[int, int] | None" = None) -> list[int]:
        """The code of each value. It never raises.

        A pin sensor whose pin is in `levels` is taken to be at that level. That is how to report a
        level that woke the node and has gone again.
        """
        results = self._measure(slot)
        codes, failed = [], False
        for index, driver in enumerate(self._drivers):
            settings, result = driver.settings, results[index]
            if levels and settings["kind"] == "pin" and settings["pin"] in levels:
                result = levels[settings["pin"]] ^ settings["invert"]
            for key, width, least_steps, most_code in settings["values"]:
                try:
                    code = self._binned(index, _one(result, key)) - least_steps
                    if not 0 <= code <= most_code:
                        raise SensorError(OUT_OF_RANGE)
                except Exception as error:
                    print("aoii: sensor fault:", settings["kind"], key, repr(error))
                    code, failed = fault_code(_reason(error), width), True
                codes.append(code)
        self.faults += failed
        return codes

    def wake_pins(self) -> "tuple[list[tuple[int, str]], list[tuple[int, str]]]":
        """The watched pins and the counted pins, each as (pin, "up" or "down" or "none").

        The watched pins are those of the pin sensors. There are none if any other value can make
        the picture wrong, since the node must then sense in each slot.

        A counter counts by itself while the processor runs. Before any sleep, light or deep, arm
        each counted pin to wake at the level other than `counted_level(pin)`. After a wake by such
        a pin, and after `restore`, call `count(pin, level)` with the level that it was armed for.
        """
        watched, counted, only_pins = [], [], True
        tolerances, first = self._tuning["tolerances"], 0
        for driver in self._drivers:
            settings = driver.settings
            end = first + len(settings["values"])
            if settings["kind"] == "pin":
                watched.append((settings["pin"], settings["pull"]))
            elif any(tolerance is not None for tolerance in tolerances[first:end]):
                only_pins = False
            if settings["kind"] == "counter":
                counted.append((settings["pin"], settings["pull"]))
            first = end
        return watched if only_pins else [], counted

    def counted_level(self, pin: int) -> int:
        """Looks at a counter's pin, counts a pulse if one has begun, and returns the level."""
        return int(self._counter(pin).look())

    def count(self, pin: int, level: int) -> None:
        """Tells a counter that its pin has been at `level`, though it may have left it since."""
        self._counter(pin).woke_at(level)

    def _counter(self, pin: int) -> "Any":
        return next(driver for driver in self._drivers if driver.settings.get("pin") == pin)

    def _measure(self, slot: int) -> "list[Any]":
        """What each driver gives, or the exception that it raised. The chips measure together."""
        _attempt(self._power, True)  # if this fails, the sensors are found missing
        self._pause(max([driver.settings.get("warm_up_ms", 0) for driver in self._drivers]))
        waits = [_attempt(driver.start) for driver in self._drivers]
        self._pause(max([0] + [wait for wait in waits if isinstance(wait, int)]))
        results = [
            _attempt(driver.read, slot) if isinstance(wait, int) else wait
            for driver, wait in zip(self._drivers, waits)
        ]
        _attempt(self._power, False)
        return results

    def _power(self, on: bool) -> None:
        for driver in self._drivers:
            pin = driver.settings.get("power_pin")
            if pin == "vext":
                self._board.power_vext(on)
            elif pin is not None:
                Pin(pin, Pin.OUT, value=int(on))

    def _pause(self, duration_ms: int) -> None:
        if duration_ms:
            self._clock.pause(self._clock.now_ms() + duration_ms, False)

    def _binned(self, index: int, value: "Any") -> int:
        """A value on an edge is in the upper bin. To leave a bin it must clear the hysteresis."""
        if not self._tuning["sensors"][index]:
            return int(value)
        edges, hysteresis = self._tuning["sensors"][index]
        held = self._bins[index]
        if held is None or not (
            _bin(edges, value - hysteresis) <= held <= _bin(edges, value + hysteresis)
        ):
            held = self._bins[index] = _bin(edges, value)
        return held


def _attempt(action: "Any", *arguments: int) -> "Any":
    try:
        return action(*arguments)
    except Exception as error:  # a user's function may raise anything
        return error


def _one(result: "Any", key: str) -> "Any":
    value = result[key] if isinstance(result, dict) else result
    if isinstance(value, Exception):
        raise value
    return value


def _reason(error: Exception) -> int:
    if isinstance(error, SensorError):
        return int(error.args[0])
    is_bus_error = isinstance(error, OSError) and error.args and isinstance(error.args[0], int)
    return _REASONS.get(error.args[0], FAILED) if is_bus_error else FAILED


def _bin(edges: "list[Any]", value: "Any") -> int:
    return len([edge for edge in edges if value >= edge])
