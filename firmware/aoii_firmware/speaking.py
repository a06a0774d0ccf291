"""Sends the report of a node that speaks first, and tries again until the host answers."""

from aoii_firmware.mode import Mode
from aoii_firmware.sleep import load
from aoii_protocol.limits import AGE_STEP_MS, AWAKE_STEP_MS, BATTERY_STEP_MV, MAX_COUNTER
from aoii_protocol.timing import (
    ANSWER_WAIT_MS,
    MISSES_OF_AN_OUTAGE,
    NEVER_MS,
    TRIES_PER_WAKE,
    TURN_MARGIN_MS,
    WAKES_PER_FULL_WAIT,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.conversation import Conversation
    from aoii_protocol.reports import Frame

# Tries are spread over this many times their airtime, so that two that collided draw apart.
_SPREAD_AIRTIMES = 6


class Speaker(Mode):
    """The base of each mode that reports. It gives the node a rule, which calls `tell`."""

    KEPT: "tuple[str, ...]" = ("_reading", "tries", "_retry_ms", "misses", "_delay_ms")

    def __init__(self, conversation: "Conversation") -> None:
        super().__init__(conversation)
        self._reading: Any = None
        self.tries = self._retry_ms = self._sent_ms = self._ended_ms = 0
        self._delay_ms = ANSWER_WAIT_MS // 2  # the longest that an answer has lately taken to start
        self.misses = 0  # wakes in a row in which no try was answered
        self._stamp = b""  # of the try that may yet be answered

    if TYPE_CHECKING:
        ANSWER: "type[Frame]"

        def _frame(self, codes: list[int], *vitals: int) -> "Frame":
            """The frame of one try. `vitals` are the battery, the age and the time awake."""
            raise NotImplementedError

        def _answered(self, answer: "Any", counter: int) -> None:
            """Passes the host's answer on to the rule."""

        def _missed(self, now_ms: int) -> None:
            """Tells the rule that all the tries of this wake went unanswered."""

    def tell(self) -> None:
        """Starts to report the last look."""
        self._reading, self.tries = self._node.reading, 0
        self._try()

    def due_ms(self) -> int:
        return self._retry_ms if self.tries else NEVER_MS

    def act(self, now_ms: int) -> None:
        if self.tries < self._most_tries():
            self._try()
        else:
            self.tries = 0
            self.misses += 1
            self._missed(now_ms)

    def hear(self, packet: bytes) -> bool:
        talk, link, turns = self._talk, self._talk.link, self._talk.turns
        answer: Any = talk.session.sealer.open_as(self.ANSWER, packet, self._stamp)
        # After a newer look, a late answer would be taken for one to that.
        if answer is None or self._node.reading not in (None, self._reading):
            return False
        counter = int.from_bytes(self._stamp, "big") >> 8
        self._stamp, self.tries, self.misses = b"", 0, 0
        delay_ms = link.heard_at_ms - link.airtime_ms(len(packet)) - self._ended_ms
        self._delay_ms = max(delay_ms, self._delay_ms * 7 // 8)
        turns.mark(counter, self._sent_ms - answer.late_ms)
        talk.session.outdate(turns.counter_at(self._sent_ms) - 1)
        talk.heard_host()
        self.set_turns()
        if self._node.pins:
            self._node.pins.mark_told()
        self._answered(answer, counter)
        return True

    def _follow(self, rule: "Any") -> None:
        """Gives the node a new rule to look by."""
        node = self._node
        node.rule, self._stamp, self.tries, self.misses = rule, b"", 0, 0
        self.set_turns()
        if rule.on_pins:
            node.pins = node.pins or load(".pins", "Pins")(node)
            node.pins.forget_look()

    def set_turns(self) -> None:
        """Tells the rule when the turns come, and keeps its stamps to those that the host takes."""
        node, turns = self._node, self._talk.turns
        node.rule.origin_ms, node.rule.slot_ms = turns.start_ms(0), turns.slot_ms
        node.earliest_ms = turns.start_ms(self._talk.session.free_counter() - 1)

    def backoff_misses(self, is_urgent: bool = False) -> int:
        """The misses to back off by. Long waits save much only for a node that boots for a try."""
        is_sparing = self._node.tuning["sleep"] == "deep" and not is_urgent
        return self.misses if is_sparing else min(self.misses, MISSES_OF_AN_OUTAGE)

    def _most_tries(self) -> int:
        return TRIES_PER_WAKE

    def _try(self) -> None:
        """Sends the reading. `_retry_ms` is then when to try again, or give up."""
        talk, (counter, codes, read_ms) = self._talk, self._reading
        if max(counter, talk.session.free_counter()) > MAX_COUNTER:
            talk.enter()
            return
        frame = self._frame(
            codes,
            min(talk.battery_mv() // BATTERY_STEP_MV, 0xFF),
            min((talk.clock.now_ms() - read_ms) // AGE_STEP_MS, 0xFF),
            talk.awake_ms() // AWAKE_STEP_MS & 0xFFFF,
        )
        self._stamp = talk.session.next_stamp(counter)
        self.set_turns()
        packet = talk.session.sealer.seal(frame, self._stamp)
        self.tries += 1
        if self.tries < self._most_tries() or self.misses % WAKES_PER_FULL_WAIT:
            # This is `timing.retry_wait_ms`, written out so that a report need not load `timing`.
            wait_ms = min(2 * (self._delay_ms + TURN_MARGIN_MS), ANSWER_WAIT_MS)
            self._retry_ms = talk.speak(packet, wait_ms)
            self._retry_ms += self._scattered_ms(_SPREAD_AIRTIMES * talk.longest_order_ms)
        else:
            self._retry_ms = talk.speak(packet)
        self._ended_ms = talk.clock.now_ms()
        self._sent_ms = self._ended_ms - talk.link.airtime_ms(len(packet))

    def _scattered_ms(self, span_ms: int) -> int:
        """A time up to `span_ms` that differs from node to node, and from try to try."""
        # Squaring modulo a prime mixes well enough, and loads no hash.
        seed = self._talk.id * 7919 + self._retry_ms
        return seed * seed % 1_000_003 * seed % 999_983 % (span_ms + 1)
