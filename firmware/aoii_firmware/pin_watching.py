"""The mode of a watching node that its switches wake, and that reports at once, out of turn."""

from aoii_firmware.mode import PIN_WATCHING
from aoii_firmware.watching import Watching
from aoii_protocol.frames import Ack, Watch
from aoii_protocol.timing import TRIES_PER_WAKE, longest_backoff_slots

TYPE_CHECKING = False
if TYPE_CHECKING:
    from aoii_firmware.node import Node

# The bound on what a chattering contact can cost: so many looks at once, and then one a minute.
_LOOKS_IN_A_BURST = 40
_LOOK_GAP_MS = 60_000
_FIRST_BACKOFF_MS = 8000


class PinWatching(Watching):
    """Looks at its sensors when a switch has moved, or its patience or its heartbeat is up.

    It looks in each turn as well if that is needed: while some switch cannot wake the chip, or if
    other values count too. It never gives up a report, since a host that has restarted answers it.
    """

    ID = PIN_WATCHING
    TRIES = TRIES_PER_WAKE
    KEPT = Watching.KEPT + ("_first", "_paid_until_ms")

    def __init__(self, node: "Node") -> None:
        super().__init__(node)
        self._pins = node.load_pins()
        self._paid_until_ms = 0  # each look that a switch causes puts this off by one gap

    def obey(self, order: Watch, counter: int) -> None:
        super().obey(order, counter)
        self._first, self._misses = counter, 0
        self._watcher.due_slot = counter
        self._pins.forget_look()

    def wakes_on_switches(self, now_ms: int) -> bool:
        return now_ms >= self._may_look_ms()

    def due_ms(self, now_ms: int) -> int:
        if self._tries:
            return self._retry_ms
        turns, pins = self._node.turns, self._pins
        due_ms = self._retry_ms if self._misses else turns.start_ms(self._watcher.due_slot)
        if not pins.sees_all(self._node.sleeps):
            due_ms = min(due_ms, turns.start_ms(self._next))
        if pins.have_moved() or not self.wakes_on_switches(now_ms):
            due_ms = min(due_ms, max(self._may_look_ms(), pins.settled_ms(now_ms)))
        # The host takes no stamp from further ahead than this.
        return max(due_ms, turns.start_ms(max(self._node.session.free_counter, self._first) - 1))

    def act(self, now_ms: int) -> None:
        turns, watcher = self._node.turns, self._watcher
        counter = max(turns.counter_at(now_ms + turns.slot_ms // 2), self._first)
        if not self._has_tries_left():
            longest_ms = longest_backoff_slots(turns.slot_ms) * turns.slot_ms
            self._retry_ms = now_ms + min(_FIRST_BACKOFF_MS << min(self._misses, 16), longest_ms)
            self._tries = 0
            self._misses += 1
            return
        if self._tries or self._look(counter, now_ms):
            watcher.count_try(counter)
            self._report(counter)

    def _look(self, counter: int, now_ms: int) -> bool:
        """Takes a reading, and says whether to report it."""
        node, pins = self._node, self._pins
        have_moved = pins.have_moved()
        if have_moved:
            self._paid_until_ms = max(self._paid_until_ms, now_ms) + self._gap_ms()
        self._next = max(self._next, node.turns.counter_at(now_ms) + 1)
        self._stamp = b""
        self._read(counter, pins.look(node.tuning["every_change"]))
        self._watcher.note(counter, self._state())
        if self._misses:
            return have_moved or now_ms >= self._retry_ms
        if counter < self._watcher.due_slot:
            pins.told()
        return counter >= self._watcher.due_slot

    def _answered(self, answer: Ack, counter: int) -> None:
        self._pins.told()
        super()._answered(answer, counter)

    def _gap_ms(self) -> int:
        node = self._node
        return _LOOK_GAP_MS if node.sleeps else min(_LOOK_GAP_MS, node.turns.slot_ms)

    def _may_look_ms(self) -> int:
        return self._paid_until_ms - (_LOOKS_IN_A_BURST - 1) * self._gap_ms()
