"""A watching node's turns: it senses in each, and reports when its `Watcher` says so."""

from aoii_firmware.keyring import Session
from aoii_firmware.sleep import put_back, values_of
from aoii_firmware.turns import Turns
from aoii_protocol.frames import MAX_COUNTER, Ack
from aoii_protocol.synthetic import CALL, draw
from aoii_protocol.watch import MAX_TRIES, Watcher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Watching:
    KEPT = ("_tries", "_reported", "_reported_ms")

    def __init__(self, node: int, session: Session, turns: Turns, heartbeat_slots: int) -> None:
        self._node = node
        self._session = session
        self._turns = turns
        self._heartbeat_slots = heartbeat_slots
        self.watcher = Watcher(heartbeat_slots)
        self._tries = self._reported = self._reported_ms = 0
        self.is_over = False
        """The host has ended the watch, or seems to be gone."""

    def due_ms(self) -> int:
        counter = self._session.next_watch
        due_ms = self._turns.start_ms(counter)
        if self._tries:  # it may have collided, with a node that will try again too
            due_ms += draw(0, self._node, counter, CALL) % (self._turns.slot_ms // 4 + 1)
        return due_ms

    def take_turn(self, now_ms: int) -> int:
        """Its counter. Turns that have passed are not made up."""
        counter = self._session.next_watch
        while now_ms >= self._turns.start_ms(counter + 1):
            counter += 1
        self._session.next_watch = counter + 1
        return counter

    def must_report(self, counter: int, state: int) -> bool:
        is_due = self.watcher.sense(counter, state)
        self.is_over = counter > MAX_COUNTER or (is_due and self._tries >= MAX_TRIES)
        return is_due and not self.is_over

    def reported(self, counter: int, at_ms: int) -> None:
        self._tries += 1
        self._reported = counter
        self._reported_ms = at_ms

    def take_ack(self, packet: bytes) -> bool:
        ack = self._session.open_ack(packet, self._reported) if self._tries else None
        if not isinstance(ack, Ack):
            return False
        self._tries = 0
        self._turns.mark(self._reported, self._reported_ms - ack.late_ms)
        self.watcher.acknowledged(self._reported, ack.patience_slots)
        self.is_over = not ack.patience_slots
        return True

    def save(self) -> "list[Any]":
        return [self._heartbeat_slots, values_of(self), values_of(self.watcher)]

    def restore(self, saved: "list[Any]") -> None:
        put_back(self, saved[1])
        put_back(self.watcher, saved[2])
