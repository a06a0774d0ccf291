"""The mode of a node that senses in each of its turns, and reports when its `Watcher` says so."""

from aoii_firmware.mode import LOST, POLLED, WATCHING, Speaker
from aoii_firmware.sleep import put_back, values_of
from aoii_protocol.frames import Ack, Change, Watch
from aoii_protocol.synthetic import CALL, draw
from aoii_protocol.timing import longest_backoff_slots
from aoii_protocol.values import fault_of
from aoii_protocol.watch import MAX_TRIES, Labels, Watcher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Watching(Speaker):
    """Tries once a slot, as the simulation does, and calls if the host seems to be gone."""

    ID = WATCHING
    ANSWER = Ack
    TRIES = 1
    KEPT = Speaker.KEPT + ("_heartbeat_slots", "_next")

    _next = 0  # the first counter in whose turn the node has not sensed

    def obey(self, order: Watch, counter: int) -> None:
        self._heartbeat_slots = order.heartbeat_slots
        self._next = max(counter, self._next, self._node.session.free_counter)
        self._tries, self._stamp = 0, b""
        self._start()

    def due_ms(self, now_ms: int) -> int:
        node = self._node
        due_ms = node.turns.start_ms(self._next)
        if self._tries:  # it may have collided, with a node that will try again too
            due_ms += draw(0, node.id, self._next, CALL) % (node.turns.slot_ms // 4 + 1)
        return due_ms

    def act(self, now_ms: int) -> None:
        # Turns that have passed are not made up.
        counter = max(self._next, self._node.turns.counter_at(now_ms))
        self._next = counter + 1
        self._read(counter)
        self._stamp = b""  # an answer to the last try would be taken for one to this reading
        if not self._watcher.sense(counter, self._state()):
            return
        if self._tries >= MAX_TRIES:
            self._node.enter(LOST)
        else:
            self._report(counter)

    def save(self) -> "list[Any]":
        return [values_of(part) for part in (self, self._watcher, self._labels)]

    def restore(self, saved: "list[Any]") -> None:
        put_back(self, saved[0])
        self._start()
        put_back(self._watcher, saved[1])
        put_back(self._labels, saved[2])

    def _start(self) -> None:
        node = self._node
        self._watcher = Watcher(self._heartbeat_slots, longest_backoff_slots(node.turns.slot_ms))
        self._labels = Labels(node.tuning["tolerances"])

    def _values(self) -> "list[int | None]":
        coded = zip(self._codes, self._node.sensors.widths)
        return [code if fault_of(code, width) is None else None for code, width in coded]

    def _state(self) -> int:
        """What the watcher follows: the one state that counts, or else a label for all values."""
        if self._node.tuning["followed"] is None:
            return self._labels.of(self._values())
        return self._node.state_of(self._codes)

    def _report(self, counter: int) -> None:
        self._try(Change, counter, self._state(), self._watcher.summary())

    def _answered(self, answer: Ack, counter: int) -> None:
        node = self._node
        if not answer.patience_slots:
            node.enter(POLLED).lease(node.turns.counter_at(node.clock.now_ms()) + 1, 0, 0)
            return
        self._watcher.acknowledged(counter, answer.patience_slots)
        if node.tuning["followed"] is None:
            self._labels.hold(self._state(), self._values())
