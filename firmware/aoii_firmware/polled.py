"""The mode of a node that listens for polls, and takes a probe in the slot after each."""

import gc
import sys

from aoii_firmware.mode import POLLED, Mode
from aoii_protocol import version_number
from aoii_protocol.frames import (
    MAX_PROBE_AGE_SLOTS,
    MAX_STATES,
    AskStatus,
    AskVitals,
    Frame,
    Poll,
    Reply,
    Status,
    Vitals,
)
from aoii_protocol.packets import counter_stamp
from aoii_protocol.timing import RETRY_TURNS, WAITING_TURNS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.node import Node

# The host may leave eight turns idle, and worries after ten lost polls. In between the node calls,
# which sets its clock in case that has strayed further than its windows reach.
_SILENT_TURNS_BEFORE_CALLING = 9
# A window that reaches further than this costs more than a call, whose answer sets the clock.
_DOUBT_WORTH_A_CALL_MS = 5000
# The node also listens in such windows, in case its call is lost. The host may be gone, so it
# does that only while their reach, times their number, is no more than this.
_MOST_DOUBT_LISTENED_MS = 40_000
_UNKNOWN = MAX_STATES  # this and all above it, which are the codes of faults


class Polled(Mode):
    """A sleeping node listens in each turn up to `_retry_until`, and from `_lease_end` on."""

    ID = POLLED
    KEPT = ("_next", "_retry_until", "_lease_end", "_is_probe_due", "_polled", "_before", "_after")

    def __init__(self, node: "Node") -> None:
        super().__init__(node)
        self._is_probe_due = self._is_in_doubt = False
        self._polled = 0  # the counter of the last poll, whose state is `_before`
        self._before = self._after = _UNKNOWN

    def obey(self, order: "Any", counter: int) -> None:
        if not isinstance(order, Poll):
            self.lease(counter, order.lease_slots, 0)
            return
        node = self._node
        if isinstance(order, AskVitals):
            answer: Frame = self._vitals()
        else:
            answer = self._status() if isinstance(order, AskStatus) else self._reply(counter)
        node.link.send(node.session.sealer.seal(answer, counter_stamp(counter)))
        self.lease(counter + 1, order.lease_slots, RETRY_TURNS)

    def lease(self, first: int, lease_slots: int, retry_turns: int) -> None:
        self._next = first
        self._retry_until = first + retry_turns
        self._lease_end = first + lease_slots

    def window(self, now_ms: int) -> "tuple[int, int] | None":
        node = self._node
        while True:
            if self._next >= self._retry_until:
                self._next = max(self._next, self._lease_end)
            misses = max(0, self._next - self._lease_end)
            if misses >= WAITING_TURNS:
                return None
            start_ms = node.turns.start_ms(self._next)
            doubt_ms = node.turns.doubt_ms(self._next, misses)
            closes_ms = start_ms + doubt_ms + node.longest_order_ms
            if now_ms < closes_ms:
                self._is_in_doubt = doubt_ms >= max(start_ms - now_ms, _DOUBT_WORTH_A_CALL_MS)
                if self._is_in_doubt and doubt_ms * (misses + 1) > _MOST_DOUBT_LISTENED_MS:
                    return None
                return start_ms - doubt_ms, closes_ms
            self._next += 1

    def is_lost(self) -> bool:
        is_silent = self._next - self._lease_end >= _SILENT_TURNS_BEFORE_CALLING
        return self._node.sleeps and (is_silent or self._is_in_doubt)

    def due_ms(self, now_ms: int) -> int | None:
        """The probe is due once no poll can come in its slot, whose reading would do for both."""
        if not self._is_probe_due:
            return None
        turns, counter = self._node.turns, self._polled + 1
        patience_ms = turns.doubt_ms(counter, 0) + self._node.longest_order_ms
        return turns.start_ms(counter) + min(patience_ms, turns.slot_ms // 2)

    def act(self, now_ms: int) -> None:
        self._after = self._node.state_of(self._node.read(self._polled + 1))
        self._is_probe_due = False

    def _reply(self, counter: int) -> Reply:
        """The values now, with the last probe. That probe is sent this once."""
        node = self._node
        codes = node.read(counter)
        state, age_slots = node.state_of(codes), counter - self._polled
        if self._is_probe_due and age_slots == 1:
            self._after = state
        if max(self._before, self._after) >= _UNKNOWN or age_slots > MAX_PROBE_AGE_SLOTS:
            reply = Reply(state, 0, 0, 0, node.battery_steps())
        else:
            reply = Reply(state, age_slots, self._before, self._after, node.battery_steps())
        reply.tail = node.tail_of(codes)
        self._is_probe_due = state < _UNKNOWN and node.tuning["followed"] is not None
        self._before = state if self._is_probe_due else _UNKNOWN
        self._polled, self._after = counter, _UNKNOWN
        return reply

    def _status(self) -> Status:
        node = self._node
        return Status(
            version_number(),
            min(node.board.battery_mv(), 0xFFFF),
            node.clock.now_ms() // 1000,
            node.link.rssi_dbm,
            node.link.snr_quarter_db,
            min(node.sensors.faults, 0xFF),
            min(node.link.faults, 0xFF),
        )

    def _vitals(self) -> Vitals:
        free_kib = used_kib = 0
        if sys.implementation.name == "micropython":
            gc.collect()
            free_kib, used_kib = min(gc.mem_free() >> 10, 0xFFFF), min(gc.mem_alloc() >> 10, 0xFFFF)
        # The clocks come last, since the host sets them against the time of the answer.
        clock_ms, awake_ms, boot_ms = self._node.timings_ms()
        return Vitals(clock_ms & 0xFFFFFFFF, awake_ms & 0xFFFFFFFF, boot_ms, free_kib, used_kib)
