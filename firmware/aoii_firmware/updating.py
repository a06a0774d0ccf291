"""Fetches an update from the host, a piece at a time, between the node's other work.

The node only asks and obeys, and the host decides each step. An answer opens only under the stamp
of the latest Fetch, and only once. The conversation keeps `errand` through a deep sleep: when to
fetch next, and how many Fetches in a row have gone unanswered. All else is in the flash.
"""

import binascii
import struct

import machine

from aoii_firmware import staging
from aoii_firmware.battery import battery_mv
from aoii_firmware.sensors import read_sensors
from aoii_protocol.frames import AskEdition, Edition, Fetch, Piece
from aoii_protocol.limits import MAX_PACKET_BYTES, NUMBERED_BYTES
from aoii_protocol.timing import ANSWER_WAIT_MS, backoff_ms
from aoii_protocol.updates import (
    APPEND,
    BEGIN,
    DAMAGED,
    INSTALL,
    KEEP,
    LIST,
    LISTING,
    NO_ROOM,
    ON_TRIAL,
    PAUSE,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from aoii_firmware.conversation import Conversation

_FIRST_FETCH_MS = 2000  # the host first finishes what it was about to say
_TRIES_IN_A_ROW = 5
_MOST_MISSES = 40  # about a day. The host asks again when it next hears the node.
# Each write to littlefs copies the file's last block, so pieces are gathered first.
_GATHERED_BYTES = 2048


class Updater:
    def __init__(self, conversation: "Conversation") -> None:
        self._talk = conversation
        self._stamp = self._gathered = self._checks = b""
        self._page: tuple[int, ...] | None = None  # of the checks, which the next Fetch is to hold
        self._failure = 0
        self._take_stock()

    def answer(self, question: AskEdition, stamp: bytes) -> None:
        """Tells the host what the node runs, and plans to fetch if there is an update."""
        talk, node = self._talk, self._talk.node
        edition = Edition(
            binascii.unhexlify(node.settings["edition"]),
            min(battery_mv(node.board), 0xFFFF),
            min(staging.free_kib(), 0xFFFF) if question.has_update else 0,
        )
        talk.joining().reply_due_ms = talk.speak(talk.session.sealer.seal(edition, stamp))
        if question.has_update:
            talk.errand = [talk.clock.now_ms() + _FIRST_FETCH_MS, 0]

    def fetch(self) -> None:
        """Says how far the node is, and plans the next try in case no answer comes."""
        talk, node, misses = self._talk, self._talk.node, self._talk.errand[1] + 1
        if self._stage == ON_TRIAL and not node.reading:  # a sensor that hangs must fail the trial
            read_sensors(node, node.first_slot + max(talk.turns.counter_at(talk.errand[0]), 0))
        if misses >= _TRIES_IN_A_ROW:
            self._write()
        if self._page:
            start, length = self._page
            frame = Fetch(LISTING, self._transfer, start)
            frame.tail = self._checks[start : start + length]
        else:
            offset = self._written + len(self._gathered)
            frame = Fetch(self._failure or self._stage, self._transfer, offset)
        talk.session.fetches += 1
        self._stamp = talk.session.fetches.to_bytes(NUMBERED_BYTES, "big")
        wait_ms = ANSWER_WAIT_MS + talk.link.airtime_ms(MAX_PACKET_BYTES) - talk.longest_order_ms
        due_ms = talk.speak(talk.session.sealer.seal(frame, self._stamp), wait_ms)
        talk.joining().reply_due_ms = due_ms
        due_ms += talk.id * due_ms % 251  # so that two nodes that collided draw apart
        if misses >= _TRIES_IN_A_ROW:
            due_ms += backoff_ms(misses + 1 - _TRIES_IN_A_ROW)
        talk.errand = [due_ms, misses] if misses < _MOST_MISSES else None

    def hear(self, packet: bytes) -> None:
        """Obeys a Piece, if it answers the latest Fetch."""
        talk = self._talk
        piece = talk.session and talk.session.sealer.open_as(Piece, packet, self._stamp)
        if not piece:
            return
        self._stamp, self._page = b"", None
        talk.listen_until_ms = talk.joining().reply_due_ms = 0
        talk.errand = [talk.clock.now_ms(), 0]
        if piece.verb == APPEND:
            self._gathered += piece.tail
            if len(self._gathered) >= _GATHERED_BYTES:
                self._write()
            return
        self._write()
        try:
            self._obey(piece.verb, piece.tail)
        except OSError:
            self._failure = NO_ROOM
        self._take_stock()

    def _obey(self, verb: int, tail: bytes) -> None:
        talk = self._talk
        if verb == PAUSE:
            talk.errand[0] += int.from_bytes(tail, "big")
        elif self._stage == ON_TRIAL:
            if verb != KEEP:
                machine.reset()  # which goes back
            staging.keep()
            machine.deadline_ms = 0  # type: ignore[attr-defined]  # see chooser.Bounded
        elif verb == LIST:
            self._checks = self._checks or staging.checks()
            self._page = struct.unpack(">HB", tail)
        elif verb == BEGIN:
            self._failure = 0
            staging.begin(tail)
        elif verb == INSTALL:
            self._failure = DAMAGED
            if staging.is_proven(talk.node.settings):
                talk.link.sleep()
                staging.restart(talk.node, {"trial_ms": int.from_bytes(tail, "big")})
        else:
            self._failure, talk.errand = 0, None
            staging.discard()

    def _write(self) -> None:
        """Moves the gathered pieces to the flash."""
        if self._gathered:
            try:
                staging.append(self._gathered)
            except OSError:
                self._failure = NO_ROOM
            self._gathered = b""
            self._take_stock()

    def _take_stock(self) -> None:
        self._stage, self._written = staging.stage(), staging.received_bytes()
        self._transfer = (staging.proof() + bytes(4))[:4]
