"""When the node's turn in each slot comes, by its own clock, and how sure it can be of that."""

from aoii_protocol.timing import doubt_ms

_MILLION = 1_000_000
_WORST_RATE_PPM = 10_000
_JITTER_MS = 20  # of a frame's arrival
_MEMORY_MS = 86_400_000


class Turns:
    """Learns the clock's rate from the first and the latest turn that the host has marked."""

    KEPT = ("slot_ms", "counter", "at_ms", "rate_ppm", "_error_ppm", "_first", "_first_ms")

    def __init__(self) -> None:
        self.rate_ppm = self._error_ppm = self._first = self._first_ms = 0
        self.begin(0)

    def begin(self, slot_ms: int) -> None:
        self.slot_ms = slot_ms
        self.counter = -1
        self.at_ms = 0
        self._forget(0, 0)

    def start_ms(self, counter: int) -> int:
        span_ms = (counter - self.counter) * self.slot_ms
        return self.at_ms + span_ms + span_ms * self.rate_ppm // _MILLION

    def doubt_ms(self, counter: int, misses: int) -> int:
        """How far to either side of `start_ms` the turn may lie."""
        return doubt_ms(abs(counter - self.counter) * self.slot_ms, self._error_ppm, misses)

    def mark(self, counter: int, at_ms: int) -> None:
        """The host says that this turn begins at `at_ms`."""
        if self.counter < 0 or abs(at_ms - self.start_ms(counter)) > self.doubt_ms(counter, 4):
            self._forget(counter, at_ms)
        self.counter = counter
        self.at_ms = at_ms
        span_ms = (counter - self._first) * self.slot_ms
        if span_ms * _WORST_RATE_PPM <= _JITTER_MS * _MILLION:
            return
        self.rate_ppm = (at_ms - self._first_ms - span_ms) * _MILLION // span_ms
        self._error_ppm = _JITTER_MS * _MILLION // span_ms
        if span_ms > 2 * _MEMORY_MS:  # so that the rate can follow the seasons
            self._first = (self._first + counter) // 2
            self._first_ms = self.start_ms(self._first)

    def _forget(self, counter: int, at_ms: int) -> None:
        self.rate_ppm = 0
        self._error_ppm = _WORST_RATE_PPM
        self._first = counter
        self._first_ms = at_ms
