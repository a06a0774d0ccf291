"""Lengths of time as people write and read them."""

import re

from aoii.errors import UserError

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
_UNIT_MS = {"ms": 1, "s": 1000, "min": 60_000, "h": HOUR_MS, "d": DAY_MS}
_DURATION = re.compile(r"\s*([0-9]{1,12}(?:\.[0-9]+)?)\s*(ms|s|min|h|d)\s*")


def parse_duration_ms(text: str) -> int:
    match = _DURATION.fullmatch(text)
    if not match:
        raise UserError(f"{text!r} is not a duration. Write it like 750ms, 30s, 5min, 1h or 2d.")
    return round(float(match[1]) * _UNIT_MS[match[2]])


def format_duration(duration_ms: float) -> str:
    """Three figures in the largest unit that gives at least 1, such as '2.5 min'."""
    unit = next((u for u in reversed(_UNIT_MS) if duration_ms >= _UNIT_MS[u]), "ms")
    amount = duration_ms / _UNIT_MS[unit] if abs(duration_ms) >= 0.001 else 0
    return f"{amount:,.0f} {unit}" if amount >= 100 else f"{amount:.3g} {unit}"


def format_roughly(duration_ms: float) -> str:
    """Whole seconds or minutes while they are few, for a figure that changes as it is watched."""
    seconds = max(duration_ms, 0) / 1000
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else format_duration(duration_ms)
