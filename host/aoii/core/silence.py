"""What a session makes of a node that gives no reading: how long to trust it, and what is wrong."""

import math
from typing import NamedTuple

from aoii.config.spec import NodeSpec
from aoii.core.events import Contact, Reported
from aoii.core.turns import HEARTBEAT_GRACE_SLOTS, WORST_CLOCK
from aoii_protocol.limits import MAX_LEASE_SLOTS
from aoii_protocol.timing import LONGEST_BACKOFF_MS, OUTAGE_BACKOFF_MS, TRIES_PER_WAKE

MISSES_TO_WORRY = 10
"""On a link that delivers half of its polls, ten fail in a row once in a thousand times."""
MISSED_APPOINTMENTS_TO_WORRY = 3
"""An appointment has three tries, so three that are missed say as much."""
STRANGE_CALLS_TO_WORRY = 3
"""One call under another key may be a damaged packet, or a neighbour's that is answered at once."""
_JOIN_GAP_GROWTH = 1.12
_BACKOFF_SHARE = 0.65  # no wait of `backoff_ms` is longer than this part of the outage so far


class Promise(NamedTuple):
    """When a sleeping node was last answered, and by when it was then told to speak again."""

    made_unix_ms: int
    due_unix_ms: int

    @property
    def latest_unix_ms(self) -> float:
        """When it is due by the slowest clock."""
        return self.due_unix_ms + WORST_CLOCK * (self.due_unix_ms - self.made_unix_ms)

    def is_broken(self, listening_since_unix_ms: float, unix_ms: float, slot_ms: int) -> bool:
        """Whether the node has had its time to be heard by a host that was away for a while."""
        since_ms = max(self.latest_unix_ms, listening_since_unix_ms) + TRIES_PER_WAKE * slot_ms
        return unix_ms > since_ms + time_to_return_ms(listening_since_unix_ms - self.made_unix_ms)


def next_try_ms(away_ms: float) -> float:
    """The longest that a sleeping node waits to try again, after trying in vain for so long."""
    return min(max(_BACKOFF_SHARE * away_ms, LONGEST_BACKOFF_MS), OUTAGE_BACKOFF_MS)


def time_to_return_ms(away_ms: float) -> float:
    """The time in which such a node has two more wakes."""
    first_ms = next_try_ms(away_ms)
    return max(
        (1 + WORST_CLOCK) * (first_ms + next_try_ms(away_ms + first_ms)), 3 * LONGEST_BACKOFF_MS
    )


class Streak:
    """Counts things of one kind that follow each other as closely as a lost node's calls."""

    def __init__(self) -> None:
        self.count = 0
        self._first_ms = self._last_ms = 0.0

    @property
    def span_ms(self) -> float:
        return self._last_ms - self._first_ms

    def add(self, now_ms: float) -> None:
        if not self.count or now_ms - self._last_ms > 2 * OUTAGE_BACKOFF_MS:
            self.count, self._first_ms = 0, now_ms
        self.count, self._last_ms = self.count + 1, now_ms


class JoinOffers:
    """Spaces a node's Joins ever wider, so that a dead node cannot use up the channel."""

    def __init__(self, backoff_slots: int) -> None:
        self.next_slot: float = 0
        """The first slot for the next Join. It is infinite if the node must call instead."""
        self.failures = 0
        """How many in a row have failed."""
        self.first_failed_slot = 0
        self._backoff_slots = backoff_slots

    @property
    def have_been_in_vain(self) -> bool:
        """Whether a node that was listening should have answered one by now."""
        return self.failures >= MISSES_TO_WORRY or self.next_slot == math.inf

    def restart(self) -> None:
        self.failures = self.next_slot = 0

    def stop(self) -> None:
        self.next_slot = math.inf

    def fail(self, slot: int, node_sleeps: bool, is_withheld: bool = False) -> None:
        """Counts a Join that went unanswered, or that there was no room for."""
        if not self.failures:
            self.first_failed_slot = slot
        self.failures += 1
        gap_slots = int(_JOIN_GAP_GROWTH ** min(self.failures, 200))
        self.next_slot = slot + min(gap_slots, self._backoff_slots)
        # A sleeping node calls by itself, and each Join that it heard would keep it awake.
        has_had_time_to_call = self.next_slot - self.first_failed_slot >= self._backoff_slots
        if node_sleeps and (
            self.failures >= MISSES_TO_WORRY or has_had_time_to_call or is_withheld
        ):
            self.stop()


class StoredReading:
    """The last reading of an earlier run, which stands while nothing can have been missed."""

    def __init__(self, node: NodeSpec) -> None:
        self.contact: Contact | None = None
        self._node = node
        self._first_slot = math.inf
        self._awaited_slots = 0

    def tick(self, slot: int, is_awaited: bool) -> None:
        """Counts a slot of this run. The node is awaited if the gateway hears, until it joins."""
        self._first_slot = min(self._first_slot, slot)
        self._awaited_slots += is_awaited

    def stands(self, last: Contact | None, slot: int, promise: Promise | None) -> bool:
        """Whether a monitor that had never stopped would have no contact after `last` either.

        A node that listens is about to be read, so this goes only for one that sleeps on.
        """
        if self._node.sleep == "never" or not (last and last.has_value and self._awaited_slots):
            return False
        if isinstance(last, Reported):
            # It tells of a change that went unheard at its next try.
            slot_ms = self._node.slot_ms
            try_ms = next_try_ms((self._first_slot - last.slot) * slot_ms)
            told_slots = promise and (promise.due_unix_ms - last.unix_ms) // slot_ms + 1
            has_tried = self._awaited_slots > max(try_ms // slot_ms, 1) + 1
            wait_slots = (told_slots or self._node.heartbeat_slots) if has_tried else None
        else:
            wait_slots = last.threshold
        if wait_slots is None:
            return False
        due_slot = last.slot + wait_slots + 1
        latest_slot = due_slot + wait_slots * WORST_CLOCK + HEARTBEAT_GRACE_SLOTS
        return due_slot > self._first_slot and slot <= latest_slot


def back_by_slot(node: NodeSpec, last_heard: Contact | None, slot: float) -> float:
    """By when a sleeping node must speak that was left in this slot, with no promise on record."""
    absent_slots: float = max(MAX_LEASE_SLOTS, node.heartbeat_slots * (node.mode != "poll"))
    if last_heard and last_heard.kind == "appointment" and last_heard.threshold:
        absent_slots = max(absent_slots, last_heard.slot + last_heard.threshold - slot)
    return slot + absent_slots * (1 + WORST_CLOCK) + HEARTBEAT_GRACE_SLOTS
