"""The node: it joins a host, follows its orders, and otherwise listens or sleeps.

The host's last order puts the node in one of a few modes, each a class with the interface of
`Mode` in a module that is loaded only when it is needed:

    no order yet, or none to rely on    mode.Mode                  calls the host
    Poll or Sync                        polled.Polled              listens in its turns
    Book                                booked.Booked              keeps appointments
    Watch                               watching.Watching          senses in each turn
    Watch, with switches                pin_watching.PinWatching   wakes when they move

A Join, and a tuning after it, may come in any mode. That is a *conversation*, during which the mode
waits. It ends with the next order. Since anyone can replay a Join, a sleeping node puts only so
much effort into a conversation that leads nowhere, and then goes on as it was.
"""

import binascii
import gc
import json

from aoii_firmware.board import Board
from aoii_firmware.calls import Calls
from aoii_firmware.clock import Clock
from aoii_firmware.keyring import Keyring, Session, count_boot
from aoii_firmware.link import Link
from aoii_firmware.mode import BOOKED, LOST, PIN_WATCHING, POLLED, WATCHING, Mode
from aoii_firmware.sensors import Sensors
from aoii_firmware.sleep import LONGEST_REST_MS, Sleeper, put_back, values_of
from aoii_firmware.turns import Turns
from aoii_protocol import version_number
from aoii_protocol.frames import (
    AWAKE_STEP_MS,
    BATTERY_STEP_MV,
    GIVES_VITALS,
    KEEPS_APPOINTMENTS,
    TAKES_TUNING,
    Book,
    Join,
    Poll,
    Tune,
    Tuned,
    Watch,
    Welcome,
)
from aoii_protocol.outcomes import OK
from aoii_protocol.packets import MAX_PACKET_BYTES, check_of, kind_of, packet_bytes, stamp_of
from aoii_protocol.timing import (
    ANSWER_WAIT_MS,
    LONGEST_BACKOFF_MS,
    STAY_AWAKE_MS,
    longest_backoff_slots,
)
from aoii_protocol.values import pack_codes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from aoii_firmware.pins import Pins
    from aoii_firmware.tuning import Transfer

_TUNING_FILE = "aoii_state/tuning.json"
_MODES = {
    POLLED: ("polled", "Polled"),
    BOOKED: ("booked", "Booked"),
    WATCHING: ("watching", "Watching"),
    PIN_WATCHING: ("pin_watching", "PinWatching"),
}
_QUIET_SLOTS_BEFORE_RESTART = 32
_BATTERY_EVERY_MS = 3_600_000
# The packets that a sleeping node sends in one wake for a conversation that gets no further.
_EFFORT = 6
# A sleeping node that hangs for this long, beside twice its sensors' read time, is reset.
_HANG_MS = 30_000


