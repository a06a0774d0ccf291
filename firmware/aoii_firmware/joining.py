"""Calls the host, answers its Join, takes its tuning and passes its orders on to a mode.

A Join, and a tuning after it, may come in any mode, which waits meanwhile. They end with the next
order. Since anyone can replay a Join, a sleeping node puts only so much effort into one that leads
nowhere, and then goes on as it was.
"""

import binascii
import gc
import json

from aoii_firmware.calls import Calls
from aoii_firmware.keyring import Keyring, open_fresh
from aoii_firmware.sleep import load, put_back, save
from aoii_protocol.files import TUNING_FILE
from aoii_protocol.frames import (
    ADAPTS,
    GIVES_VITALS,
    KEEPS_APPOINTMENTS,
    TAKES_TUNING,
    TAKES_UPDATES,
    Adapt,
    AskEdition,
    Book,
    Join,
    Piece,
    Poll,
    Tune,
    Tuned,
    Watch,
    Welcome,
)
from aoii_protocol.limits import MAX_PACKET_BYTES
from aoii_protocol.packets import check_of, kind_of, stamp_of
from aoii_protocol.timing import (
    ANSWER_WAIT_MS,
    LONGEST_BACKOFF_MS,
    OUTAGE_BACKOFF_MS,
    STAY_AWAKE_MS,
)
from aoii_protocol.version import version_number

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.conversation import Conversation
    from aoii_firmware.tuning import Transfer
    from aoii_firmware.updating import Updater

_MODES: "dict[Any, tuple[str, str]]" = {
    Book: ("booked", "Booked"),
    Watch: ("watching", "Watching"),
    Adapt: ("adapting", "Adapting"),
}
# The packets that a sleeping node sends in one wake for a join that gets no further.
_EFFORT = 6


