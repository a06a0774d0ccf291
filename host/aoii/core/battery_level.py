"""How full a node's battery is, as an estimate to show people. Nothing is steered by it."""

from itertools import pairwise
from statistics import median

from aoii.core.battery import Tally

LOW_LEVEL = 0.1
LOW_DAYS = 7
# A rough curve of one lithium-ion cell at rest, which is what the boards charge.
_LEVELS = ((3300, 0.0), (3600, 0.1), (3750, 0.35), (3850, 0.6), (4000, 0.8), (4150, 1.0))
# Less than this is a board on USB with no cell.
_LEAST_CELL_MV = 2500


def battery_level(tally: Tally) -> float | None:
    """The share that is left: by the charge used if the capacity is known, and else by voltage."""
    if tally.mah:
        return max(1 - tally.used_mah / tally.mah, 0)
    return _by_voltage(tally)


def is_battery_low(tally: Tally) -> bool | None:
    """The voltage always has a say, since a cell may not have been full when it was put in."""
    levels = [each for each in (battery_level(tally), _by_voltage(tally)) if each is not None]
    if not levels:
        return None
    return min(levels) < LOW_LEVEL or (tally.days_left is not None and tally.days_left < LOW_DAYS)


def _by_voltage(tally: Tally) -> float | None:
    if not tally.voltages_mv or (cell_mv := median(tally.voltages_mv)) < _LEAST_CELL_MV:
        return None
    for (low_mv, low), (high_mv, high) in pairwise(_LEVELS):
        if cell_mv < high_mv:
            return low + (high - low) * max(cell_mv - low_mv, 0) / (high_mv - low_mv)
    return 1.0
