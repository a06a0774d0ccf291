"""The pins of a simulated board: what they read, and when they interrupt or wake it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from aoii.core.slots import Slots
from aoii.lab.virtual.agenda import Agenda
from aoii.lab.virtual.pads import Pads

_ORIGIN_WAIT_MS = 100


class Pins(dict[int, Callable[[], int]]):
    """What the world puts on each pin, by its number: a level, or millivolts.

    A change is noticed when a pin is given a function or a level, and at the start of each slot.
    """

    def __init__(
        self, agenda: Agenda, slots: Slots, pads: Pads, on_change: Callable[[int], None]
    ) -> None:
        self.switches: dict[int, int] = {}
        """The pins with a bare contact, each with the level that only a pull can give it."""
        self._pads = pads
        self._agenda = agenda
        self._slots = slots
        self._on_change = on_change
        self._followed: dict[int, bool] = {}

    def __setitem__(self, pin: int, value: Callable[[], int]) -> None:
        super().__setitem__(pin, value)
        if pin in self._followed:
            self._agenda.after(0, self._look)

    def read(self, pin: int) -> int:
        """What is on a pin. An open contact that lacks its pull reads as closed."""
        pad = self._pads[pin]
        if pad.output is not None:
            return pad.output
        if pin not in self and pin not in self.switches:
            return pad.pull or 0
        level = int(self.get(pin, int)())
        is_floating = self.switches.get(pin) == bool(level) != pad.pull
        return int(not level) if is_floating else level

    def read_input(self, pin: int) -> int:
        """The level that the processor sees."""
        return int(self._pads[pin].mode != "wake" and self.read(pin) > 0)

    def pulls_in_vain(self) -> int:
        """How many pulls draw a current, because their pin is kept at the other level."""
        return sum(bool(self.read(pin)) != level for pin, level in self._pads.pulls().items())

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