class Joining:
    """The part of the conversation in which the host speaks first."""

    KEPT = ("parts",)

    def __init__(self, conversation: "Conversation") -> None:
        self._talk = conversation
        self._node = conversation.node
        key = binascii.unhexlify(self._node.settings["node"]["key"])
        self.keyring = Keyring(conversation.id, key)
        self.calls = Calls(conversation.id)
        self._updater: Updater | None = None
        self.end()
        self.rest()

    @property
    def parts(self) -> "list[Any]":
        return [save(self.keyring), save(self.calls)]

    @parts.setter
    def parts(self, parts: "list[Any]") -> None:
        put_back(self.keyring, parts[0])
        put_back(self.calls, parts[1])

    def updater(self) -> "Updater":
        if not self._updater:
            gc.collect()
            self._updater = load(".updating", "Updater")(self._talk)
        return self._updater

    def end(self) -> None:
        """Ends any join that is under way."""
        self._is_under_way = False
        self.reply_due_ms = 0  # by when the host should have said more in it
        self._transfer: Transfer | None = None

    def rest(self) -> None:
        """Drops half a tuning, and allows the next wake its full effort."""
        self._effort, self._transfer = _EFFORT, None

    def carry_on(self, now_ms: int) -> bool:
        """Takes the next step of a join that is under way, and says whether there was one."""
        talk = self._talk
        if now_ms < self.reply_due_ms:
            talk.listen(self.reply_due_ms)
        elif self._is_under_way and self._node.sleeps and now_ms >= talk.listen_until_ms:
            # It has broken off. The node calls at once, since a wake costs more than a call.
            self._effort -= 2
            self._is_under_way = self._effort > 0
            if self._is_under_way:
                self.reply_due_ms = talk.speak(self.keyring.call(talk.session))
        else:
            return False
        return True

    def call_ms(self, now_ms: int, is_lost: bool) -> int:
        """When the node is next to call."""
        return self.calls.plan(now_ms, is_lost or self._is_under_way)

    def call(self) -> None:
        talk = self._talk
        call = self.keyring.call(talk.session)
        breather_ms = talk.link.breather_ms(len(call))
        is_deep = self._node.tuning["sleep"] == "deep"
        longest_ms = OUTAGE_BACKOFF_MS // 2 if is_deep else LONGEST_BACKOFF_MS
        self.calls.unanswered_at(talk.speak(call), breather_ms, max(longest_ms, talk.turns.slot_ms))

    def hear(self, packet: bytes) -> None:
        """Takes a packet that may be a Join, a piece of tuning or an order."""
        talk, offered = self._talk, self.keyring.offered
        if kind_of(packet) is Join:
            self._consider_join(packet)
            return
        if kind_of(packet) is Piece and self._updater:
            self._updater.hear(packet)
            return
        frame = offered and open_fresh(offered, packet)
        if frame:
            self._begin_session(*self.keyring.terms)
        else:
            frame = talk.session and open_fresh(talk.session, packet)
        if isinstance(frame, Tune):
            self._take_piece(frame, stamp_of(packet))
        elif isinstance(frame, AskEdition):
            self.updater().answer(frame, stamp_of(packet))
        elif frame:
            self._obey(frame, talk.link.heard_at_ms - talk.link.airtime_ms(len(packet)))

    def _begin_session(self, first_slot: int, slot_ms: int, chain_state: int) -> None:
        """Puts the offered session in use, now that the host has shown that it has the key."""
        talk = self._talk
        talk.session, self.keyring.offered = self.keyring.offered, None
        talk.enter()
        talk.turns.begin(slot_ms)
        self._node.first_slot, self._node.earliest_ms = first_slot, 0
        for driver in self._node.drivers:
            if hasattr(driver, "begin"):
                driver.begin(first_slot - 1, chain_state)

    def _obey(self, order: "Any", sent_ms: int) -> None:
        talk = self._talk
        counter = talk.session.counter
        turn_in_ms = -order.late_ms if isinstance(order, Poll) else order.turn_in_ms
        talk.turns.mark(counter, sent_ms + turn_in_ms)
        talk.heard_host()
        mode = _MODES.get(type(order), ("polled", "Polled"))
        if type(order) is Adapt and any("alert_pin" in each.settings for each in talk.node.drivers):
            mode = "adapting_alerts", "AdaptingWithAlerts"
        if type(talk.mode).__name__ != mode[1]:
            gc.collect()  # a module needs a stretch of the heap in one piece
        talk.enter(*mode).obey(order, counter)

    def _consider_join(self, packet: bytes) -> None:
        talk, node = self._talk, self._node
        now_ms = talk.clock.now_ms()
        is_awake_anyway = not node.sleeps or now_ms < talk.awake_until_ms
        if not (is_awake_anyway or self._effort > 0):
            return
        version = version_number()
        welcome = Welcome(
            KEEPS_APPOINTMENTS | TAKES_TUNING | TAKES_UPDATES | GIVES_VITALS | ADAPTS,
            version >> 16 << 4 | version >> 8 & 0xF,
            binascii.unhexlify(node.settings["node"]["wiring_check"]),
            check_of(_stored_tuning()),
        )
        answer = self.keyring.accept(packet, welcome)
        if not answer:
            return
        self._answer(answer)
        if is_awake_anyway:
            # A host that is starting up gives its first order only in the node's first turn.
            slot_ms = self.keyring.terms[1]
            until_ms = now_ms + 2 * slot_ms + 15_000
            if node.sleeps:
                minutes = 2 if slot_ms <= STAY_AWAKE_MS else 1
                until_ms = talk.listen_until_ms = min(until_ms, minutes * STAY_AWAKE_MS)
                self._effort = _EFFORT
            self.calls.put_off(until_ms)

    def _take_piece(self, piece: Tune, stamp: bytes) -> None:
        from aoii_firmware.tuning import Transfer

        node, transfer = self._node, self._transfer or Transfer()
        self._transfer = transfer
        if transfer.take(piece):
            self._effort = _EFFORT
        if len(transfer.received) == piece.total and transfer.received != _stored_tuning():
            json.loads(transfer.received)  # what could not be read again must not be written
            transfer.write(TUNING_FILE)
            bins = node.tuning["sensors"]
            node.load_tuning()
            if node.tuning["sensors"] != bins:  # the kept codes would get another meaning
                node.backlog = b""
            for kept in node.kept:
                kept.pop("bin", None)
            self._talk.enter()
        if self._effort > 0 or not node.sleeps:
            self._answer(self._talk.session.sealer.seal(Tuned(len(transfer.received)), stamp))

    def _answer(self, packet: bytes) -> None:
        # Long enough for the host to send a piece of tuning, wait in vain, and send it again.
        wait_ms = ANSWER_WAIT_MS + 3 * self._talk.link.airtime_ms(MAX_PACKET_BYTES)
        self.reply_due_ms = self._talk.speak(packet, wait_ms)
        self._is_under_way = True
        self._effort -= 1


def _stored_tuning() -> bytes:
    with open(TUNING_FILE, "rb") as file:
        return file.read()
