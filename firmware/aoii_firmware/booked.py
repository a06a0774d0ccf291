"""The mode of a node with appointments: it wakes when it was told to, reads, and speaks first."""

from aoii_firmware.mode import BOOKED, Speaker
from aoii_protocol.frames import Appointment, Book, Sample
from aoii_protocol.timing import fallback_slots


class Booked(Speaker):
    """Tries a few times in the one wake. If none is answered, it falls back on the last wait."""

    ID = BOOKED
    ANSWER = Appointment
    KEPT = Speaker.KEPT + ("_counter", "_wait_slots")

    def obey(self, order: Book, counter: int) -> None:
        self._counter = max(counter, self._node.session.free_counter)
        self._wait_slots = 1
        self._misses = self._tries = 0

    def due_ms(self, now_ms: int) -> int:
        return self._retry_ms if self._tries else self._node.turns.start_ms(self._counter)

    def act(self, now_ms: int) -> None:
        if not self._has_tries_left():
            self._fall_back(now_ms)
            return
        if not self._tries:
            self._read(self._counter)
        self._try(Sample, self._counter, self._node.state_of(self._codes))

    def _answered(self, answer: Appointment, counter: int) -> None:
        self._wait_slots = max(answer.wait_slots, 1)
        self._counter = counter + self._wait_slots

    def _fall_back(self, now_ms: int) -> None:
        turns = self._node.turns
        self._tries = 0
        self._misses += 1
        self._counter += fallback_slots(self._wait_slots, self._misses, turns.slot_ms)
        # The tries may have outlasted a few short slots.
        self._counter = max(self._counter, turns.counter_at(now_ms) + 1)
