"""When a node that the host cannot reach calls: at once, and then ever more rarely."""

import os

from aoii_protocol.files import STATE_FOLDER
from aoii_protocol.synthetic import CALL, draw
from aoii_protocol.timing import NEVER_MS, STAY_AWAKE_MS

_SHORTEST_CALL_GAP_MS = 4000
# A board forgets its duty cycle with its power, so it counts in this file the boots that did not
# last a minute. After so many in a row, it first waits to see whether this one does better.
_QUICK_BOOTS_FILE = STATE_FOLDER + "/quick_boots"
_MOST_QUICK_BOOTS = 10


class Calls:
    """The time of the next call. Only an order from the host starts the back-off afresh."""

    KEPT = ("due_ms", "_lost_since_ms", "_is_boot_counted")

    def __init__(self, node: int) -> None:
        self._node = node
        self.due_ms = NEVER_MS
        self._lost_since_ms = 0
        self._is_boot_counted = False

    def note_boot(self) -> None:
        """Counts this boot as a quick one, until it has lasted."""
        try:
            count = os.stat(_QUICK_BOOTS_FILE)[6]
        except OSError:
            count = 0
        if count < _MOST_QUICK_BOOTS:
            with open(_QUICK_BOOTS_FILE, "ab") as file:
                file.write(b".")
        else:
            self.put_off(self._scattered_ms(STAY_AWAKE_MS // 2, _SHORTEST_CALL_GAP_MS))
        self._is_boot_counted = True

    def plan(self, now_ms: int, is_lost: bool) -> int:
        """Starts or stops calling, and returns the time of the next call."""
        if self._is_boot_counted and now_ms >= STAY_AWAKE_MS:
            self._is_boot_counted = False
            os.remove(_QUICK_BOOTS_FILE)
        if not is_lost:
            self.due_ms = NEVER_MS
        elif self.due_ms == NEVER_MS:
            self._lost_since_ms = now_ms
            self.due_ms = self._scattered_ms(now_ms, _SHORTEST_CALL_GAP_MS // 2)
        return self.due_ms

    def unanswered_at(self, at_ms: int, least_gap_ms: int, longest_ms: int) -> None:
        gap_ms = max((at_ms - self._lost_since_ms) // 8, _SHORTEST_CALL_GAP_MS)
        half_ms = max(min(gap_ms, longest_ms), least_gap_ms) // 2
        self.due_ms = self._scattered_ms(at_ms + half_ms, half_ms)

    def put_off(self, until_ms: int) -> None:
        if self.due_ms == NEVER_MS:
            self._lost_since_ms = until_ms
        self.due_ms = until_ms

    def _scattered_ms(self, from_ms: int, span_ms: int) -> int:
        """Keeps nodes that lost touch together from calling together."""
        return from_ms + draw(0, self._node, from_ms, CALL) % span_ms