class Node:
    """What has no underscore here, beside `run`, is for the modes to use."""

    KEPT = ("_battery_mv", "_battery_due_ms")

    def __init__(self, clock: Clock, board: Board, link: Link, settings: "dict[str, Any]") -> None:
        self.clock = clock
        self.board = board
        self.link = link
        self.id: int = settings["id"]
        self.turns = Turns(clock)
        self.longest_order_ms = link.airtime_ms(packet_bytes(Join))
        self._settings = settings
        self._sleeper = Sleeper(clock, board)
        self._keyring = Keyring(self.id, binascii.unhexlify(settings["key"]))
        self._calls = Calls(self.id)
        self._kept = (self, self.turns, self._calls, link)
        self._mode = Mode(self)
        self._pins: Pins | None = None
        self._transfer: Transfer | None = None
        self._listen_until_ms = self._battery_mv = self._battery_due_ms = 0
        self._restart_ms = STAY_AWAKE_MS
        self._is_in_conversation = False
        self._reply_due_ms = 0  # by when the host should have said more in it
        self._effort = _EFFORT

    def run(self) -> None:
        try:
            self._start()
            while True:
                self._step(self.clock.now_ms())
        except KeyboardInterrupt:
            self._sleeper.stop()
            self.clock.set_watchdog(None)
            raise

    @property
    def session(self) -> Session:
        assert self._keyring.session
        return self._keyring.session

    def enter(self, mode: int) -> "Any":
        """Changes to the mode with this id, unless the node is in it, and returns that."""
        if mode == LOST:
            self._mode = Mode(self)
        elif mode != self._mode.ID:
            module, name = _MODES[mode]
            gc.collect()  # a module needs a stretch of the heap in one piece
            self._mode = getattr(__import__("aoii_firmware." + module, None, None, [name]), name)(
                self
            )
        return self._mode

    def load_pins(self) -> "Pins":
        from aoii_firmware.pins import Pins

        self._pins = self._pins or Pins(self)
        return self._pins

    def sensors_of(self, kind: str) -> "list[dict[str, Any]]":
        """The settings of each sensor of this kind."""
        return [each for each in self._settings["sensors"] if each["kind"] == kind]

    def read(self, counter: int, levels: "dict[int, int] | None" = None) -> list[int]:
        return self.sensors.read(self.session.terms.first_slot + counter, levels)

    def state_of(self, codes: list[int]) -> int:
        """The code of the state that the host follows, or 0 if there is none."""
        followed = self.tuning["followed"]
        return 0 if followed is None else codes[followed]

    def tail_of(self, codes: list[int]) -> bytes:
        is_lone_state = len(codes) == 1 and self.tuning["followed"] == 0
        return b"" if is_lone_state else pack_codes(codes, self.sensors.widths)

    def battery_steps(self) -> int:
        if self.clock.now_ms() >= self._battery_due_ms:
            self._battery_mv = self.board.battery_mv()
            self._battery_due_ms = self.clock.now_ms() + _BATTERY_EVERY_MS
        return min(self._battery_mv // BATTERY_STEP_MV, 0xFF)

    def awake_steps(self) -> int:
        return self._sleeper.awake_ms() // AWAKE_STEP_MS & 0xFFFF

    def timings_ms(self) -> tuple[int, int, int]:
        return self._sleeper.timings_ms()

    def speak(self, packet: bytes, wait_ms: int = ANSWER_WAIT_MS) -> int:
        """Sends, and listens for an answer if the packet went out. Returns until when."""
        if self.link.send(packet) != OK:
            return self.clock.now_ms()
        until_ms = self.clock.now_ms() + wait_ms + self.longest_order_ms
        self._listen_until_ms = max(self._listen_until_ms, until_ms)
        return until_ms

    def heard_host(self) -> None:
        """Ends any listening for the host, which has given an order or answered."""
        self._is_in_conversation = False
        self._listen_until_ms = self._reply_due_ms = 0
        self._transfer = None
        # Half a slot off the node's turns, since a restart makes the radio deaf for a moment.
        self._restart_ms = self.clock.now_ms() + self._quiet_ms() + self.turns.slot_ms // 2

    def _start(self) -> None:
        sleeper = self._sleeper
        self._load_tuning()
        if sleeper.has_crashed and self.sleeps:
            self.link.sleep()
            sleeper.sleep_off_crash()
        self.sensors = Sensors(
            self._settings["sensors"], self.tuning, self.id, self.board, self.clock
        )
        if sleeper.saved:
            self._restore(*sleeper.saved)
            return
        self._keyring.boot = count_boot()
        self._listen_until_ms = sleeper.awake_until_ms
        if self.sensors_of("counter"):
            self.load_pins()

    def _load_tuning(self) -> None:
        with open(_TUNING_FILE, "rb") as file:
            self._tuning_bytes = file.read()
        self.tuning: dict[str, Any] = json.loads(self._tuning_bytes)
        self.sleeps: bool = self.tuning["sleep"] != "never"
        self.clock.set_watchdog(_HANG_MS + 2 * self._settings["read_ms"] if self.sleeps else None)

    def _save(self) -> "list[Any]":
        kept = [values_of(part) for part in self._kept]
        pins, mode = self._pins.save() if self._pins else None, self._mode
        return [self._keyring.save(), kept, self.sensors.save(), pins, mode.ID, mode.save()]

    def _restore(self, keys: "Any", kept: "Any", sensors: "Any", pins: "Any", *mode: "Any") -> None:
        self._keyring.restore(keys)
        for part, values in zip(self._kept, kept):
            put_back(part, values)
        self.sensors.restore(sensors)
        if pins:
            self.load_pins().restore(pins)
        self.enter(mode[0]).restore(mode[1])

    def _step(self, now_ms: int) -> None:
        """Does the one thing that is due, or waits for the next."""
        if self._pins:
            self._pins.signal.is_set = False
        if now_ms < self._reply_due_ms:
            self._listen(self._reply_due_ms)
            return
        if self._is_in_conversation and self.sleeps and now_ms >= self._listen_until_ms:
            self._follow_up()
            return
        mode, calls = self._mode, self._calls
        window = mode.window(now_ms) if self.sleeps else None
        calls.plan(now_ms, self._is_in_conversation or mode.is_lost())
        act_ms = mode.due_ms(now_ms)
        if act_ms is not None and now_ms >= act_ms:
            mode.act(now_ms)
        elif calls.due_ms is not None and now_ms >= calls.due_ms:
            call = self._keyring.call()
            breather_ms = self.link.breather_ms(len(call))
            calls.unanswered_at(self.speak(call), breather_ms, self.turns.slot_ms)
        else:
            due = [at_ms for at_ms in (act_ms, calls.due_ms) if at_ms is not None]
            self._wait(now_ms, min(due + [now_ms + LONGEST_REST_MS]), window)

    def _wait(self, now_ms: int, until_ms: int, window: "tuple[int, int] | None") -> None:
        self._sleeper.forgive_crashes()
        if not self.sleeps:
            if now_ms >= self._restart_ms:
                self.link.restart()
                self._restart_ms = now_ms + self._quiet_ms()
            self._listen(min(until_ms, self._restart_ms))
        elif now_ms < self._listen_until_ms:
            self._listen(min(until_ms, self._listen_until_ms))
        elif window and now_ms >= window[0]:
            self._listen(min(until_ms, window[1]))
        elif window and window[0] <= until_ms:
            self._rest(now_ms, window[0], is_strict=True)
        else:
            self._rest(now_ms, until_ms, is_strict=False)

    def _listen(self, until_ms: int) -> None:
        self.clock.alarm = self._pins.signal if self._pins else None
        packet = self.link.receive(until_ms)
        self.clock.alarm = None
        if packet:
            self._handle(packet)

    def _rest(self, now_ms: int, until_ms: int, is_strict: bool) -> None:
        sleeper, pins = self._sleeper, self._pins
        self.link.sleep()
        self._effort, self._transfer = _EFFORT, None
        if sleeper.would_stay_awake(until_ms):
            self.clock.alarm = pins.signal if pins else None
            sleeper.stay_awake(until_ms)
            self.clock.alarm = None
            return
        may_boot = self.tuning["sleep"] == "deep"
        if pins:
            until_ms = pins.arm(self._mode.wakes_on_switches(now_ms), until_ms)
            # Pulses come in trains, and those that come during a boot are missed.
            if pins.counted_ms is not None and now_ms < pins.counted_ms + sleeper.break_even_ms():
                until_ms = min(until_ms, pins.counted_ms + sleeper.break_even_ms())
        if may_boot and until_ms - now_ms > sleeper.break_even_ms():
            sleeper.sleep_deeply(until_ms, is_strict, self._save())
        sleeper.doze(until_ms)
        if pins:
            pins.resume()

    def _quiet_ms(self) -> int:
        """The silence after which a listening node restarts its radio, in case that is at fault."""
        slot_ms = self.turns.slot_ms
        if not slot_ms:
            return LONGEST_BACKOFF_MS
        slots = max(_QUIET_SLOTS_BEFORE_RESTART, STAY_AWAKE_MS // slot_ms)
        return min(slots, longest_backoff_slots(slot_ms)) * slot_ms

    def _handle(self, packet: bytes) -> None:
        kind = kind_of(packet)
        if kind is Join:
            self._consider_join(packet)
            return
        if kind and not kind.STAMP_BYTES:
            self._mode.hear(packet)
            return
        previous = self._keyring.session
        frame = self._keyring.open(packet)
        if frame is None:
            return
        if self.session is not previous:
            terms = self.session.terms
            self.enter(LOST)
            self.turns.begin(terms.slot_ms)
            self.sensors.begin(terms.first_slot - 1, terms.chain_state)
        if isinstance(frame, Tune):
            self._take_piece(frame, stamp_of(packet))
        else:
            self._obey(frame, self.link.heard_at_ms - self.link.airtime_ms(len(packet)))

    def _obey(self, order: "Any", sent_ms: int) -> None:
        counter, mode = self.session.counter, POLLED
        turn_in_ms = -order.late_ms if isinstance(order, Poll) else order.turn_in_ms
        if isinstance(order, Book):
            mode = BOOKED
        elif isinstance(order, Watch):
            on_pins = self.tuning["every_change"] or self.sensors.wake_pins()[0]
            mode = PIN_WATCHING if on_pins and self.sensors_of("pin") else WATCHING
        self.turns.mark(counter, sent_ms + turn_in_ms)
        self.heard_host()
        self.enter(mode).obey(order, counter)

    def _consider_join(self, packet: bytes) -> None:
        now_ms = self.clock.now_ms()
        is_awake_anyway = not self.sleeps or now_ms < self._sleeper.awake_until_ms
        if not (is_awake_anyway or self._effort > 0):
            return
        version = version_number()
        welcome = Welcome(
            KEEPS_APPOINTMENTS | TAKES_TUNING | GIVES_VITALS,
            version >> 16 << 4 | version >> 8 & 0xF,
            binascii.unhexlify(self._settings["wiring_check"]),
            check_of(self._tuning_bytes),
        )
        answer = self._keyring.accept(packet, welcome)
        offered = self._keyring.offered
        if not (answer and offered):
            return
        self._converse(answer)
        if is_awake_anyway:
            # A host that is starting up gives its first order only in the node's first turn.
            until_ms = now_ms + 2 * offered.terms.slot_ms + 15_000
            if self.sleeps:
                minutes = 2 if offered.terms.slot_ms <= STAY_AWAKE_MS else 1
                until_ms = self._listen_until_ms = min(until_ms, minutes * STAY_AWAKE_MS)
                self._effort = _EFFORT
            self._calls.put_off(until_ms)

    def _take_piece(self, piece: Tune, stamp: bytes) -> None:
        from aoii_firmware.tuning import Transfer

        transfer = self._transfer = self._transfer or Transfer()
        if transfer.take(piece):
            self._effort = _EFFORT
        if len(transfer.received) == piece.total and transfer.received != self._tuning_bytes:
            json.loads(transfer.received)  # what could not be read again must not be written
            transfer.write(_TUNING_FILE)
            self._load_tuning()
            self.sensors.tune(self.tuning)
            self.enter(LOST)
        if self._effort > 0 or not self.sleeps:
            self._converse(self.session.sealer.seal(Tuned(len(transfer.received)), stamp))

    def _converse(self, packet: bytes) -> None:
        # Long enough for the host to send a piece of tuning, wait in vain, and send it again.
        self._reply_due_ms = self.speak(
            packet, ANSWER_WAIT_MS + 3 * self.link.airtime_ms(MAX_PACKET_BYTES)
        )
        self._is_in_conversation = True
        self._effort -= 1

    def _follow_up(self) -> None:
        """Calls at once when a conversation breaks off, since a wake costs more than a call."""
        self._effort -= 2
        self._is_in_conversation = self._effort > 0
        if self._is_in_conversation:
            self._reply_due_ms = self.speak(self._keyring.call())
