"""Sleeping the processor, and what a node keeps in RTC memory through a deep sleep or a crash.

RTC memory holds the node's whole state while it sleeps deeply. That is replaced as it is read,
since after a crash old counters would make nonces repeat. While the node runs, the memory holds
just the number of crashes in a row, so that a crash loop can be spent asleep.
"""

import json
import select
import time

import machine

from aoii_firmware.board import Board
from aoii_firmware.clock import Clock
from aoii_protocol.timing import BOOTS_TO_BREAK_EVEN, LONGEST_BACKOFF_MS, STAY_AWAKE_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LONGEST_REST_MS = 1_000_000_000  # eleven days, which `deepsleep` can take on 32 bits

_LEAST_SLEEP_MS = 5
# Until a boot has been timed, it is taken to be usual and allowed to be slow.
_USUAL_BOOT_MS = 600
_SLOW_BOOT_MS = 3000
_FIRST_CRASH_REST_MS = 4000
_HEALTHY_AFTER_MS = 3_600_000


def values_of(part: "Any") -> "list[Any]":
    """The attributes that a part names in its KEPT."""
    return [getattr(part, name) for name in part.KEPT]


def put_back(part: "Any", values: "list[Any]") -> None:
    for name, value in zip(part.KEPT, values):
        setattr(part, name, value)


def _rtc_ms() -> int:
    """Unlike the ticks, this runs on through a deep sleep."""
    return time.time_ns() // 1_000_000


def _remember(value: "Any") -> None:
    machine.RTC().memory(json.dumps(value, separators=(",", ":")).encode())


class Sleeper:
    """Chooses how deeply to sleep. It finds out how this boot came about when it is made."""

    KEPT = ("_boot_ms", "_crashes", "awake_until_ms")

    def __init__(self, clock: Clock, board: Board) -> None:
        self._clock = clock
        self._board = board
        self._boot_ms = self._crashes = 0
        self.awake_until_ms = STAY_AWAKE_MS
        self.saved: Any = (
            None  # what `sleep_deeply` was given to keep, if this boot ends a deep sleep
        )
        self.has_crashed = False

        cause = machine.reset_cause()
        try:
            memory = json.loads(machine.RTC().memory() or b"null")
        except ValueError:  # another program's
            memory = None
        if cause == machine.DEEPSLEEP_RESET and isinstance(memory, list):
            self._resume(*memory)
        elif cause != machine.PWRON_RESET and isinstance(memory, int):
            self.has_crashed = cause != machine.DEEPSLEEP_RESET
            self._crashes = memory + self.has_crashed
            self.awake_until_ms = 0
        _remember(self._crashes)

    def awake_ms(self) -> int:
        """All the time spent awake since the node got power. Its first boot is not timed."""
        return _USUAL_BOOT_MS + self._clock.now_ms() - self._clock.slept_ms

    def timings_ms(self) -> tuple[int, int, int]:
        """The real-time clock, the time awake, and the last boot's length, if one was timed."""
        return _rtc_ms(), self.awake_ms(), self._boot_ms

    def break_even_ms(self) -> int:
        """The rest that costs as much in light sleep as in deep sleep, with its boot."""
        return BOOTS_TO_BREAK_EVEN[self._board.profile["image"]] * (self._boot_ms or _USUAL_BOOT_MS)

    def would_stay_awake(self, until_ms: int) -> bool:
        now_ms = self._clock.now_ms()
        return now_ms < self.awake_until_ms or until_ms - now_ms < _LEAST_SLEEP_MS

    def stay_awake(self, until_ms: int) -> None:
        if self._clock.now_ms() < self.awake_until_ms:
            until_ms = min(until_ms, self.awake_until_ms)
        self._clock.wait(select.poll(), until_ms)

    def doze(self, until_ms: int) -> None:
        """Sleeps lightly, until that time at the latest."""
        self._board.hold_pins()
        self._clock.doze(until_ms)
        self._board.release_pins()

    def sleep_deeply(self, until_ms: int, is_strict: bool, state: "Any") -> None:
        """Has the board boot so as to run at `until_ms`, or surely by then if that is strict."""
        clock = self._clock
        lead_ms = self._boot_ms or _USUAL_BOOT_MS
        if is_strict:
            lead_ms = (self._boot_ms or _SLOW_BOOT_MS) * 3 // 2
        now_ms = clock.now_ms()
        sleep_ms = clock.sleep_clock_ms(until_ms - now_ms - lead_ms)
        _remember([now_ms, _rtc_ms(), sleep_ms, values_of(self), values_of(clock), state])
        self._board.hold_pins()
        machine.deepsleep(sleep_ms)

    def sleep_off_crash(self) -> None:
        """Sleeps deeply before the next attempt, four times as long after each crash in a row."""
        rest_ms = _FIRST_CRASH_REST_MS << 2 * min(self._crashes - 1, 8)
        self._board.hold_pins()
        machine.deepsleep(min(rest_ms, 2 * LONGEST_BACKOFF_MS))

    def forgive_crashes(self) -> None:
        if self._crashes and self._clock.now_ms() > _HEALTHY_AFTER_MS:
            self._crashes = 0
            _remember(0)

    def stop(self) -> None:
        """The reset that follows is a flashing tool's, and no crash."""
        _remember(None)

    def _resume(self, slept_at_ms: int, rtc_ms: int, sleep_ms: int, *kept: "Any") -> None:
        put_back(self, kept[0])
        put_back(self._clock, kept[1])
        self.saved = kept[2]
        away_ms = _rtc_ms() - rtc_ms
        # A pin may wake the board at any time, so only the timer can time a boot.
        if machine.wake_reason() == machine.TIMER_WAKE:
            self._boot_ms = min(max(away_ms - sleep_ms, 100), 2 * _SLOW_BOOT_MS)
        boot_ms = min(self._boot_ms or _USUAL_BOOT_MS, away_ms)
        self._clock.resume(slept_at_ms, away_ms - boot_ms, boot_ms)
