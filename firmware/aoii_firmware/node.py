"""The node's one loop: wake, look, tell the host if that is worth it, and sleep.

    wake - look - worth telling? - no - choose the next look - sleep
                        `- yes - load the radio - report - take the host's answer -'

This module, the sensors and a *rule* are all that a look loads. The rule says when to look and
what is worth telling. It has `due_ms`, `retry_ms`, `on_pins` and `look`, as `Pacer` in
`aoii_protocol.adaptive` describes them. A node that is polled, or has no orders, has no rule.

All that needs the radio is in the `Conversation`. A wake that does not load it passes its kept
state on to the next, unread.
"""

import json
import time

import machine

from aoii_firmware.clock import Clock
from aoii_firmware.sensors import load_drivers, read_sensors
from aoii_firmware.sleep import hold_pins, load, put_back, remember, save
from aoii_protocol.files import TUNING_FILE
from aoii_protocol.timing import NEVER_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.conversation import Conversation
    from aoii_firmware.pins import Pins

_LONGEST_REST_MS = 1_000_000_000  # eleven days, which `deepsleep` can take on 32 bits
_LONGEST_BOOT_MS = 6000


class Node:
    """A sensor node. `cold_start` gives the attributes in `KEPT` their first values."""

    KEPT = ("crashes", "faults", "kept", "boot_ms", "first_slot", "talk_ms", "earliest_ms", "said")
    crashes: int  # in a row
    faults: int  # readings in which any value failed
    kept: "list[dict[str, Any]]"  # what each driver remembers
    boot_ms: int  # from the end of a deep sleep until it is ready to look; odd once it is timed
    first_slot: int  # that of counter 0
    talk_ms: int  # when to load the conversation
    earliest_ms: int  # for the next look
    said: "Any"  # what the conversation has kept
    drivers: "list[Any]"
    backlog: bytes  # see `backlog.py`

    def __init__(self, settings: "dict[str, Any]") -> None:
        self.settings = settings
        self.board: dict[str, Any] = settings["board"]
        self.clock = Clock(settings["watchdog_ms"])
        self.rule: Any = None
        self.pins: Pins | None = None
        self.talk: Conversation | None = None
        self.reading: Any = None  # the counter, the codes and the time of the last look

    def run(self) -> None:
        hold_pins(self.board, False)
        self.load_tuning()
        memory, _, self.backlog = machine.RTC().memory().partition(b"\n")
        if machine.reset_cause() == machine.DEEPSLEEP_RESET and memory.startswith(b"["):
            self._wake(*json.loads(memory))
        else:
            load(".cold_start", "start")(self, memory)
        while True:
            self._step(self.clock.now_ms())

    def load_tuning(self) -> None:
        with open(TUNING_FILE) as file:
            self.tuning: dict[str, Any] = json.load(file)
        self.sleeps: bool = self.tuning["sleep"] != "never"
        self.clock.set_watchdog(self.sleeps * self.settings["hang_ms"])

    def conversation(self) -> "Conversation":
        if not self.talk:
            now_ms = self.clock.now_ms()
            load(".heap", "collect_often")()
            self.talk = load(".conversation", "Conversation")(self, now_ms)
        return self.talk

    def read(self, counter: int) -> list[int]:
        """Reads the sensors for the turn with this counter, and returns their codes."""
        codes = read_sensors(self, self.first_slot + counter)
        self.reading = counter, codes, self.clock.now_ms()
        return codes

    def rest(self, until_ms: int, early_ms: int = 0) -> None:
        """Sleeps as deeply as pays. After a deep sleep it is running `early_ms` before its time."""
        clock, rule = self.clock, self.rule
        early_ms += self.boot_ms
        even_ms = early_ms * self.board["break_even"]
        if self.pins:
            until_ms = self.pins.arm(until_ms, even_ms)
        sleep_ms = until_ms - clock.now_ms()
        if sleep_ms <= even_ms or self.tuning["sleep"] != "deep":
            load(".light_sleep", "doze")(self, until_ms)
            return
        # A moment late is better than early, which would load the code for light sleep.
        sleep_ms = clock.sleep_clock_ms(min(sleep_ms - early_ms + 2, _LONGEST_REST_MS))
        self.said = save(self.talk) or self.said
        kept = [save(part) for part in (self, clock, self.pins, rule)]
        name = rule and (rule.__module__, type(rule).__name__)
        remember((time.time_ns() // 1_000_000, sleep_ms, name, kept), b"\n" + self.backlog)
        hold_pins(self.board, True)
        machine.deepsleep(sleep_ms)

    def _wake(self, now_ms: int, sleep_ms: int, name: "Any", kept: "Any") -> None:
        """Goes on after a deep sleep, from what `rest` remembered."""
        put_back(self, kept[0])
        remember(self.crashes)
        load_drivers(self)
        self.pins = kept[2] and put_back(load(".pins", "Pins")(self), kept[2])
        self.rule = name and put_back(load(*name)(), kept[3])
        away_ms = time.time_ns() // 1_000_000 - now_ms  # unlike the ticks, this runs on in sleep
        # A pin may wake the board at any time, so only the timer can time a start-up.
        if machine.wake_reason() == machine.TIMER_WAKE:
            self.boot_ms = min(max(away_ms - sleep_ms, 1), _LONGEST_BOOT_MS) | 1
        put_back(self.clock, kept[1]).add_sleep(max(away_ms - self.boot_ms, 0), away_ms)
        if self.pins:
            self.pins.resume(True)

    def _step(self, now_ms: int) -> None:
        """Does the one thing that is due, or waits for the next."""
        rule, pins, talk = self.rule, self.pins, self.talk
        look_ms = pins.due_ms() if pins else NEVER_MS
        is_free = rule and not (talk and talk.is_busy(now_ms))
        look_ms = max(min(rule.due_ms, look_ms), self.earliest_ms) if is_free else NEVER_MS
        if not talk and now_ms >= self.talk_ms:
            self.conversation()
        elif now_ms >= look_ms:
            if pins.look() if pins else rule.look(now_ms, self.read, 0):
                self.conversation().mode.tell()
        elif talk:
            talk.step(now_ms, look_ms)
        else:
            self.rest(min(look_ms, self.talk_ms))
