"""The node: answers the host, takes its probe, and otherwise waits.

A node that listens always needs only its probe timer. One that sleeps listens in its windows,
and for a while after it has spoken unasked or been offered a session. One that watches has no
windows. A node calls while it cannot count on the host: when it is unsure of its session, when it
sleeps and has no windows, or when its reports have gone unacknowledged.
"""

import binascii
import json

from aoii_firmware.board import Board
from aoii_firmware.calls import LONGEST_CALL_GAP_MS, Calls
from aoii_firmware.clock import Clock
from aoii_firmware.keyring import Keyring, Session, count_boot
from aoii_firmware.link import Link
from aoii_firmware.sampler import Sampler
from aoii_firmware.sensors import Sensors
from aoii_firmware.sleep import STAY_AWAKE_MS, Sleeper, put_back, values_of
from aoii_firmware.turns import Turns
from aoii_firmware.windows import Windows
from aoii_protocol import version_number
from aoii_protocol.frames import (
    BATTERY_STEP_MV,
    Accept,
    Ack,
    AskStatus,
    Join,
    Poll,
    Report,
    Status,
    Sync,
    Watch,
)
from aoii_protocol.packets import kind_of, packet_bytes
from aoii_protocol.timing import ANSWER_WAIT_MS, RETRY_TURNS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.watching import Watching

_QUIET_SLOTS_BEFORE_RESTART = 32
_BATTERY_EVERY_MS = 3_600_000
_LONGEST_REST_MS = 172_800_000  # longer than any slot


