"""Pins that a node follows all the time: by interrupts while awake, and by waking on a level.

An ESP32 has two ways to wake on a level. One, ext0, takes a single pin. The other, ext1, takes
several, and wakes when any is high. It can wait for low instead, but the original ESP32 then needs
all of them low, so it can wait for no more than two pins to fall.
"""

import time

import esp32
import machine
from machine import Pin

from aoii_firmware.clock import Signal
from aoii_firmware.sleep import put_back, values_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.node import Node
    from aoii_firmware.sensors import Sensors

# A switch is given this long to come to rest after an edge.
_DEBOUNCE_MS = 20
# So many changes of a switch can wait to be reported. Older ones are dropped.
_MOST_UNTOLD = 8
_PULLS: "dict[str, Any]" = {"up": Pin.PULL_UP, "down": Pin.PULL_DOWN, "none": None}


class Line:
    """An input that may be able to wake the chip."""

    def __init__(self, settings: "dict[str, Any]", debounce_ms: int) -> None:
        self.number: int = settings["pin"]
        self._settings = settings
        self._debounce_ms = debounce_ms
        self.connect()
        self.settle()
        self.level = self.pin.value()  # as it was last seen
        self.wakes_at: int | None = None  # the level that is to end the sleep under way
        try:
            esp32.wake_on_ext0(self.pin, False)
            self.can_wake = True
        except ValueError:
            self.can_wake = False

    def connect(self, hold: bool = False) -> None:
        """Sets the pin up, as it must be again after a sleep that it was set to end.

        On chips after the original ESP32, a pull lasts through that sleep only if the pin is held.
        """
        pull = _PULLS[self._settings["pull"]]
        self.pin = Pin(self.number, Pin.IN, pull, hold=hold)  # type: ignore[call-arg]

    def settle(self) -> None:
        """Takes the contact to be at rest."""
        self._edge_ticks = time.ticks_add(time.ticks_ms(), -self._debounce_ms)

    def bounce_ms(self) -> int:
        """How much longer the contact may bounce."""
        since_ms = time.ticks_diff(time.ticks_ms(), self._edge_ticks)
        return self._debounce_ms - since_ms if 0 <= since_ms < self._debounce_ms else 0


class Switch(Line):
    """A pin sensor. It counts its debounced changes, so that the count's last bit is its level."""

    KEPT = ("wakes_at", "_counted", "level", "seen", "shown", "told")

    def __init__(self, settings: "dict[str, Any]", signal: Signal) -> None:
        super().__init__(settings, _DEBOUNCE_MS)
        self._signal = signal
        self._counted = self.level
        # The count at the last look, the count whose level that gave, and the one the host has.
        self.seen = self.shown = self.told = self.level
        self.pin.irq(self._edge, Pin.IRQ_RISING | Pin.IRQ_FALLING)

    def changes(self) -> int:
        """An edge counts at once. Its return counts once the contact has come to rest."""
        return self._counted + (not self.bounce_ms() and self.level != self._counted & 1)

    def resume(self, woke_it: bool, was_bouncing: bool) -> None:
        if woke_it or (not was_bouncing and self.pin.value() != self.level):
            self._edge(self.pin)
        self.level = self.pin.value()

    def _edge(self, pin: Pin) -> None:
        if not self.bounce_ms():
            self._counted = self.changes() + 1
            self._edge_ticks = time.ticks_ms()
        self.level = pin.value()
        self._signal.set()


class Counted(Line):
    """The pin of a counter, whose driver counts by itself while the processor runs."""

    KEPT = ("wakes_at", "level")

    def __init__(self, settings: "dict[str, Any]", sensors: "Sensors") -> None:
        # A little longer than the driver's own, which would wait for the rest awake.
        super().__init__(settings, settings["debounce_ms"] + 2)
        self._sensors = sensors

    def refresh(self) -> None:
        if not self.bounce_ms():
            self.level = self._sensors.counted_level(self.number)

    def resume(self, woke_it: bool, was_bouncing: bool) -> None:
        if woke_it and self.wakes_at is not None:
            self._sensors.count(self.number, self.wakes_at)
            self._edge_ticks = time.ticks_ms()


