"""Time since power-on, and waiting for it to pass."""

import io
import select
import time

import machine

_POLL_REQUEST = 3  # MP_STREAM_POLL


class Signal(io.IOBase):
    """A flag that an interrupt sets and that `Clock.wait` can block on, beside the serial port."""

    def __init__(self) -> None:
        self.is_set = False

    def set(self) -> None:
        self.is_set = True

    def ioctl(self, request: int, events: int) -> int:
        if request != _POLL_REQUEST:
            return -1
        return events & select.POLLIN if self.is_set else 0


class Clock:
    """Milliseconds that never wrap. All waiting goes through here, and feeds the watchdog."""

    def __init__(self, watchdog_ms: int) -> None:
        self._watchdog = machine.WDT(timeout=watchdog_ms)
        self._longest_wait_ms = watchdog_ms // 2
        self._ticks = time.ticks_ms()
        self._now_ms = 0

    def now_ms(self) -> int:
        ticks = time.ticks_ms()
        self._now_ms += time.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self._now_ms

    def skip(self, duration_ms: int) -> None:
        """Counts time in which the ticks did not run: those before a deep sleep ended."""
        self._now_ms += duration_ms

    def wait(self, events: "select.poll", until_ms: int | None) -> bool:
        """Blocks until one of `events` is ready (True) or the deadline has come (False)."""
        while True:
            stretch_ms = self._next_stretch_ms(until_ms)
            if events.poll(stretch_ms):
                return True
            if until_ms is not None and self.now_ms() >= until_ms:
                return False

    def pause(self, until_ms: int, light_sleep: bool) -> None:
        while True:
            stretch_ms = self._next_stretch_ms(until_ms)
            if not stretch_ms:
                return
            if light_sleep:
                machine.lightsleep(stretch_ms)
            else:
                time.sleep_ms(stretch_ms)

    def _next_stretch_ms(self, until_ms: int | None) -> int:
        self._watchdog.feed()
        now_ms = self.now_ms()
        if until_ms is None:
            return self._longest_wait_ms
        return max(0, min(until_ms - now_ms, self._longest_wait_ms))
