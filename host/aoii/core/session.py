"""The host's session with one node, as a state machine with no I/O and no clock.

`states.py` has the states and the theory of operation. The session joins, keys and tunes the node.
`Polling`, and a `Speaker` for each behaviour in which the node speaks first, own the rest.
Its `Vigil` judges silence.

A driver uses a session in three ways:

- It asks `next_action` or `greeting` what to begin, which changes nothing. `begin` then gives the
  request to send, and `conclude` takes what came of it.
- It hands `hear` each packet that the node sent unasked, and sends the answer.
- It calls `tick` once a slot, for what follows from silence.

Events collect in the `journal`, for the driver to take.
"""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

from aoii.config.behaviour import EVERY_ABILITY, Behaviour, behaviour_of
from aoii.config.spec import NodeSpec
from aoii.config.timetable import exchange_ms
from aoii.core.decoding import Heard, awake_ms_between
from aoii.core.estimate import Estimate
from aoii.core.events import Contact
from aoii.core.firmware import Expected, Firmware, Tuner, judge_firmware
from aoii.core.journal import Journal
from aoii.core.peer import Caller, Peer, SessionKey, Uplink
from aoii.core.polling import Polling
from aoii.core.readings import Reading
from aoii.core.silence import JoinOffers, Promise, StoredReading
from aoii.core.slots import Now
from aoii.core.speakers import SPEAKERS, UPLINKS, Share, Speaker
from aoii.core.states import Action, IllegalTriggerError, State, Trigger, next_state
from aoii.core.troubles import Trouble
from aoii.core.truth import ChainHistory
from aoii.core.turns import Turns
from aoii.core.vigil import Vigil
from aoii.policies.interface import STOP_WATCHING
from aoii_protocol import frames
from aoii_protocol.limits import MAX_COUNTER, MAX_LEASE_SLOTS
from aoii_protocol.packets import kind_of
from aoii_protocol.timing import TRIES_PER_WAKE, WAITING_TURNS, longest_backoff_slots

P = ParamSpec("P")
T = TypeVar("T")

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


def _rejoining_if_illegal(
    method: Callable[Concatenate["Session", P], T],
) -> Callable[Concatenate["Session", P], T | None]:
    """Makes an illegal trigger cost that node a new join, and not stop the monitor."""

    @wraps(method)
    def guarded(session: "Session", /, *arguments: P.args, **options: P.kwargs) -> T | None:
        try:
            return method(session, *arguments, **options)
        except IllegalTriggerError as error:
            text = f"is joined anew, after a fault in the monitor: {error}. Please report that."
            session.journal.tell(text, session.last_seen, is_trouble=True)
            session.give_up()
            return None

    return guarded