class Pins:
    """A node's switches and counted pins together."""

    def __init__(self, node: "Node") -> None:
        self.signal = Signal()  # set by each edge of a switch
        self.counted_ms: int | None = None  # when a counted pin last woke the node
        self._clock = node.clock
        self._wakes_on_any_low = node.board.profile["image"] != "ESP32_GENERIC"
        self._sensors = node.sensors
        self._switches = [Switch(each, self.signal) for each in node.sensors_of("pin")]
        self._counted = [Counted(each, node.sensors) for each in node.sensors_of("counter")]
        self._lines: list[Any] = self._counted + self._switches
        self._ext0: list[int] = []
        self._bouncing: list[Line] = []
        self._disarm()

    def have_moved(self) -> bool:
        """Whether a switch has moved since the last look, or that look left changes out."""
        return any(each.changes() != each.seen for each in self._switches)

    def settled_ms(self, now_ms: int) -> int:
        return now_ms + max([each.bounce_ms() for each in self._switches])

    def look(self, every_change: bool) -> "dict[int, int]":
        """The level of each switch: now, or with `every_change` the next that the host lacks."""
        for each in self._switches:
            each.seen = each.shown = each.changes()
            if every_change:
                dropped = max(each.seen - each.told - _MOST_UNTOLD + 1, 0) // 2 * 2
                each.shown = min(each.told + dropped + 1, each.seen)
        return {each.number: each.shown & 1 for each in self._switches}

    def told(self) -> None:
        """The levels of the last look need no further report."""
        for each in self._switches:
            each.seen = each.told = each.shown

    def forget_look(self) -> None:
        """Makes changes that the host has not acknowledged count as new again."""
        for each in self._switches:
            each.seen = each.told

    def sees_all(self, sleeps: bool) -> bool:
        """Whether the node will notice, unasked, every change that can make the picture wrong."""
        only_switches_count = bool(self._sensors.wake_pins()[0])
        if not (sleeps and only_switches_count):
            return only_switches_count
        ext0, ext1 = self._share_out(self._lines)
        return all(each in ext0 or each in ext1 for each in self._switches)

    def arm(self, with_switches: bool, until_ms: int) -> int:
        """Has a change of level end the next sleep. Returns when that must end at the latest."""
        for counted in self._counted:
            counted.refresh()
        lines = self._lines if with_switches else self._counted
        # A contact that bounces would wake the node again and again, so it is left to settle.
        self._bouncing = [each for each in self._lines if each.bounce_ms()]
        ext0, ext1 = self._share_out([each for each in lines if each not in self._bouncing])
        for each in self._lines:
            each.wakes_at = 1 - each.level if each in ext0 or each in ext1 else None
            each.connect(hold=True)
        self._ext0 = [each.number for each in ext0]
        esp32.wake_on_ext0(ext0[0].pin if ext0 else None, bool(ext0 and ext0[0].wakes_at))
        esp32.wake_on_ext1([each.pin for each in ext1], bool(ext1 and ext1[0].wakes_at))
        now_ms = self._clock.now_ms()
        return min([until_ms] + [now_ms + each.bounce_ms() for each in self._bouncing])

    def resume(self) -> None:
        """Takes note of what the pins did during a sleep."""
        reason, woken_by = machine.wake_reason(), []
        armed = [each.number for each in self._lines if each.wakes_at is not None]
        if reason == machine.EXT0_WAKE:
            woken_by = self._ext0
        elif reason == machine.EXT1_WAKE:
            woken_by = [number for number in armed if number not in self._ext0]
            if len(woken_by) > 1:  # MicroPython tells which only from 1.29 on
                woken_by = list(getattr(machine, "wake_pins", tuple)())
        for each in self._lines:
            each.connect()
            each.resume(each.number in woken_by, each in self._bouncing)
            if each.number in woken_by and each in self._counted:
                self.counted_ms = self._clock.now_ms()
        # Other light sleeps, such as a sensor's, are not to be cut short.
        self._disarm()

    def _disarm(self) -> None:
        esp32.wake_on_ext0(None, False)
        esp32.wake_on_ext1([], False)

    def save(self) -> "list[Any]":
        return [self._ext0, [values_of(each) for each in self._lines]]

    def restore(self, saved: "list[Any]") -> None:
        self._ext0 = saved[0]
        for each, values in zip(self._lines, saved[1]):
            put_back(each, values)
        self.resume()
        for switch in self._switches:  # the boot has outlasted any bounce
            switch.settle()

    def _share_out(self, lines: "list[Any]") -> "tuple[list[Any], list[Any]]":
        """The lines for ext0 and for ext1. If not all fit, those that come first do."""
        high = [each for each in lines if each.can_wake and each.level]
        low = [each for each in lines if each.can_wake and each not in high]
        if self._wakes_on_any_low and len(high) > max(len(low), 1):
            return low[:1], high
        return high[:1], low or high[1:2]
