"""The simulated world's time, and what is due to happen in it."""

import heapq
import math
from collections.abc import Callable
from itertools import count


class Agenda:
    def __init__(self, now_ms: float = 0.0) -> None:
        self.now_ms = now_ms
        self._order = count()
        self._due: list[tuple[float, int, Callable[[], None]]] = []

    def at(self, when_ms: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (max(when_ms, self.now_ms), next(self._order), action))

    def after(self, delay_ms: float, action: Callable[[], None]) -> None:
        self.at(self.now_ms + delay_ms, action)

    @property
    def next_ms(self) -> float:
        return self._due[0][0] if self._due else math.inf

    def step(self, until_ms: float) -> bool:
        """Runs the next action that is due by `until_ms`. If none is, time moves there."""
        if self.next_ms > until_ms:
            self.now_ms = max(self.now_ms, until_ms)
            return False
        self.now_ms, _, action = heapq.heappop(self._due)
        action()
        return True
