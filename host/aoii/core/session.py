"""The host's session with one node, as a state machine with no I/O and no clock.

`states.py` has the states and the theory of operation. A driver uses a session in three ways:

- It asks `next_action` or `greeting` what to begin, which changes nothing. `begin` then gives the
  request to send, and `conclude` takes what came of it.
- It hands `hear` each packet that the node sent unasked, and sends the answer.
- It calls `tick` once a slot, for what follows from silence.

Events collect in `events`, for the driver to take.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from aoii.config.spec import NodeSpec
from aoii.config.timetable import exchange_ms
from aoii.core.battery import Steward
from aoii.core.decoding import Heard, awake_ms_between, contact_fields, probe_in
from aoii.core.estimate import Estimate
from aoii.core.events import Contact, Event, Notice, Polled, Reported
from aoii.core.firmware import Expected, Firmware, Tuner, judge_firmware
from aoii.core.peer import Caller, Peer, SessionKey, Uplink
from aoii.core.silence import (
    MISSED_APPOINTMENTS_TO_WORRY,
    MISSES_TO_WORRY,
    JoinOffers,
    StoredReading,
    back_by_slot,
)
from aoii.core.slots import Now, Slots
from aoii.core.states import TRANSITIONS, Action, State, Trigger
from aoii.core.troubles import SENSOR_FAULT, SILENT, WRONG_KEY, Trouble, sensor_trouble
from aoii.core.truth import ChainHistory
from aoii.core.turns import LONGEST_WAIT_MS, Turns
from aoii.policies.interface import STOP_WATCHING
from aoii_protocol import frames
from aoii_protocol.packets import kind_of
from aoii_protocol.timing import (
    IDLE_TURNS_WORTH_A_SYNC,
    RETRY_TURNS,
    TRIES_PER_WAKE,
    WAITING_TURNS,
    fallback_slots,
    longest_backoff_slots,
)

ContactT = TypeVar("ContactT", bound=Contact)

# A node that always listens never calls, so it is offered a new key after this many misses.
_MISSES_BEFORE_REJOINING = 32
# An order is answered by the node's first report or sample, which it tries again if it must.
_ORDER_GAP_SLOTS = 3
_ORDERS_BEFORE_REJOINING = 8
_ANSWERS: dict[Action, type[frames.Frame]] = {
    Action.POLL: frames.Reply,
    Action.ASK_STATUS: frames.Status,
    Action.ASK_VITALS: frames.Vitals,
}


class Request(NamedTuple):
    """A packet to send. It is an exchange if it has a time-out, and else has no answer."""

    frame: frames.Frame
    packet: bytes
    slot: int
    at: Now
    timeout_ms: float | None = None
    stamp: bytes = b""


class Response(NamedTuple):
    """What a packet from the node calls for: an answer, or a greeting while it is listening."""

    packet: bytes | None = None
    greet: bool = False


Booker = Callable[["Session", int, int], int]
"""Gives an appointment to a node that was heard in one slot, and is wanted in another."""


class Session:
    """All that the host knows of one node, and decides for it."""

    def __init__(
        self, node: NodeSpec, node_key: bytes, estimate: Estimate, slots: Slots, offset_ms: int
    ) -> None:
        self.node = node
        self.estimate = estimate
        self.turns = Turns(node, slots, offset_ms)
        self.state = State.JOINING
        self.trouble: Trouble | None = None
        self.firmware: Firmware | None = None
        self.health: frames.Frame | None = None
        """The answer to the last request for the node's status or vitals, if one came."""
        self.may_book = True
        """Whether a sleeping node may be given appointments, in place of being polled."""
        self.events: list[Event] = []
        self.chain = ChainHistory.of(node)
        """The host's copy of the node's synthetic Markov chain. A Join carries its state."""
        self.ration_slots = 0
        """The least lease, wait or patience to give, which the scheduler raises when it must."""
        self.due_slot: int | None = 0
        """When the node is to be polled, or keeps its appointment, or owes a heartbeat."""
        self.battery = Steward(node, slots.slot_ms)
        self.battery.steer(estimate.learner)
        self._peer = Peer(node.id, node_key)
        self.expected = Expected.of(node)
        self._slots = slots
        self._backoff_slots = longest_backoff_slots(slots.slot_ms)
        self.offers = JoinOffers(self._backoff_slots)
        self._stored = StoredReading(node, self._backoff_slots)
        self._is_trusted = False  # whether readings under the present key mean what the file says
        self._is_hurried = True  # whether to poll at once, whatever the policy says
        self._listens_from_slot = 0
        self._excused_until_slot = 0  # it may be sleeping out the lease of a poll that seemed lost
        self._orders = 0  # sent since the node last reported or kept an appointment
        self._tuner = Tuner(node, self.expected.tuning)
        self._waits_slots = (1, 1)  # the last two given, since the node may have missed the last
        self._answered: tuple[int, Contact] | None = None  # the last uplink's slot, and its contact
        self._awake_steps: int | None = None
        self._unreadable = (-1, 0)  # the last slot with such packets, and how many it had

    # Questions. None of these changes anything.

    @property
    def is_joined(self) -> bool:
        return self.state not in (State.JOINING, State.TUNING)

    @property
    def sleeps(self) -> bool:
        """Whether the node sleeps: by its own word once it has joined, and till then the file's."""
        return self.firmware.sleeps if self.firmware else self.node.sleep != "never"

    @property
    def speaks_first(self) -> bool:
        """Whether the node is to watch or keep appointments, as far as it is known to be able."""
        learner, firmware = self.estimate.learner, self.firmware
        can_keep_them = self.sleeps and (firmware is None or firmware.keeps_appointments)
        return learner.watching or (self.may_book and can_keep_them and not learner.needs_probe)

    def next_action(self, slot: int) -> Action | None:
        """What the host should begin in the node's turn in this slot."""
        key, state = self._peer.key, self.state
        if state is State.JOINING or not (key and key.covers(slot + 1)):
            return Action.JOIN if slot >= self.offers.next_slot else None
        if state is State.TUNING:
            return Action.TUNE
        if state is State.WATCHING:
            # A new watch begins with a report.
            return Action.ORDER if self._is_hurried and not self.sleeps else None
        if state is State.BOOKED or slot < self._listens_from_slot:
            return None
        if state is State.PARKED:
            return Action.SYNC if self.sleeps else None
        if self.speaks_first:
            return Action.ORDER if self._orders < _ORDERS_BEFORE_REJOINING else Action.JOIN
        due_slot = self._poll_slot(slot)
        if due_slot is not None and due_slot <= slot:
            return Action.POLL
        if self.sleeps and self._idle_slots(slot + 1) >= IDLE_TURNS_WORTH_A_SYNC:
            return Action.SYNC
        return None

    def greeting(self) -> Action:
        """What to begin with a node that is listening now, out of its turn."""
        if not self.is_joined:
            return Action.JOIN if self.state is State.JOINING else Action.TUNE
        return Action.ORDER if self.speaks_first and self._is_trusted else Action.SYNC

    def cannot_wait(self, slot: int) -> bool:
        """Whether the node sleeps between its turns, and may soon stop listening in them."""
        if not self.sleeps:
            return False
        estimate = self.estimate
        may_have_answered = (
            0 < estimate.misses <= MISSES_TO_WORRY and slot - estimate.last_slot <= RETRY_TURNS
        )
        waited_slots = slot - self._listens_from_slot
        return may_have_answered or WAITING_TURNS // 2 <= waited_slots < WAITING_TURNS

    def is_current(self, slot: int) -> bool:
        """Whether the values held may be relied on."""
        reading = self.estimate.last_reading
        if reading is None or (self.trouble and self.trouble.is_total):
            return False
        return reading is not self._stored.contact or self._stored.stands(self.estimate.last, slot)

    def next_contact_slot(self) -> int | None:
        """When the node is next to be heard. None is never, or unknown."""
        if self.state in (State.BOOKED, State.WATCHING):
            return self.due_slot
        if self.state is State.POLLED and not self.speaks_first and self.due_slot is not None:
            return max(self.due_slot, self._listens_from_slot)
        return None

    def next_chance_slot(self, slot: int) -> int:
        """The first slot after this one in which a node that has joined can give a reading."""
        if self.sleeps and self.state in (State.BOOKED, State.WATCHING) and self.due_slot:
            return self.due_slot
        return max(slot + 1, self._listens_from_slot)

    # What the host begins

    def begin(
        self, action: Action, now: Now, slot: int | None = None, least_lease_slots: int = 0
    ) -> Request | None:
        """The request for an action: in the node's turn in `slot`, or as a greeting without."""
        if action is Action.JOIN:
            return self._offer(now)
        key = self._peer.key
        assert key
        if action is Action.TUNE:
            return self._tuning_piece(key, now)
        if self._slots.origin_ms is None:
            return None

        answer = _ANSWERS.get(action)
        if answer:
            assert slot is not None
            frame = self._question(action, now, slot)
        else:
            frame, slot = self._instruction(action, key, now, slot, least_lease_slots)
        if not key.can_seal(type(frame), slot):
            return None
        stamp = key.stamp_for(slot)
        timeout_ms = exchange_ms(self.node, type(frame), answer) if answer else None
        return Request(frame, key.seal(frame, stamp), slot, now, timeout_ms, stamp)

    def open_answer(self, request: Request, packet: bytes) -> frames.Frame | None:
        """The answer to a request, if this packet is that."""
        if isinstance(request.frame, frames.Join):
            return self._peer.open_acceptance(packet)
        assert self._peer.key
        return self._peer.key.open_answer(packet, request.stamp)

    def conclude(
        self, request: Request, now: Now, answer: tuple[frames.Frame, Heard] | None = None
    ) -> None:
        """Takes note of a request that went on the air, and of its answer if one came in time."""
        sent, slot = request.frame, request.slot
        frame, heard = answer or (None, None)
        if isinstance(sent, frames.Join):
            if isinstance(frame, frames.Accept | frames.Welcome):
                self._joined(frame, slot, now)
            else:
                self.offers.fail(slot, self.sleeps)
        elif isinstance(sent, frames.Tune):
            self._tuned(frame, slot, now)
        elif isinstance(sent, frames.AskStatus | frames.AskVitals):
            self.health = frame
        elif isinstance(sent, frames.Poll):
            poll = Polled(node=self.node, slot=slot, unix_ms=now.unix_ms)
            if isinstance(frame, frames.Reply) and heard:
                self._listens_from_slot = slot + 1 + sent.lease_slots
                poll = Polled(
                    **contact_fields(self.node, frame, heard),
                    slot=slot,
                    probe=probe_in(self.node, frame, slot),
                    round_trip_ms=heard.at.ms - request.at.ms,
                )
            elif sent.lease_slots > RETRY_TURNS >= self.estimate.misses:
                self._excused_until_slot = slot + sent.lease_slots + WAITING_TURNS
            self._polled(poll, now)
        elif isinstance(sent, frames.Sync):
            self._listens_from_slot = slot + sent.lease_slots
        else:
            self._fire(Trigger.ORDER_SENT)
            self._orders += 1
            self.turns.clock_set_ms = request.at.ms
            self._waits_slots = (1, 1)
            self._listens_from_slot = slot + _ORDER_GAP_SLOTS

    def hurry(self) -> None:
        """Gets a fresh reading as soon as the node listens, whatever its policy would wait."""
        self._is_hurried = True
        if self.state is State.POLLED:
            self.due_slot = 0

    def give_up(self) -> None:
        """Joins anew, at once."""
        self._fire(Trigger.GIVEN_UP)
        self.offers.restart()

    # What the node begins

    def hear(self, heard: Heard, book: Booker) -> Response:
        """Takes a packet that came unasked under this node's id."""
        kind, key = kind_of(heard.data), self._peer.key
        if kind is frames.Call:
            return self._called(heard)
        if kind not in (frames.Report, frames.Sample, frames.Change):
            return Response()
        uplink = key.open_uplink(heard.data) if key else None
        if not (key and uplink):
            # It may be under a key from before a restart. Or it is forged, so only as many in a
            # slot are answered as one wake has tries.
            slot = self._slots.at(heard.at.ms)
            count = 1 + (self._unreadable[1] if slot == self._unreadable[0] else 0)
            self._unreadable = slot, count
            is_served = self.state in (State.WATCHING, State.BOOKED)
            return Response(greet=not is_served and count <= TRIES_PER_WAKE)
        if not uplink.is_fresh:
            return Response()
        return self._take_uplink(key, uplink, heard, book)

    # What follows from silence, and from a restart

    def tick(self, slot: int, now: Now, can_hear: bool = True) -> None:
        """Takes note that this slot has begun. A deaf gateway is not held against the node."""
        self._stored.tick(slot, is_awaited=can_hear and self._peer.key is None)
        while self.state is State.BOOKED and self._is_overdue(slot):
            assert self.due_slot is not None
            missed_slot, misses = self.due_slot, self.estimate.misses + 1
            wait_slots = fallback_slots(max(self._waits_slots), misses, self._slots.slot_ms)
            if not can_hear:
                self.due_slot = slot + self._backoff_slots
                break
            unix_ms = now.unix_ms - round(now.ms - self.turns.start_ms(missed_slot))
            missed = Polled(node=self.node, slot=missed_slot, unix_ms=unix_ms, is_appointment=True)
            self._record(self._learn(missed)[0], now)
            self.due_slot = missed_slot + wait_slots
            if misses >= MISSED_APPOINTMENTS_TO_WORRY:
                self._lose(now)
        if self.state is State.WATCHING and self._is_overdue(slot):
            self._lose(now)
        self._notice_silence(slot, now)

    def resume(self) -> None:
        """Takes note that the estimate has been brought back from an earlier run."""
        last, self._stored.contact = self.estimate.last, self.estimate.last_reading
        was_booked = last and last.kind == "appointment"
        worrying = MISSED_APPOINTMENTS_TO_WORRY if was_booked else MISSES_TO_WORRY
        if self.estimate.misses >= worrying:
            self.trouble = SILENT
        elif self.sleeps and (heard := self.estimate.last_heard) and heard.reading:
            # Its next reading may be days away.
            self.trouble = sensor_trouble(self.node, heard.reading)

    # Joining and tuning

    def _offer(self, now: Now) -> Request:
        if self.state is not State.JOINING:
            self.give_up()
        slot = self._slots.at(now.ms)
        may_be_booked = self.speaks_first and not self.estimate.learner.watching
        first_slot = max(self.turns.latest(now.ms), 0) if may_be_booked else slot + 1
        chain_state = self.chain.state_at(first_slot - 1) if self.chain else 0
        join = frames.Join(first_slot, self._slots.slot_ms, chain_state)
        timeout_ms = exchange_ms(self.node, frames.Join, frames.Accept)
        return Request(join, self._peer.offer(join), slot, now, timeout_ms)

    def _joined(self, frame: frames.Accept | frames.Welcome, slot: int, now: Now) -> None:
        known, firmware = self.firmware, judge_firmware(self.node, self.expected, frame)
        self.firmware = firmware
        self.offers.next_slot = self._listens_from_slot = slot + 1
        self._orders, self._tuner = 0, Tuner(self.node, self.expected.tuning)
        self._is_trusted, self._answered, self._awake_steps = False, None, None
        if firmware.mismatch:
            self._fire(Trigger.WIRING_DIFFERS)
            self._set_trouble(firmware.mismatch, now)
        elif not firmware.is_tuned:
            self._fire(Trigger.TUNING_DIFFERS)
        else:
            self._fire(Trigger.ACCEPTED)
            self._begin_serving("joined.", now)
            if firmware.warning and firmware != known:
                self._tell(firmware.warning, now, is_trouble=True)

    def _begin_serving(self, text: str, now: Now) -> None:
        self._is_trusted = True
        self.offers.failures = 0
        self._is_hurried |= bool(self.estimate.misses)
        self._plan_poll(self._listens_from_slot)
        self._tell(text, now)

    def _tuning_piece(self, key: SessionKey, now: Now) -> Request:
        frame, (counter, number) = self._tuner.next_piece()
        stamp = key.stamp_for(key.first_slot + counter, number)
        timeout_ms = exchange_ms(self.node, frames.Tune, frames.Tuned)
        slot = self._slots.at(now.ms)
        return Request(frame, key.seal(frame, stamp), slot, now, timeout_ms, stamp)

    def _tuned(self, answer: frames.Frame | None, slot: int, now: Now) -> None:
        self._tuner.take(answer)
        if self._tuner.is_done:
            self._fire(Trigger.TUNED)
            self._begin_serving("joined, and took its new settings.", now)
        elif self._tuner.has_failed:
            self._fire(Trigger.GIVEN_UP)
            self.offers.fail(slot, self.sleeps)

    # Polls, orders and leases

    def _question(self, action: Action, now: Now, slot: int) -> frames.Frame:
        late_ms = min(max(round(now.ms - self.turns.start_ms(slot)), 0), 0xFFFF)
        if action is Action.POLL:
            return frames.Poll(self._lease_slots(slot), late_ms)
        return (frames.AskStatus if action is Action.ASK_STATUS else frames.AskVitals)(0, late_ms)

    def _instruction(
        self, action: Action, key: SessionKey, now: Now, slot: int | None, least_lease_slots: int
    ) -> tuple[frames.Frame, int]:
        """An order or a Sync, and the slot from which it holds."""
        is_booking = action is Action.ORDER and not self.estimate.learner.watching
        if slot is None or action is Action.SYNC:
            # An appointment in a turn that has begun is kept at once, in the same wake.
            slot = self.turns.latest(now.ms) + (not is_booking)
        # A node whose clock is ahead refuses a slot before the last that it was answered in.
        slot = max(slot, key.first_slot, self._answered[0] + 1 if self._answered else 0)
        # A node that missed its Book calls at once, and that stamp cannot be used again.
        slot += is_booking and not key.can_seal(frames.Book, slot)
        turn_in_ms = round(self.turns.start_ms(slot) - now.ms)
        if is_booking:
            return frames.Book(turn_in_ms), slot
        if action is Action.ORDER:
            return frames.Watch(self.node.heartbeat_slots, turn_in_ms), slot
        return frames.Sync(max(self._idle_slots(slot), least_lease_slots), turn_in_ms), slot

    def _poll_slot(self, slot: int) -> int | None:
        """A poll that was passed over is put to the policy again, which may skip some ages."""
        if self.due_slot is None or self.due_slot >= slot or self._is_hurried:
            return self.due_slot
        return self.due_slot if self._is_failing else self.estimate.learner.next_poll(slot)

    @property
    def _is_failing(self) -> bool:
        return self.estimate.misses >= MISSES_TO_WORRY

    def _plan_poll(self, slot: int) -> None:
        # Policies take the monitor to start right. A live one starts with no fresh picture.
        self.due_slot = slot if self._is_hurried else self.estimate.learner.next_poll(slot)
        if self._is_failing:  # a policy backs off in slots, which may be hours
            latest_slot = slot + self._backoff_slots - 1
            self.due_slot = (
                latest_slot if self.due_slot is None else min(self.due_slot, latest_slot)
            )

    def _idle_slots(self, slot: int) -> int:
        """How many slots from this one on are sure to have no poll, up to the longest lease."""
        if self.state is State.PARKED and self._peer.key:
            # Short leases first, from which it learns its clock's rate and narrows its windows.
            return min(4 * (slot - self._peer.key.first_slot + 1), frames.MAX_LEASE_SLOTS)
        if self.due_slot is None:
            return frames.MAX_LEASE_SLOTS
        return max(0, min(self.due_slot - slot, frames.MAX_LEASE_SLOTS))

    def _lease_slots(self, slot: int) -> int:
        if not self.sleeps:
            return 0
        least_slots = max(self.estimate.learner.least_threshold(slot), self.ration_slots)
        return min(least_slots, frames.MAX_LEASE_SLOTS)

    def _polled(self, poll: Polled, now: Now) -> None:
        poll, _ = self._learn(poll)
        if poll.reply and (due_slot := self.estimate.learner.next_poll(poll.slot + 1)) is not None:
            poll = replace(poll, threshold=due_slot - poll.slot - 1)
        self._record(poll, now)
        self._plan_poll(poll.slot + 1)
        misses, is_excused = self.estimate.misses, poll.slot < self._excused_until_slot
        if misses and misses % _MISSES_BEFORE_REJOINING == 0 and not is_excused:
            self._lose(now)
        self._notice_silence(poll.slot, now)

    # Calls, samples and reports

    def _called(self, heard: Heard) -> Response:
        caller = self._peer.open_call(heard.data)
        if caller is Caller.STRANGER and self._peer.key is None:
            self._set_trouble(WRONG_KEY, heard.at)
        if caller in (Caller.STRANGER, Caller.REPLAY):
            return Response()
        was_listening = self.state is State.POLLED
        self._fire(Trigger.CALL)
        # Its policy may have backed off from it, and would not try again for hours.
        self._is_hurried |= bool(self.estimate.misses)
        if self._is_hurried or not was_listening:
            self._plan_poll(self._slots.at(heard.at.ms))
        if caller is Caller.OUT_OF_SESSION:
            self.give_up()
        return Response(greet=True)

    def _take_uplink(self, key: SessionKey, uplink: Uplink, heard: Heard, book: Booker) -> Response:
        frame, estimate = uplink.frame, self.estimate
        sent_ms = heard.at.ms - self.node.gateway.airtime_ms(len(heard.data))
        slot = self.turns.slot_of(uplink, sent_ms) if self._is_trusted else None
        if slot is None:
            # Its clock has strayed, or this was held up on the way: it is no reading of this slot.
            self._fire(Trigger.CALL)
            return Response(greet=True)
        late_ms = round(sent_ms - self.turns.start_ms(uplink.slot))
        self.turns.clock_set_ms = sent_ms
        is_report = isinstance(frame, frames.Report | frames.Change)
        if is_report and slot <= estimate.last_slot and not estimate.learner.watching:
            # It missed the end of its watch, and has been polled in vain in this very slot.
            return Response(key.seal(frames.Ack(STOP_WATCHING, late_ms), uplink.stamp))

        fields = contact_fields(self.node, frame, heard)
        answered_slot, contact = self._answered or (None, None)
        if not (contact and answered_slot == uplink.slot and contact.reading == fields["reading"]):
            last, fields["slot"] = estimate.last, max(slot, estimate.last_slot)
            fields["serial"] = last.serial + 1 if last and last.slot == fields["slot"] else 0
            if self.chain and uplink.slot != fields["slot"]:
                fields["sensed_slot"] = uplink.slot
            if isinstance(frame, frames.Sample):
                fields["awake_ms"] = awake_ms_between(self._awake_steps, frame.awake_steps)
                self._awake_steps = frame.awake_steps
            contact = self._reported(frame, fields) if is_report else self._sampled(fields, book)
            self._answered = uplink.slot, contact
            self._orders = self.offers.failures = 0
            self._listens_from_slot = contact.slot + 1
            self._record(contact, heard.at)

        if is_report:
            answer: frames.Frame = frames.Ack(contact.threshold or STOP_WATCHING, late_ms)
        elif self.state is State.BOOKED and self.due_slot is not None:
            wait_slots = max(self.due_slot - uplink.slot, 1)
            self._waits_slots = self._waits_slots[1], wait_slots
            answer = frames.Appointment(wait_slots, late_ms)
        else:
            return Response(greet=True)
        return Response(key.seal(answer, uplink.stamp))

    def _reported(self, frame: Any, fields: dict[str, Any]) -> Reported:
        is_labelled = self.node.followed is None and fields["reading"].has_value
        report = Reported(
            **fields, summary=frame.summary, label=frame.state if is_labelled else None
        )
        report, patience_slots = self._learn(report)
        if patience_slots == STOP_WATCHING:
            self._fire(Trigger.WATCH_ENDED)
            self._plan_poll(report.slot + 1)
            return report
        self._fire(Trigger.REPORT)
        self.due_slot = report.slot + self.node.heartbeat_slots
        if self.node.every_change:
            patience_slots = max(self.ration_slots, 1)
        return replace(report, threshold=patience_slots)

    def _sampled(self, fields: dict[str, Any], book: Booker) -> Polled:
        poll, _ = self._learn(Polled(**fields, is_appointment=True))
        self._fire(Trigger.SAMPLE)
        learner, slot = self.estimate.learner, poll.slot
        if learner.watching:
            self._fire(Trigger.CALL)
            return poll
        longest_slots = max(LONGEST_WAIT_MS // self._slots.slot_ms, 1)
        # Its policy takes a failed sensor for a lost poll, and would try again at once.
        least_slots = 1 if poll.reply else self._backoff_slots
        wanted_slot = learner.next_poll(slot + least_slots)
        latest_slot = slot + min(longest_slots, frames.MAX_COUNTER // 2)
        due_slot = book(
            self, slot, latest_slot if wanted_slot is None else min(wanted_slot, latest_slot)
        )
        self.due_slot = due_slot
        assert self._peer.key
        if not self._peer.key.covers(due_slot + frames.MAX_COUNTER // 4):  # room for fallbacks
            self.give_up()
        return replace(poll, threshold=due_slot - slot - 1)

    # State, learning and trouble

    def _fire(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state].get(trigger, self.state)

    def _lose(self, now: Now) -> None:
        """Gives up on a node that has fallen silent. One that sleeps will call or speak again."""
        self._set_trouble(SILENT, now)
        self.give_up()
        if self.sleeps:
            self.offers.stop()

    def _learn(self, contact: ContactT) -> tuple[ContactT, int]:
        """Gives the contact with the AoII that was expected, and a report's patience."""
        outlook = self.estimate.outlook(contact.slot)
        patience_slots = self.estimate.learn(contact, self.ration_slots)
        self._is_hurried &= not contact.answered
        return replace(contact, expected_aoii=outlook and outlook.expected_aoii), patience_slots

    def _record(self, contact: Contact, now: Now) -> None:
        self.estimate.remember(contact)
        self.events.append(contact)
        for text, is_trouble in self.battery.take(contact, self.estimate.learner):
            self._tell(text, now, is_trouble)
        if contact.reading:
            self._set_trouble(sensor_trouble(self.node, contact.reading), now)

    def _is_overdue(self, slot: int) -> bool:
        is_heartbeat = self.state is State.WATCHING
        return self.due_slot is not None and self.turns.is_overdue(
            self.due_slot, slot, is_heartbeat
        )

    def _notice_silence(self, slot: int, now: Now) -> None:
        if self.trouble and self.trouble.label != SENSOR_FAULT:
            return
        if self._is_failing and slot >= self._excused_until_slot:
            self._set_trouble(SILENT, now)
        elif self.state is State.JOINING and self.offers.have_been_in_vain:
            # It may be sleeping out a lease or a wait from before a restart.
            heard, left_slot = self.estimate.last_heard, self.offers.first_failed_slot
            if not self.sleeps or slot > back_by_slot(self.node, heard, left_slot):
                self._set_trouble(SILENT, now)

    def _set_trouble(self, trouble: Trouble | None, now: Now) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self._tell(trouble.text if trouble else "is well again.", now, trouble is not None)

    def _tell(self, text: str, now: Now, is_trouble: bool = False) -> None:
        self.events.append(Notice(self.node.name, text, is_trouble, now.unix_ms))
