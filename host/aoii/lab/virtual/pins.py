"""The input pins of a simulated board: what they read, and when they interrupt or wake it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from aoii.core.slots import Slots
from aoii.lab.virtual.agenda import Agenda

_ORIGIN_WAIT_MS = 100


class Pins(dict[int, Callable[[], int]]):
    """What each input reads, by its number: a level, or millivolts. Other pins read 0.

    A change is noticed when a pin is given a function or a level, and at the start of each slot.
    """

    def __init__(self, agenda: Agenda, slots: Slots, on_change: Callable[[int], None]) -> None:
        self._agenda = agenda
        self._slots = slots
        self._on_change = on_change
        self._followed: dict[int, bool] = {}

    def __setitem__(self, pin: int, value: Callable[[], int]) -> None:
        super().__setitem__(pin, value)
        if pin in self._followed:
            self._agenda.after(0, self._look)

    def read(self, pin: int) -> int:
        return int(self.get(pin, int)())

    def set_level(self, pin: int, level: int, at_ms: float) -> None:
        """Puts a pin at this level from that moment of the simulated world's time on."""
        self._agenda.at(at_ms, partial(self.__setitem__, pin, lambda: level))

    def follow(self, pin: int) -> None:
        """From now on, each change of this pin's level is passed to `on_change`."""
        if not self._followed:
            self._look_in_next_slot()
        self._followed[pin] = bool(self.read(pin))

    def waking(self, sources: dict[str, Any]) -> tuple[str, list[int]] | None:
        """The wake source that the levels now set off, and the pins of it that do."""
        for name, (pins, level, needs_all) in sources.items():
            active = [pin for pin in pins if bool(self.read(pin)) == level]
            if active and (active == pins or not needs_all):
                return name, active
        return None

    def _look(self) -> None:
        for pin, level in list(self._followed.items()):
            if bool(self.read(pin)) != level:
                self._followed[pin] = not level
                self._on_change(pin)

    def _look_in_next_slot(self) -> None:
        def look() -> None:
            self._look()
            self._look_in_next_slot()

        slots, now_ms = self._slots, self._agenda.now_ms
        if slots.origin_ms is None:
            self._agenda.after(_ORIGIN_WAIT_MS, look)
        else:
            self._agenda.at(slots.start_ms(slots.at(now_ms) + 1), look)
