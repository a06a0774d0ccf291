"""Decides when a node that gives no reading is in trouble, and in which."""

import math

from aoii.config.spec import NodeSpec
from aoii.core.journal import Journal
from aoii.core.polling import Polling
from aoii.core.silence import (
    MISSED_APPOINTMENTS_TO_WORRY,
    MISSES_TO_WORRY,
    STRANGE_CALLS_TO_WORRY,
    JoinOffers,
    Promise,
    Streak,
    back_by_slot,
    time_to_return_ms,
)
from aoii.core.slots import Now
from aoii.core.states import State
from aoii.core.troubles import DEAF, SILENT, WRONG_KEY, Trouble, sensor_trouble
from aoii_protocol.timing import LONGEST_BACKOFF_MS


class Vigil:
    """Keeps a session's doubts since the node's last reading, and sets the journal's trouble."""

    def __init__(
        self, node: NodeSpec, journal: Journal, polling: Polling, offers: JoinOffers
    ) -> None:
        self.vain_answers = Streak()
        """The answers to the node's calls since its last reading."""
        self._node = node
        self._journal = journal
        self._polling = polling
        self._offers = offers
        self._strange_calls = Streak()  # since the node was last heard
        self._has_called = False  # since the host last sent it anything
        self._listening_since: Now | None = None  # when the gateway last began to hear
        self._deaf_since_ms: float | None = None
        self._excused_until_ms = 0.0  # after an outage of the gateway, the node needs time

    def resume(self) -> None:
        """Brings back the trouble that an earlier session had left the node in."""
        journal, estimate = self._journal, self._journal.estimate
        was_booked = estimate.last and estimate.last.kind == "appointment"
        worrying = MISSED_APPOINTMENTS_TO_WORRY if was_booked else MISSES_TO_WORRY
        if estimate.misses >= worrying or journal.trouble:
            journal.trouble = SILENT
        elif estimate.last_heard and estimate.last_heard.reading:
            journal.trouble = sensor_trouble(self._node, estimate.last_heard.reading)

    def take_over(self, earlier: "Vigil") -> None:
        """Goes on from what an earlier vigil knew of the same gateway, which has listened on."""
        self._listening_since = earlier._listening_since
        self._deaf_since_ms = earlier._deaf_since_ms
        self._excused_until_ms = earlier._excused_until_ms

    def note_gateway(self, now: Now, can_hear: bool) -> bool:
        """Takes note of whether the gateway hears. Returns whether silence counts by now."""
        if can_hear:
            self._listening_since, self._deaf_since_ms = self._listening_since or now, None
        else:
            self._listening_since, self._deaf_since_ms = None, self._deaf_since_ms or now.ms
            self._excused_until_ms = now.ms + time_to_return_ms(now.ms - self._deaf_since_ms)
        return can_hear and now.ms >= self._excused_until_ms

    def note_strange_call(self, now: Now, has_joined: bool) -> None:
        """Counts a call under the node's id and another key."""
        self._strange_calls.add(now.ms)
        is_unknown = not has_joined and self._journal.promise is None
        if self._silence is WRONG_KEY and (is_unknown or self._journal.trouble is SILENT):
            self._journal.set_trouble(WRONG_KEY, now)

    def note_call(self, now: Now, is_owed_an_order: bool) -> None:
        """Takes note of the node's own call, from which on it is awaited."""
        self._has_called, self._strange_calls = is_owed_an_order, Streak()
        self._journal.promise = self._journal.promise and Promise(now.unix_ms, now.unix_ms)

    def note_sent(self, now: Now) -> None:
        """Takes note of a request to the node, which answers any call."""
        if self._has_called:
            self._has_called = False
            self.vain_answers.add(now.ms)

    def note_join(self) -> None:
        self._strange_calls = Streak()

    def note_reading(self, promise: Promise | None = None) -> None:
        """Forgets every doubt. A sleeper that speaks first has been given a new `promise`."""
        self._strange_calls, self.vain_answers, self._excused_until_ms = Streak(), Streak(), 0
        self._journal.promise = promise

    def call_silent(self, now: Now) -> None:
        if self._journal.trouble is not DEAF:
            self._journal.set_trouble(self._silence, now)

    def judge(self, slot: int, now: Now, state: State, sleeps: bool, is_speaking: bool) -> None:
        """Sets the trouble of a node that has been given its time in vain."""
        journal, vain, since = self._journal, self.vain_answers, self._listening_since
        is_deaf = vain.count >= MISSES_TO_WORRY and vain.span_ms >= LONGEST_BACKOFF_MS
        if is_deaf and state is not State.PARKED:
            journal.set_trouble(DEAF, now)
        if journal.is_out_of_reach:
            return
        if self._polling.is_failing and slot >= self._polling.excused_until_slot:
            self.call_silent(now)
        elif journal.promise and not is_speaking:
            # It sleeps by what it was told, whatever the file now says.
            if since and journal.promise.is_broken(since.unix_ms, now.unix_ms, self._node.slot_ms):
                self.call_silent(now)
        elif state is State.JOINING and self._offers.have_been_in_vain:
            node, due_slot = self._node, float(self._offers.first_failed_slot)
            if sleeps:  # it may be sleeping out a lease or a wait that is not on record
                due_slot = back_by_slot(node, journal.estimate.last_heard, due_slot)
            elif node.sleep != "never":  # it may have been flashed to sleep, and be calling in vain
                due_slot += time_to_return_ms(math.inf) / node.slot_ms
            if slot >= due_slot:
                self.call_silent(now)

    @property
    def _silence(self) -> Trouble:
        return WRONG_KEY if self._strange_calls.count >= STRANGE_CALLS_TO_WORRY else SILENT
