"""Slot numbers on a clock."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Now(NamedTuple):
    """A moment, on the steady clock that slots are counted on and on the wall clock."""

    ms: float
    unix_ms: int


@dataclass
class Slots:
    """The grid of slots. Every time is worked out from its origin, so errors never add up."""

    slot_ms: int
    origin_ms: float | None = None
    """When slot 0 begins. Until that is settled, it is slot −1."""

    def at(self, now_ms: float) -> int:
        if self.origin_ms is None:
            return -1
        # The nudge keeps a slot's own start from rounding into the slot before.
        return math.floor((now_ms - self.origin_ms + 1e-3) / self.slot_ms)

    def start_ms(self, slot: int) -> float:
        assert self.origin_ms is not None
        return self.origin_ms + slot * self.slot_ms
