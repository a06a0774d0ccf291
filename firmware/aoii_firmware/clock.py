"""Time since power-on, corrected for the error of the sleep clock, and waiting for it to pass."""

import io
import select
import time

import machine

_POLL_REQUEST = 3  # MP_STREAM_POLL
_MILLION = 1_000_000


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
    """Milliseconds that never wrap. All waiting goes through here, and feeds the watchdog.

    A crystal keeps time while the processor runs, and a poor RC oscillator while it sleeps. So
    only time spent asleep is corrected, by `rate_ppm`: how fast that oscillator is known to run.
    """

    KEPT = ("rate_ppm", "slept_ms")

    def __init__(self, watchdog_ms: int) -> None:
        self._longest_watchdog_ms = watchdog_ms
        self.set_watchdog(None)
        self._ticks = time.ticks_ms()
        self._now_ms = self.rate_ppm = self.slept_ms = 0
        self.alarm: Signal | None = None  # once it is set, `wait` acts as if its time were up

    def set_watchdog(self, timeout_ms: int | None) -> None:
        """Sets how long the firmware may hang while awake. None is as long as the settings say."""
        self._watchdog_ms = timeout_ms or self._longest_watchdog_ms
        self._watchdog = machine.WDT(timeout=self._watchdog_ms)

    def now_ms(self) -> int:
        ticks = time.ticks_ms()
        self._now_ms += time.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self._now_ms

    def sleep_clock_ms(self, duration_ms: int) -> int:
        """What the sleep clock counts in so much true time, rounded up."""
        return duration_ms - duration_ms * -self.rate_ppm // _MILLION

    def resume(self, slept_at_ms: int, counted_ms: int, awake_ms: int) -> None:
        """Sets the time after a sleep that the sleep clock counted, and so long awake since."""
        asleep_ms = counted_ms * _MILLION // (_MILLION + self.rate_ppm)
        self.slept_ms += asleep_ms
        self._ticks = time.ticks_ms()
        self._now_ms = slept_at_ms + asleep_ms + awake_ms

    def wait(self, events: "select.poll", until_ms: int | None) -> bool:
        """Blocks until one of `events` is ready (True) or the deadline has come (False)."""
        alarm = self.alarm
        while True:
            if alarm:
                events.register(alarm, select.POLLIN)
            is_ready = events.poll(self._stretch_ms(until_ms, self._watchdog_ms))
            if alarm:
                events.unregister(alarm)
                if alarm.is_set:
                    return False
            if is_ready:
                return True
            if until_ms is not None and self.now_ms() >= until_ms:
                return False

    def pause(self, until_ms: int, light_sleep: bool) -> None:
        while self.now_ms() < until_ms:
            if light_sleep:
                self.doze(until_ms)
            else:
                time.sleep_ms(self._stretch_ms(until_ms, self._watchdog_ms))

    def doze(self, until_ms: int) -> None:
        """Sleeps lightly once: to the deadline, or until a pin or the watchdog needs the node."""
        awake_watchdog_ms = self._watchdog_ms
        self.set_watchdog(None)
        stretch_ms = self._stretch_ms(until_ms, self._watchdog_ms)
        slept_at_ms = self._now_ms
        if stretch_ms:
            machine.lightsleep(self.sleep_clock_ms(stretch_ms))
        self.resume(slept_at_ms, self.now_ms() - slept_at_ms, 0)
        self.set_watchdog(awake_watchdog_ms)

    def _stretch_ms(self, until_ms: int | None, watchdog_ms: int) -> int:
        self._watchdog.feed()
        now_ms = self.now_ms()
        longest_ms = watchdog_ms // 2
        return longest_ms if until_ms is None else max(0, min(until_ms - now_ms, longest_ms))
