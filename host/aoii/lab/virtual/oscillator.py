"""The clock that keeps a simulated board's time while it sleeps."""

import math
from dataclasses import dataclass

from aoii.durations import HOUR_MS

WANDER = 0.0005
_WANDER_PERIOD_MS = 2.3 * HOUR_MS


@dataclass(frozen=True)
class Oscillator:
    """Runs fast by `drift`, give or take `wander`, which swings to and fro over some hours."""

    drift: float = 0.0
    wander: float = 0.0

    def local_ms(self, true_ms: float) -> float:
        radian_ms = _WANDER_PERIOD_MS / math.tau
        return true_ms * (1 + self.drift) + self.wander * radian_ms * math.sin(true_ms / radian_ms)

    def true_ms(self, local_ms: float) -> float:
        true_ms = local_ms / (1 + self.drift)
        for _ in range(3 if self.wander else 0):
            true_ms += (local_ms - self.local_ms(true_ms)) / (1 + self.drift)
        return true_ms