class Node:
    KEPT = ("_unheard", "_restart_ms", "_battery_mv", "_battery_due_ms")

    def __init__(self, clock: Clock, board: Board, link: Link, settings: "dict[str, Any]") -> None:
        self._clock = clock
        self._board = board
        self._link = link
        self._id: int = settings["id"]
        self._sleeps = settings["sleep"] != "never"
        self._accept = Accept(
            settings["states"], settings["read_ms"], int(self._sleeps), settings["source_crc"]
        )
        self._longest_downlink_ms = link.airtime_ms(packet_bytes(Join))
        self._keyring = Keyring(self._id, binascii.unhexlify(settings["key"]))
        with open("aoii_tuning.json") as file:
            self._sensors = Sensors(settings["sensors"], json.load(file), self._id, board, clock)
        self._sampler = Sampler(self._sensors, settings["states"])
        self._turns = Turns()
        self._windows = Windows(self._turns, self._longest_downlink_ms)
        self._sleeper = Sleeper(clock, board, settings["sleep"] == "deep")
        self._calls = Calls(self._id)
        sampler = self._sampler
        self._kept = (self, sampler, self._turns, self._windows, self._calls, link)
        self._watching: Watching | None = None
        self._unheard = False
        self._listen_until_ms = 0
        self._restart_ms = STAY_AWAKE_MS
        self._battery_mv = self._battery_due_ms = 0

    def run(self) -> None:
        self._start()
        while True:
            now_ms = self._clock.now_ms()
            window = self._windows.upcoming(now_ms) if self._sleeps else None
            self._calls.plan(now_ms, window is None and self._is_lost())
            probe_ms, call_ms = self._probe_ms(), self._calls.due_ms
            watch_ms = self._watching.due_ms() if self._watching else None
            if probe_ms is not None and now_ms >= probe_ms:
                self._sampler.probe()
            elif watch_ms is not None and now_ms >= watch_ms:
                self._watch(now_ms)
            elif call_ms is not None and now_ms >= call_ms:
                call = self._keyring.call()
                self._calls.unanswered_at(self._speak(call), self._link.breather_ms(len(call)))
            else:
                self._wait(now_ms, window, [probe_ms, watch_ms, call_ms])

    def _start(self) -> None:
        saved = self._sleeper.wake()
        if saved:
            self._keyring.restore(saved[0])
            for part, values in zip(self._kept, saved[1]):
                put_back(part, values)
            self._sensors.restore(saved[3])
            if saved[2]:
                self._start_watching(saved[2][0]).restore(saved[2])
        else:
            self._keyring.boot = count_boot()
            self._listen_until_ms = STAY_AWAKE_MS

    def _save(self) -> "list[Any]":
        watching = self._watching.save() if self._watching else None
        kept = [values_of(part) for part in self._kept]
        return [self._keyring.save(), kept, watching, self._sensors.save()]

    def _wait(self, now_ms: int, window: tuple[int, int] | None, due: "list[int | None]") -> None:
        if not self._sleeps:
            if now_ms >= self._restart_ms:
                self._link.restart()
                self._postpone_restart(now_ms)
            listening, change_ms = True, self._restart_ms
        elif now_ms < self._listen_until_ms:
            listening, change_ms = True, self._listen_until_ms
        elif window:
            listening = now_ms >= window[0]
            change_ms = window[1] if listening else window[0]
        else:
            listening, change_ms = False, now_ms + _LONGEST_REST_MS
        until_ms = min([change_ms] + [at_ms for at_ms in due if at_ms is not None])
        if listening:
            packet = self._link.receive(until_ms)
            if packet:
                self._handle(packet)
        else:
            self._link.sleep()
            self._sleeper.rest(until_ms, self._save)

    def _postpone_restart(self, now_ms: int) -> None:
        # Half a slot off, since a restart makes the radio deaf for a moment.
        slot_ms = self._turns.slot_ms
        slots = max(_QUIET_SLOTS_BEFORE_RESTART, STAY_AWAKE_MS // slot_ms) if slot_ms else 0
        self._restart_ms = now_ms + (slots * slot_ms + slot_ms // 2 or LONGEST_CALL_GAP_MS)

    def _probe_ms(self) -> int | None:
        """As soon as no poll can come in that slot, whose reading would do for the probe too."""
        session = self._keyring.session
        if not (session and self._sampler.probe_due):
            return None
        counter = self._sampler.probe_slot() - session.terms.first_slot
        patience_ms = self._turns.doubt_ms(counter, 0) + self._longest_downlink_ms
        return self._turns.start_ms(counter) + min(patience_ms, self._turns.slot_ms // 2)

    def _is_lost(self) -> bool:
        if self._watching:
            return False
        keyring = self._keyring
        return self._sleeps or self._unheard or not keyring.session or bool(keyring.offered)

    def _speak(self, packet: bytes) -> int:
        """Sends, and listens for an answer. Returns until when."""
        self._link.send(packet)
        answered_ms = self._clock.now_ms() + ANSWER_WAIT_MS + self._longest_downlink_ms
        self._listen_until_ms = max(self._listen_until_ms, answered_ms)
        return answered_ms

    def _handle(self, packet: bytes) -> None:
        if kind_of(packet) is Join:
            self._consider_join(packet)
            return
        if kind_of(packet) is Ack:
            self._take_ack(packet)
            return
        previous = self._keyring.session
        frame = self._keyring.open(packet)
        session = self._keyring.session
        if not (frame and session):
            return
        if session is not previous:
            self._begin(session.terms)
        sent_ms = self._link.heard_at_ms - self._link.airtime_ms(len(packet))
        self._watching = None
        if isinstance(frame, Poll):
            self._answer(session, frame)
            self._turns.mark(session.counter, sent_ms - frame.late_ms)
            self._windows.lease(session.counter + 1, frame.lease_slots, RETRY_TURNS)
        elif isinstance(frame, Sync):
            self._turns.mark(session.counter, sent_ms + frame.turn_in_ms)
            self._windows.lease(session.counter, frame.lease_slots, 0)
        elif isinstance(frame, Watch):
            self._turns.mark(session.counter, sent_ms + frame.turn_in_ms)
            self._windows.close()
            self._sampler.forget()
            session.next_watch = max(session.next_watch, session.counter)
            self._start_watching(frame.heartbeat_slots)
        self._heard_host(sent_ms)

    def _heard_host(self, at_ms: int) -> None:
        self._unheard = False
        self._listen_until_ms = 0
        self._postpone_restart(at_ms)

    def _start_watching(self, heartbeat_slots: int) -> "Watching":
        from aoii_firmware.watching import Watching  # a polled node saves the memory

        assert self._keyring.session
        self._watching = Watching(self._id, self._keyring.session, self._turns, heartbeat_slots)
        return self._watching

    def _watch(self, now_ms: int) -> None:
        session, watching = self._keyring.session, self._watching
        assert session
        assert watching
        counter = watching.take_turn(now_ms)
        state = self._sampler.read(session.terms.first_slot + counter)
        if watching.must_report(counter, state):
            report = Report(state, watching.watcher.summary(), self._battery_steps())
            packet = session.seal(report, counter)
            watching.reported(counter, self._clock.now_ms())
            self._speak(packet)
        elif watching.is_over:
            self._watching = None
            self._unheard = True

    def _take_ack(self, packet: bytes) -> None:
        if self._watching and self._watching.take_ack(packet):
            self._heard_host(self._link.heard_at_ms)
            if self._watching.is_over:
                self._watching = None
                self._windows.lease(self._turns.counter + 1, 0, 0)

    def _consider_join(self, packet: bytes) -> None:
        accept = self._keyring.accept(packet, self._accept)
        offered = self._keyring.offered
        if accept and offered:
            self._link.send(accept)
            # The host's first frame under the new session tells the node when its turns are.
            self._listen_until_ms = self._clock.now_ms() + 2 * offered.terms.slot_ms + 15_000
            self._calls.put_off(self._listen_until_ms)

    def _begin(self, terms: Join) -> None:
        self._turns.begin(terms.slot_ms)
        self._sampler.forget()
        self._sensors.begin(terms.first_slot - 1, terms.chain_state)

    def _battery_steps(self) -> int:
        if self._clock.now_ms() >= self._battery_due_ms:
            self._battery_mv = self._board.battery_mv()
            self._battery_due_ms = self._clock.now_ms() + _BATTERY_EVERY_MS
        return min(self._battery_mv // BATTERY_STEP_MV, 0xFF)

    def _answer(self, session: Session, request: Poll) -> None:
        answer: Any
        if isinstance(request, AskStatus):
            answer = Status(
                version_number(),
                min(self._board.battery_mv(), 0xFFFF),
                self._clock.now_ms() // 1000,
                self._link.rssi_dbm,
                self._link.snr_quarter_db,
                min(self._sensors.faults, 0xFF),
                min(self._link.faults, 0xFF),
            )
        else:
            slot = session.terms.first_slot + session.counter
            answer = self._sampler.answer(slot, self._battery_steps())
        self._link.send(session.seal(answer, session.counter))