class Session:
    """Joins one node, tunes it, and hands all else to the object for its behaviour."""

    def __init__(
        self, node: NodeSpec, node_key: bytes, expected: Expected, estimate: Estimate, turns: Turns
    ) -> None:
        backoff_slots = longest_backoff_slots(turns.slots.slot_ms)
        self.node = node
        self.expected = expected
        self.accepted: tuple[Expected, ...] = ()
        """The old and the new of an update. Whichever the node joins with is then expected."""
        self.turns = turns
        self.journal = Journal(node, estimate, turns.slots.slot_ms)
        self.state = State.JOINING
        self.firmware: Firmware | None = None
        self.chain = ChainHistory.of(node)
        """The host's copy of the node's synthetic Markov chain. A Join carries its state."""
        self.offers = JoinOffers(backoff_slots)
        self.polling = Polling(node, self.journal, backoff_slots)
        self.last_seen = Now(0, 0)
        """The time of the latest call to this session."""
        self._speakers = [kind(node, self.journal, turns) for kind in SPEAKERS]
        self._vigil = Vigil(node, self.journal, self.polling, self.offers)
        self._peer = Peer(node.id, node_key)
        self._tuner = Tuner(node, expected.tuning)
        self._stored = StoredReading(node)
        self._abilities = EVERY_ABILITY  # those of the firmware that may be used
        self._is_trusted = False  # whether readings under the present key mean what the file says
        self._orders = 0  # sent since the node last spoke first
        # The last uplink's slot, reading and alarms, and its contact.
        self._answered: tuple[tuple[int, Reading, int | None], Contact] | None = None
        self._awake_steps: int | None = None
        self._unreadable = (-1, 0)  # the last slot with such packets, and how many it had

    # Questions. None of these changes anything.

    @property
    def estimate(self) -> Estimate:
        return self.journal.estimate

    @property
    def key(self) -> SessionKey | None:
        return self._peer.key

    @property
    def trouble(self) -> Trouble | None:
        return self.journal.trouble

    @property
    def is_joined(self) -> bool:
        return self.state not in (State.JOINING, State.TUNING)

    @property
    def sleeps(self) -> bool:
        """Whether the node sleeps. Until it joins, one that last listened is taken to do so yet."""
        is_meant_to = self.firmware.sleeps if self.firmware else self.node.sleep != "never"
        return is_meant_to and (self.is_joined or not self.journal.has_listened)

    @property
    def behaviour(self) -> Behaviour:
        """How the node is to behave, as far as it is known to be able."""
        abilities = self._abilities & (self.firmware.abilities if self.firmware else EVERY_ABILITY)
        return behaviour_of(self.estimate.learner, self.sleeps, abilities)

    @property
    def due_slot(self) -> int | None:
        """When the node is next to be heard. None is never, or unknown."""
        if speaker := self._speaking:
            return speaker.due_slot
        return self.polling.due_slot if self.state is State.POLLED and not self._wanted else None

    @property
    def wake_ms(self) -> float | None:
        """When a node that sleeps and speaks first is next to speak, if that is known."""
        if self.firmware is None:
            promise, now = self.journal.promise, self.last_seen
            return promise and promise.due_unix_ms - now.unix_ms + now.ms
        speaker = self._speaking
        return self.turns.start_ms(speaker.due_slot) if speaker and self.sleeps else None

    def unanswered_orders(self, slot: int) -> int:
        """How often a node that always listens has been told in vain to speak, joins included."""
        if self.sleeps or not self._orders:
            return 0
        is_under_way = slot + _ORDER_GAP_SLOTS <= self.polling.listens_from_slot
        return self._orders - is_under_way + self.offers.failures

    def next_action(self, slot: int) -> Action | None:
        """What the host should begin in the node's turn in this slot."""
        key, state = self._peer.key, self.state
        if state is State.JOINING or not (key and key.covers(slot + 1)):
            return Action.JOIN if slot >= self.offers.next_slot else None
        if state is State.TUNING:
            return Action.TUNE
        if self._speaking:
            # A new order begins with a report.
            return Action.ORDER if self.journal.is_hurried and not self.sleeps else None
        if slot < self.polling.listens_from_slot:
            return None
        if state is State.PARKED:
            return Action.SYNC if self.sleeps else None
        if self._wanted:
            return Action.ORDER if self._orders < _ORDERS_BEFORE_REJOINING else Action.JOIN
        return self.polling.next_action(slot, self.sleeps)

    def greeting(self) -> Action:
        """What to begin with a node that is listening now, out of its turn."""
        if not self.is_joined:
            return Action.JOIN if self.state is State.JOINING else Action.TUNE
        return Action.ORDER if self._wanted and self._is_trusted else Action.SYNC

    def cannot_wait(self, slot: int) -> bool:
        """Whether the node sleeps between its turns, and may soon stop listening in them."""
        return self.sleeps and self.polling.cannot_wait(slot)

    def is_current(self, slot: int) -> bool:
        """Whether the values held may be relied on."""
        reading = self.estimate.last_reading
        if reading is None or (self.trouble and self.trouble.is_total):
            return False
        is_stored = reading is self._stored.contact
        return not is_stored or self._stored.stands(self.estimate.last, slot, self.journal.promise)

    def next_chance_slot(self, slot: int) -> int:
        """The first slot after this one in which a node that has joined can be asked."""
        return max(slot + 1, self.polling.listens_from_slot)

    @property
    def _wanted(self) -> Speaker | None:
        """The speaker of the behaviour that the node is to have, unless it is to be polled."""
        behaviour = self.behaviour
        return next((each for each in self._speakers if each.BEHAVIOUR is behaviour), None)

    @property
    def _speaking(self) -> Speaker | None:
        """The speaker of the behaviour that the node is known to have."""
        return next((each for each in self._speakers if each.STATE is self.state), None)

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
        if self.turns.slots.origin_ms is None:
            return None

        answer = _ANSWERS.get(action)
        if answer:
            assert slot is not None
            frame = self._question(action, now, slot, least_lease_slots)
        else:
            frame, slot = self._instruction(action, key, now, slot, least_lease_slots)
        if not key.can_seal(type(frame), slot):
            return None
        stamp = key.stamp_for(slot)
        timeout_ms = exchange_ms(self.node, type(frame), answer, with_note=True) if answer else None
        return Request(frame, key.seal(frame, stamp), slot, now, timeout_ms, stamp)

    def open_answer(self, request: Request, packet: bytes) -> frames.Frame | None:
        """The answer to a request, if this packet is that."""
        if isinstance(request.frame, frames.Join):
            return self._peer.open_acceptance(packet)
        assert self._peer.key
        return self._peer.key.open_answer(packet, request.stamp)

    @_rejoining_if_illegal
    def conclude(
        self, request: Request, now: Now, answer: tuple[frames.Frame, Heard] | None = None
    ) -> None:
        """Takes note of a request that went on the air, and of its answer if one came in time."""
        sent, slot, frame, self.last_seen = request.frame, request.slot, answer and answer[0], now
        self._vigil.note_sent(now)
        if isinstance(sent, frames.Join):
            if isinstance(frame, frames.Accept | frames.Welcome):
                self._joined(frame, slot, now)
            else:
                self.offers.fail(slot, self.sleeps)
        elif isinstance(sent, frames.Tune):
            self._tuned(frame, slot, now)
        elif type(sent) is frames.Poll:
            if self.polling.conclude(sent, slot, request.at, now, answer):
                self._lose(now)
            if answer:
                self._vigil.note_reading()
            self._note_lease(slot + 1 + sent.lease_slots)
            self._notice_silence(slot, now)
        elif isinstance(sent, frames.Sync):
            self.polling.listens_from_slot = slot + sent.lease_slots * self.sleeps
            self._note_lease(slot + sent.lease_slots)
        elif isinstance(sent, frames.Poll):  # a question, which ends any lease
            self._note_lease(slot + 1)
        else:
            self._fire(Trigger.ORDER_SENT)
            self._orders += 1
            self.turns.clock_set_ms = request.at.ms
            self.polling.listens_from_slot = slot + _ORDER_GAP_SLOTS

    def hurry(self) -> None:
        """Gets a fresh reading as soon as the node listens, whatever its policy would wait."""
        self.journal.is_hurried = True
        self.polling.poll_in(0)

    def only_poll(self) -> None:
        """Keeps the node listening, even where it could speak first."""
        self._abilities = 0

    def give_up(self) -> None:
        """Joins anew, at once."""
        self._fire(Trigger.GIVEN_UP)
        self.offers.restart()

    # What the node begins

    def hear(self, heard: Heard, share: Share) -> Response:
        """Takes a packet that came unasked under this node's id."""
        self.last_seen = heard.at
        return self._hear(heard, share) or Response(greet=True)

    @_rejoining_if_illegal
    def tick(self, slot: int, now: Now, can_hear: bool = True) -> None:
        """Takes note that this slot has begun. A deaf gateway is not held against the node."""
        self.last_seen = now
        self._stored.tick(slot, is_awaited=can_hear and self._peer.key is None)
        is_awaited = self._vigil.note_gateway(now, can_hear)
        if (speaker := self._speaking) and speaker.has_fallen_silent(slot, now, is_awaited):
            self._lose(now)
        self._notice_silence(slot, now)

    def resume(self) -> None:
        """Takes note that the estimate has been brought back from an earlier run."""
        self._stored.contact = self.estimate.last_reading
        self._vigil.resume()

    def take_over(self, earlier: "Session") -> None:
        """Follows the node's session from before a reload, so that its silence counts on."""
        if earlier.node.gateway is self.node.gateway:
            self._vigil.take_over(earlier._vigil)

    # Joining and tuning

    def _offer(self, now: Now) -> Request:
        if self.state is not State.JOINING:
            self.give_up()
        slots, wanted = self.turns.slots, self._wanted
        slot = slots.at(now.ms)
        first_slot = (
            max(self.turns.latest(now.ms), 0) if wanted and wanted.STARTS_AT_ONCE else slot + 1
        )
        chain_state = self.chain.state_at(first_slot - 1) if self.chain else 0
        join = frames.Join(first_slot, slots.slot_ms, chain_state)
        timeout_ms = exchange_ms(self.node, frames.Join, frames.Accept)
        return Request(join, self._peer.offer(join), slot, now, timeout_ms)

    def _joined(self, frame: frames.Accept | frames.Welcome, slot: int, now: Now) -> None:
        for each in self.accepted:
            if isinstance(frame, frames.Welcome) and frame.wiring_check == each.wiring_check:
                self.expected = each
        known, firmware = self.firmware, judge_firmware(self.node, self.expected, frame)
        self.firmware = firmware
        self._vigil.note_join()
        assert self._peer.key
        self.journal.note_boot(self._peer.key.stamp.boot, now)
        self.offers.next_slot = self.polling.listens_from_slot = slot + 1
        self._orders, self._tuner = 0, Tuner(self.node, self.expected.tuning)
        self._is_trusted, self._answered, self._awake_steps = False, None, None
        if firmware.mismatch:
            self._fire(Trigger.WIRING_DIFFERS)
            self.journal.set_trouble(firmware.mismatch, now)
        elif not firmware.is_tuned:
            self._fire(Trigger.TUNING_DIFFERS)
        else:
            self._fire(Trigger.ACCEPTED)
            self._begin_serving("joined.", now)
        if (
            firmware.warning
            and not firmware.mismatch
            and firmware.warning != (known and known.warning)
        ):
            self.journal.tell(firmware.warning, now, is_trouble=True)

    def _begin_serving(self, text: str, now: Now) -> None:
        self._is_trusted, self.journal.has_listened = True, not self.sleeps
        self.offers.failures = 0
        self.journal.is_hurried |= bool(self.estimate.misses)
        self.polling.plan(self.polling.listens_from_slot)
        self.journal.tell(text, now)

    def _tuning_piece(self, key: SessionKey, now: Now) -> Request:
        frame, (counter, number) = self._tuner.next_piece()
        stamp = key.stamp_for(key.first_slot + counter, number)
        timeout_ms = exchange_ms(self.node, frames.Tune, frames.Tuned)
        slot = self.turns.slots.at(now.ms)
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

    def _question(self, action: Action, now: Now, slot: int, ration_slots: int) -> frames.Frame:
        late_ms = min(max(round(now.ms - self.turns.start_ms(slot)), 0), 0xFFFF)
        if action is Action.POLL:
            return frames.Poll(self.sleeps * self.polling.lease_slots(slot, ration_slots), late_ms)
        return (frames.AskStatus if action is Action.ASK_STATUS else frames.AskVitals)(0, late_ms)

    def _instruction(
        self, action: Action, key: SessionKey, now: Now, slot: int | None, least_lease_slots: int
    ) -> tuple[frames.Frame, int]:
        """An order or a Sync, and the slot from which it holds."""
        speaker = self._wanted if action is Action.ORDER else None
        is_at_once = bool(speaker and speaker.STARTS_AT_ONCE)
        if slot is None or speaker is None:
            slot = self.turns.latest(now.ms) + (not is_at_once)
        # A node whose clock is ahead refuses a slot before the last that it was answered in.
        slot = max(slot, key.first_slot, self._answered[0][0] + 1 if self._answered else 0)
        # A node that missed such an order calls at once, and that stamp cannot be used again.
        slot += bool(speaker and is_at_once and not key.can_seal(speaker.ORDER, slot))
        turn_in_ms = round(self.turns.start_ms(slot) - now.ms)
        if speaker:
            return speaker.order(turn_in_ms), slot
        idle_slots = self.polling.idle_slots(slot)
        if self.state is State.PARKED:
            # Short leases first, from which it learns its clock's rate and narrows its windows.
            idle_slots = min(4 * (slot - key.first_slot + 1), MAX_LEASE_SLOTS)
        return frames.Sync(max(idle_slots, least_lease_slots), turn_in_ms), slot

    # Calls and uplinks

    @_rejoining_if_illegal
    def _hear(self, heard: Heard, share: Share) -> Response:
        kind, key = kind_of(heard.data), self._peer.key
        if kind is frames.Call:
            return self._called(heard)
        if kind not in (*UPLINKS, frames.Fetch):
            return Response()
        uplink = key.open_uplink(heard.data) if key else None
        if not (key and uplink):
            # It may be under a key from before a restart. Or it is forged, so only as many in a
            # slot are answered as one wake has tries.
            slot = self.turns.slots.at(heard.at.ms)
            count = 1 + (self._unreadable[1] if slot == self._unreadable[0] else 0)
            self._unreadable = slot, count
            return Response(greet=not self._speaking and count <= TRIES_PER_WAKE)
        return self._take_uplink(key, uplink, heard, share) if uplink.is_fresh else Response()

    def _called(self, heard: Heard) -> Response:
        caller = self._peer.open_call(heard.data)
        if caller is Caller.STRANGER:
            self._vigil.note_strange_call(heard.at, has_joined=self.key is not None)
        if caller in (Caller.STRANGER, Caller.REPLAY):
            return Response()
        self._vigil.note_call(heard.at, is_owed_an_order=self.state is not State.PARKED)
        was_listening = self.state is State.POLLED
        self._fire(Trigger.CALL)
        # Its policy may have backed off from it, and would not try again for hours.
        is_in_doubt = self.estimate.misses or self._vigil.vain_answers.count >= TRIES_PER_WAKE
        self.journal.is_hurried |= bool(is_in_doubt)
        if self.journal.is_hurried or not was_listening:
            self.polling.plan(self.turns.slots.at(heard.at.ms))
        if caller is Caller.OUT_OF_SESSION:
            self.give_up()
        return Response(greet=True)

    def _take_uplink(self, key: SessionKey, uplink: Uplink, heard: Heard, share: Share) -> Response:
        frame, estimate = uplink.frame, self.estimate
        speaker = next(each for each in self._speakers if type(frame) in each.UPLINKS)
        sent_ms = heard.at.ms - self.node.gateway.airtime_ms(len(heard.data))
        slot = self.turns.slot_of(uplink, sent_ms) if self._is_trusted else None
        if slot is None:
            # Its clock has strayed, or this was held up on the way: it is no reading of this slot.
            self._fire(Trigger.CALL)
            return Response(greet=True)
        if isinstance(frame, frames.Backlog):
            sent = Now(sent_ms, heard.at.unix_ms - round(heard.at.ms - sent_ms))
            self.journal.record_backlog(frame, sent, self.turns.slots)
            wait_s = min(share.ration_slots * self.turns.slots.slot_ms // 1000, 0xFFFF)
            return Response(key.seal(frames.Stored(wait_s), uplink.stamp))
        late_ms = round(sent_ms - self.turns.start_ms(uplink.slot))
        self.turns.clock_set_ms = sent_ms
        is_unwanted_watch = speaker.BEHAVIOUR is Behaviour.WATCHING is not self.behaviour
        if is_unwanted_watch and slot <= estimate.last_slot:
            # It missed the end of its watch, and has been polled in vain in this very slot.
            return Response(key.seal(frames.Ack(STOP_WATCHING, late_ms), uplink.stamp))

        fields, alarms = self.journal.fields_of(frame, heard), getattr(frame, "alarms", None)
        news = uplink.slot, fields["reading"], alarms
        answered, contact = self._answered or (None, None)
        if not (contact and answered == news):
            last, fields["slot"] = estimate.last, max(slot, estimate.last_slot)
            fields["serial"] = last.serial + 1 if last and last.slot == fields["slot"] else 0
            if self.chain and uplink.slot != fields["slot"]:
                fields["sensed_slot"] = uplink.slot
            if not isinstance(frame, frames.Report):
                fields["awake_ms"] = awake_ms_between(self._awake_steps, frame.awake_steps)
                self._awake_steps = frame.awake_steps
            contact, trigger = speaker.take(frame, fields, share, lambda: self._wanted is speaker)
            self._fire(trigger)
            self._answered = news, contact
            self._orders = self.offers.failures = 0
            self.polling.listens_from_slot = contact.slot + 1
            if trigger is Trigger.STOPPED:
                self.polling.plan(contact.slot + 1)
            self.journal.record(contact, heard.at, speaker.tries(uplink), alarms)
            is_stopped = trigger is Trigger.STOPPED
            self._vigil.note_reading(None if is_stopped else self._promise(speaker.due_slot))

        answer = speaker.answer(contact, uplink.slot, late_ms)
        if not key.covers(speaker.due_slot + MAX_COUNTER // 4):  # no room is left for fallbacks
            self.give_up()
            answer = None
        return Response(key.seal(answer, uplink.stamp)) if answer else Response(greet=True)

    # State and trouble

    def _fire(self, trigger: Trigger) -> None:
        self.state = next_state(self.state, trigger)

    def _promise(self, due_slot: int) -> Promise | None:
        """What a sleeping node is told that is to speak again in this slot."""
        now = self.last_seen
        wait_ms = round(self.turns.start_ms(due_slot) - now.ms)
        return Promise(now.unix_ms, now.unix_ms + wait_ms) if self.sleeps else None

    def _note_lease(self, end_slot: int) -> None:
        """A sleeper calls soon after its lease. If this one was lost, it may be on a longer one."""
        old, new = self.journal.promise, self._promise(end_slot + WAITING_TURNS)
        if not (old and new and old.due_unix_ms > new.due_unix_ms):
            self.journal.promise = new

    def _lose(self, now: Now) -> None:
        """Gives up on a node that has fallen silent. One that sleeps will call or speak again."""
        self._vigil.call_silent(now)
        self.give_up()
        if self.sleeps:
            self.offers.stop()

    def _notice_silence(self, slot: int, now: Now) -> None:
        self._vigil.judge(slot, now, self.state, self.sleeps, self._speaking is not None)
