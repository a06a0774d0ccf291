"""From readings at any times to one state for each slot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoii.durations import DAY_MS, format_duration
from aoii.errors import UserError
from aoii.recordings import limits

_ROUND_SLOTS_MS = (
    *(1, 2, 5, 10, 20, 50, 100, 200, 500),
    *(count * unit_ms for unit_ms in (1000, 60_000) for count in (1, 2, 5, 10, 15, 30)),
    *(count * 3_600_000 for count in (1, 2, 3, 6, 12, 24)),
)
# Stamps within this share of the spacing from where they were due count as on time.
_JITTER = 0.1
_GAP_SPACINGS = 1.5


@dataclass(frozen=True)
class Slotted:
    states: NDArray[np.uint8]
    slot_ms: int
    gaps_ms: NDArray[np.int64]
    """The time between each two readings that are unusually far apart."""


def fill_slots(
    time_ms: NDArray[np.int64], states: NDArray[np.uint8], slot_ms: int | None
) -> Slotted:
    """Holds each reading until the next. The times are sorted, and not all the same."""
    steps_ms = np.diff(time_ms)
    steps_ms = steps_ms[steps_ms > 0]
    if period_ms := _period_ms(steps_ms):
        slot_ms = slot_ms or period_ms
        grace_ms = int(_JITTER * min(slot_ms, period_ms))
        usual_step_ms = period_ms
    else:
        # Rows that come on change: most changes should get a slot of their own.
        short_ms, usual_step_ms = np.quantile(steps_ms, [0.25, 0.9], method="lower").tolist()
        slot_ms = slot_ms or max(length for length in _ROUND_SLOTS_MS if length <= short_ms)
        grace_ms = 0

    elapsed_ms = time_ms - time_ms[0]
    span_ms = int(elapsed_ms[-1])
    slot_count = (span_ms + grace_ms) // slot_ms + 1
    span = f"The recording spans {format_duration(span_ms)}"
    if slot_count < 2:
        raise UserError(f"{span}, less than a slot of {format_duration(slot_ms)}. Shorten --slot.")
    if slot_count > limits.MAX_SLOTS:
        raise UserError(
            f"{span} (its longest gap is {format_duration(int(steps_ms.max()))}). That makes "
            f"{slot_count:,} slots of {format_duration(slot_ms)}, past the limit of "
            f"{limits.MAX_SLOTS:,}. Give a longer --slot, or use a shorter stretch."
        )
    first_slots = np.minimum(-((grace_ms - elapsed_ms) // slot_ms), slot_count)
    return Slotted(
        states=np.repeat(states, np.diff(first_slots, append=slot_count)),
        slot_ms=slot_ms,
        gaps_ms=steps_ms[steps_ms > _GAP_SPACINGS * max(slot_ms, usual_step_ms)],
    )


def _period_ms(steps_ms: NDArray[np.int64]) -> int | None:
    """The spacing that most readings keep, if they keep one, rounded as its owner would set it."""
    median_ms = np.quantile(steps_ms, 0.5, method="lower")
    on_time_ms = steps_ms[np.abs(steps_ms - median_ms) <= 2 * _JITTER * median_ms]
    if len(on_time_ms) < 2 / 3 * len(steps_ms):
        return None
    mean_ms = float(on_time_ms.mean())
    rounded = (round(mean_ms / unit) * unit for unit in (DAY_MS, 3_600_000, 60_000, 1000, 100))
    return next((ms for ms in rounded if abs(ms - mean_ms) <= 0.02 * mean_ms), round(mean_ms))
