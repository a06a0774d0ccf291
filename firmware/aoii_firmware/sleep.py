"""Sleeping the CPU, and what a node keeps in RTC memory through a deep sleep."""

import json
import time

import machine

from aoii_firmware.board import Board
from aoii_firmware.clock import Clock
from aoii_protocol.timing import BOOTS_TO_BREAK_EVEN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# After power-on the CPU stays awake this long, so that a flashing tool can get in.
STAY_AWAKE_MS = 60_000

# Until a boot has been timed, it is hoped to be quick and allowed to be slow.
_QUICK_BOOT_MS = 300
_SLOW_BOOT_MS = 3000


def values_of(part: "Any") -> "list[Any]":
    """The attributes that a part names in its KEPT."""
    return [getattr(part, name) for name in part.KEPT]


def put_back(part: "Any", values: "list[Any]") -> None:
    for name, value in zip(part.KEPT, values):
        setattr(part, name, value)


def _rtc_ms() -> int:
    """Unlike the ticks, this runs on through a deep sleep."""
    return time.time_ns() // 1_000_000


class Sleeper:
    def __init__(self, clock: Clock, board: Board, deep: bool) -> None:
        self._clock = clock
        self._board = board
        self._deep = deep
        self._boot_ms = 0

    def rest(self, until_ms: int, save: "Callable[[], Any]") -> None:
        """Returns at `until_ms`, or sleeps deeply and has the board boot again shortly before."""
        now_ms = self._clock.now_ms()
        if now_ms < STAY_AWAKE_MS:
            self._clock.pause(min(until_ms, STAY_AWAKE_MS), light_sleep=False)
        elif self._deep and until_ms - now_ms > BOOTS_TO_BREAK_EVEN * (
            self._boot_ms or _QUICK_BOOT_MS
        ):
            sleep_ms = until_ms - now_ms - (self._boot_ms or _SLOW_BOOT_MS) * 3 // 2
            machine.RTC().memory(json.dumps([now_ms, _rtc_ms(), sleep_ms, save()]).encode())
            self._board.hold_pins()
            machine.deepsleep(sleep_ms)
        else:
            self._board.hold_pins()
            self._clock.pause(until_ms, light_sleep=True)
            self._board.release_pins()

    def wake(self) -> "Any":
        """What `rest` saved, if this boot ends a deep sleep; else None."""
        rtc = machine.RTC()
        memory = rtc.memory()
        # Used once: after a crash, old counters would make nonces repeat.
        rtc.memory(b"-")
        if machine.reset_cause() != machine.DEEPSLEEP_RESET or len(memory) < 2:
            return None
        slept_at_ms, slept_at_rtc_ms, sleep_ms, saved = json.loads(memory)
        away_ms = _rtc_ms() - slept_at_rtc_ms
        self._clock.skip(slept_at_ms + away_ms - self._clock.now_ms())
        self._boot_ms = min(max(away_ms - sleep_ms, 100), 2 * _SLOW_BOOT_MS)
        return saved
