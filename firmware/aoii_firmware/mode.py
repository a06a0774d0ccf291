"""What the modes of a node have in common. The host's last order decides which one it is in."""

from aoii_firmware.sleep import put_back, values_of
from aoii_protocol.frames import AGE_STEP_MS, COUNTER_BYTES, MAX_COUNTER, Frame, Sample
from aoii_protocol.packets import kind_of
from aoii_protocol.synthetic import CALL, draw
from aoii_protocol.timing import ANSWER_WAIT_MS, TRIES_PER_WAKE, retry_wait_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.node import Node

LOST, POLLED, BOOKED, WATCHING, PIN_WATCHING = range(5)

# Tries are spread over this many times their airtime, so that two that collided draw apart.
_SPREAD_AIRTIMES = 6
# After so many unanswered wakes in a row the host is likely gone, and one try a wake will do.
_MISSES_OF_AN_OUTAGE = 8


class Mode:
    """The interface of a mode. By itself it is that of a node with no orders, which only calls."""

    ID = LOST
    KEPT: "tuple[str, ...]" = ()

    def __init__(self, node: "Node") -> None:
        self._node = node

    def obey(self, order: "Any", counter: int) -> None:
        """Takes a fresh order of the kind that leads to this mode. The clock is set already."""

    def hear(self, packet: bytes) -> None:
        """Takes a packet with no stamp, which may be the answer to one of the mode's own."""

    def due_ms(self, now_ms: int) -> int | None:
        """When `act` has something to do."""
        return None

    def act(self, now_ms: int) -> None:
        pass

    def window(self, now_ms: int) -> "tuple[int, int] | None":
        """When a sleeping node must next start and stop listening for the host."""
        return None

    def is_lost(self) -> bool:
        """Whether the node should call."""
        return True

    def wakes_on_switches(self, now_ms: int) -> bool:
        return False

    def save(self) -> "list[Any]":
        return values_of(self)

    def restore(self, saved: "list[Any]") -> None:
        put_back(self, saved)


class Speaker(Mode):
    """A mode in which the node speaks first: it sends a reading, and the host answers that."""

    ANSWER: "type[Frame]" = Frame
    TRIES = TRIES_PER_WAKE  # in one wake
    KEPT: "tuple[str, ...]" = ("_codes", "_read_ms", "_tries", "_retry_ms", "_misses", "_delay_ms")

    def __init__(self, node: "Node") -> None:
        super().__init__(node)
        self._codes: list[int] = []
        self._read_ms = self._tries = self._retry_ms = self._sent_ms = self._ended_ms = 0
        self._delay_ms = ANSWER_WAIT_MS // 2  # the longest that an answer has lately taken to start
        self._misses = 0  # wakes in a row in which no try was answered
        self._stamp = b""  # of the try that may yet be answered

    def is_lost(self) -> bool:
        return False

    def hear(self, packet: bytes) -> None:
        node = self._node
        if not self._stamp or kind_of(packet) is not self.ANSWER:
            return
        answer: Any = node.session.sealer.open(packet, self._stamp)
        if answer is None:
            return
        counter = int.from_bytes(self._stamp[:COUNTER_BYTES], "big")
        self._stamp, self._tries, self._misses = b"", 0, 0
        delay_ms = node.link.heard_at_ms - node.link.airtime_ms(len(packet)) - self._ended_ms
        self._delay_ms = max(delay_ms, self._delay_ms * 7 // 8)
        node.turns.mark(counter, self._sent_ms - answer.late_ms)
        node.session.outdate(node.turns.counter_at(self._sent_ms) - 1)
        node.heard_host()
        self._answered(answer, counter)

    def _answered(self, answer: "Any", counter: int) -> None:
        raise NotImplementedError

    def _read(self, counter: int, levels: "dict[int, int] | None" = None) -> None:
        self._codes = self._node.read(counter, levels)
        self._read_ms = self._node.clock.now_ms()

    def _try(self, kind: "type[Sample]", counter: int, state: int, *more: int) -> None:
        """Sends the last reading. `_retry_ms` is then when to try again, or give up."""
        node = self._node
        if max(counter, node.session.free_counter) > MAX_COUNTER:
            node.enter(LOST)
            return
        battery_steps = node.battery_steps()
        age_steps = min((node.clock.now_ms() - self._read_ms) // AGE_STEP_MS, 0xFF)
        frame = kind(state, battery_steps, age_steps, node.awake_steps(), *more)
        frame.tail = node.tail_of(self._codes)
        self._stamp = node.session.next_stamp(counter)
        packet = node.session.sealer.seal(frame, self._stamp)
        self._tries += 1
        if self._has_tries_left():
            self._retry_ms = node.speak(packet, retry_wait_ms(self._delay_ms))
            span_ms = _SPREAD_AIRTIMES * node.longest_order_ms
            self._retry_ms += draw(0, node.id, self._retry_ms, CALL) % (span_ms + 1)
        else:
            self._retry_ms = node.speak(packet)
        self._ended_ms = node.clock.now_ms()
        self._sent_ms = self._ended_ms - node.link.airtime_ms(len(packet))

    def _has_tries_left(self) -> bool:
        """Whether the node may try again in this wake."""
        return self._tries < (self.TRIES if self._misses < _MISSES_OF_AN_OUTAGE else 1)
