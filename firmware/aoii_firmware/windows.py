"""The turns in which a sleeping node listens."""

from aoii_firmware.turns import Turns
from aoii_protocol.timing import WAITING_TURNS


class Windows:
    """Every turn up to `_retry_until`, none until the lease is over, and then every turn again."""

    KEPT = ("_next", "_retry_until", "_lease_end")

    def __init__(self, turns: Turns, packet_ms: int) -> None:
        self._turns = turns
        self._packet_ms = packet_ms
        self.close()

    def lease(self, first: int, lease_slots: int, retry_turns: int) -> None:
        self._next = first
        self._retry_until = first + retry_turns
        self._lease_end = first + lease_slots

    def close(self) -> None:
        self._next = self._retry_until = self._lease_end = -1

    def upcoming(self, now_ms: int) -> tuple[int, int] | None:
        """When the next window opens and closes. None once too many have passed in silence."""
        while self._next >= 0:
            if self._next >= self._retry_until:
                self._next = max(self._next, self._lease_end)
            misses = max(0, self._next - self._lease_end)
            if misses >= WAITING_TURNS:
                self.close()
                break
            start_ms = self._turns.start_ms(self._next)
            doubt_ms = self._turns.doubt_ms(self._next, misses)
            closes_ms = start_ms + doubt_ms + self._packet_ms
            if now_ms < closes_ms:
                return start_ms - doubt_ms, closes_ms
            self._next += 1
        return None
