"""Runs one gateway: carries out what its scheduler and its nodes' sessions decide."""

import math
from functools import partial

from aoii.config.behaviour import Behaviour
from aoii.config.timetable import exchange_ms, turn_ms
from aoii.core.admission import Admission
from aoii.core.decoding import Heard
from aoii.core.events import Event, Notice
from aoii.core.scheduler import Scheduler
from aoii.core.session import Session
from aoii.core.slots import Now, Slots
from aoii.core.speakers import UPLINKS
from aoii.core.states import Action, State
from aoii.core.update import Updates
from aoii.transport.gateway import Delivery, Gateway, Packet
from aoii.transport.tasks import Clock, Task
from aoii_protocol.frames import AskEdition, Edition, Fetch, Frame, Sample
from aoii_protocol.packets import kind_of, node_of
from aoii_protocol.timing import ANSWER_WAIT_MS, TRIES_PER_WAKE, TURN_MARGIN_MS

# At the start, joins follow each other closely for this long.
_EAGER_MS = 10_000
# The rest of a sleeping node's margin is for USB and the gateway.
_LATEST_MS = 0.6 * TURN_MARGIN_MS
# A node loads the code for updates only once it is asked for its edition.
_LOADING_MS = 400


def is_awaited(session: Session) -> bool:
    """Whether a node has yet to join, and nothing is known that would keep it from that."""
    return not (session.is_joined or session.journal.is_out_of_reach)


class Dispatcher:
    """Serves the nodes of one gateway. Its tasks run in the radio loop."""

    def __init__(
        self,
        gateway: Gateway,
        sessions: list[Session],
        clock: Clock,
        slots: Slots,
        events: list[Event],
        updates: Updates,
    ) -> None:
        """Contacts and notices are appended to `events`, for the monitor to publish."""
        self.gateway = gateway
        self.scheduler = Scheduler(gateway.spec, sessions, slots.slot_ms)
        self.sessions = {session.node.id: session for session in sessions}
        self.delivery = Delivery.SENT
        """What became of the last packet."""
        self._admission = Admission(gateway.spec, gateway.ledger)
        self._clock = clock
        self._slots = slots
        self._events = events
        self._updates = updates
        self._condition: tuple[bool, str | None] = True, None

    @property
    def is_cut_off(self) -> bool:
        return self.delivery in (Delivery.NO_GATEWAY, Delivery.RADIO_FAULT)

    def set_sessions(self, sessions: list[Session]) -> None:
        """Serves these from now on. An exchange that another has under way comes to nothing."""
        self.sessions = {session.node.id: session for session in sessions}
        self.scheduler.serve(sessions)

    def join_all(self, patience_ms: int) -> Task[None]:
        """Joins the nodes before the first slot. One that does not answer is tried in its turns."""
        self._check_gateway()
        started_ms = self._clock.now_ms()
        while waiting := [*filter(is_awaited, self.sessions.values())]:
            for session in waiting:
                waited_ms = self._clock.now_ms() - started_ms
                if waited_ms >= patience_ms or not self.gateway.is_ready:
                    return
                if not session.is_joined:
                    yield from self.carry_out(session, Action.JOIN)
                if is_awaited(session):
                    session.give_up()
                    pause_ms = TURN_MARGIN_MS if waited_ms < _EAGER_MS else _EAGER_MS / 4
                    yield from self.listen(self._clock.now_ms() + pause_ms)

    def serve(self, slot: int, end_slot: float = math.inf) -> Task[None]:
        """Serves the slots from `slot` up to `end_slot`."""
        while slot < end_slot:
            yield from self.listen(self._slots.start_ms(slot))
            self._check_gateway()
            now = self._now()
            for session in self.sessions.values():
                session.tick(slot, now, can_hear=not self.is_cut_off)
                self._take_events(session)
            for session, action in self.scheduler.plan(slot):
                yield from self.listen(session.turns.start_ms(slot))
                # A call may have been answered meanwhile.
                if session.next_action(slot) is action and self.is_in_time(session, slot):
                    yield from self.carry_out(session, action, slot)
            # Slots that the host slept through are gone. They are not made up.
            slot = max(slot + 1, self._slots.at(self._clock.now_ms()))
        sessions = self.sessions.values()
        if any(s.node.mode != "poll" or s.behaviour is not Behaviour.POLLED for s in sessions):
            yield from self.listen(self._slots.start_ms(int(end_slot)))

    def listen(self, until_ms: float) -> Task[None]:
        """Answers the nodes that speak first."""
        while packet := (yield from self.gateway.hear(until_ms)):
            kind = kind_of(packet.data)
            if not (kind and (session := self.sessions.get(node_of(packet.data)))):
                continue
            if kind is Fetch and (yield from self._serve_fetch(session, packet)):
                continue
            if kind in UPLINKS:
                self.scheduler.charge_node(session, self._slots.at(packet.heard_ms), packet.data)
                if kind is not Sample:
                    self.scheduler.ration_watcher(session)
            response = session.hear(self._heard(packet), self.scheduler.share_of(session))
            self._take_events(session)
            if self._clock.now_ms() - packet.heard_ms > ANSWER_WAIT_MS:
                continue  # it has stopped listening
            if response.packet and not (yield from self._ask_edition(session)):
                continue  # it tries again
            if response.packet and self._was_sent((yield from self.gateway.send(response.packet))):
                self.scheduler.charge(response.packet)
            elif response.greet:
                yield from self._greet(session)

    def carry_out(
        self, session: Session, action: Action, slot: int | None = None
    ) -> Task[Frame | None]:
        """Begins an action, and returns its answer.

        A node that joins by it is then told all that it must know at once.
        """
        _, answer = yield from self._send(session, action, slot, is_planned=True)
        has_joined = action in (Action.JOIN, Action.TUNE) and session.state is not State.JOINING
        if has_joined and (session.sleeps or not session.is_joined):
            yield from self._greet(session)
        return answer

    def _greet(self, session: Session) -> Task[None]:
        """Joins, tunes and instructs a node, as far as it needs that, while it is listening."""
        joins_left = TRIES_PER_WAKE if session.sleeps else 1
        while True:
            action = session.greeting()
            joins_left -= action is Action.JOIN
            if joins_left < 0 or not (yield from self._send(session, action))[0]:
                return
            if action not in (Action.JOIN, Action.TUNE):
                return

    def _send(
        self, session: Session, action: Action, slot: int | None = None, is_planned: bool = False
    ) -> Task[tuple[bool, Frame | None]]:
        """Makes one request. Returns whether it went on the air, and its answer."""
        now_ms, has_spoken = self._clock.now_ms(), not is_planned
        if action is Action.JOIN and not self._admission.admits(session, now_ms, has_spoken):
            session.offers.fail(self._slots.at(now_ms), session.sleeps, is_withheld=True)
            return False, None
        if action not in (Action.JOIN, Action.TUNE):
            # A node that never sleeps would not speak again, and its next turn may be far off.
            for _ in range(TRIES_PER_WAKE if is_planned and not session.sleeps else 1):
                if (yield from self._ask_edition(session)):
                    break
            else:
                return False, None
        lease_slots = 0 if is_planned else self.scheduler.lease_for_caller()
        if action is Action.POLL:
            lease_slots = self.scheduler.share_of(session).ration_slots
        request = session.begin(action, self._now(), slot, lease_slots)
        if request is None or not self._serves(session):
            return False, None
        if not is_planned:
            self.scheduler.charge(request.packet)
        answer = None
        if request.timeout_ms is None:
            delivery = yield from self.gateway.send(request.packet)
        else:
            delivery, frame, packet = yield from self.gateway.exchange(
                request.packet, request.timeout_ms, partial(session.open_answer, request)
            )
            answer = (frame, self._heard(packet)) if frame and packet else None
        if not (self._was_sent(delivery) and self._serves(session)):
            return False, None
        if action is Action.JOIN:
            self._admission.note(session, now_ms, bool(answer), has_spoken)
        session.conclude(request, self._now(), answer)
        self._take_events(session)
        return True, answer and answer[0]

    def _ask_edition(self, session: Session) -> Task[bool]:
        """Asks a listening node what it runs, if that is due. False if it did not answer."""
        key, question = session.key, self._updates.question(session, self._now())
        said = None
        if key and question:
            packet, stamp = question
            self.scheduler.charge(packet)
            timeout_ms = exchange_ms(session.node, AskEdition, Edition) + _LOADING_MS
            opener = partial(key.open_answer, stamp=stamp)
            _, said, _ = yield from self.gateway.exchange(packet, timeout_ms, opener)
            self._updates.take_edition(session, said, self._now())
        self._take_events(session)
        return bool(said or not question)

    def _serve_fetch(self, session: Session, packet: Packet) -> Task[bool]:
        """Answers a node that is fetching an update. False if the packet is not that."""
        if not (session.is_joined and session.key and session.key.open_fetch(packet.data)):
            return False
        now_ms = self._clock.now_ms()
        if now_ms - packet.heard_ms <= ANSWER_WAIT_MS and (yield from self._ask_edition(session)):
            answer = self._updates.answer(session, self._heard(packet), self._next_turn_ms(now_ms))
            self._take_events(session)
            if answer and self._was_sent((yield from self.gateway.send(answer))):
                self.scheduler.charge(answer)
        return True

    def _next_turn_ms(self, now_ms: float) -> tuple[float, float]:
        """When the next turn in which a node is due begins, and when it ends."""
        turns = [(math.inf, math.inf)]
        for each in self.sessions.values() if self._slots.origin_ms is not None else ():
            if (slot := each.due_slot) is not None:
                start_ms = each.turns.start_ms(max(slot, each.turns.latest(now_ms) + 1))
                turns.append((start_ms, start_ms + turn_ms(each.node)))
        return min(turns)

    def _serves(self, session: Session) -> bool:
        return self.sessions.get(session.node.id) is session

    def is_in_time(self, session: Session, slot: int) -> bool:
        now_ms = self._clock.now_ms()
        if now_ms - session.turns.start_ms(slot) <= _LATEST_MS:
            return True
        ends_in_slot = now_ms + turn_ms(session.node) <= self._slots.start_ms(slot + 1)
        return ends_in_slot and not (session.sleeps and session.is_joined)

    def _check_gateway(self) -> None:
        """With nothing to send for hours, a gateway that is gone would go unnoticed."""
        gateway = self.gateway
        condition = gateway.is_ready, gateway.problem
        if condition != self._condition:
            self._condition = condition
            if gateway.problem:
                self.delivery = Delivery.NO_GATEWAY
                self._tell(f"cannot be used. {gateway.problem} Still trying.", is_trouble=True)
            else:
                self._was_sent(Delivery.SENT if gateway.is_ready else Delivery.NO_GATEWAY)

    def _was_sent(self, delivery: Delivery) -> bool:
        before, self.delivery = self.delivery, delivery
        if delivery is Delivery.SENT is not before:
            self._tell("is sending again.", is_trouble=False)
        elif delivery is not before:
            self._tell(f"is not sending: {delivery.value}.", is_trouble=True)
        return delivery is Delivery.SENT

    def _tell(self, text: str, is_trouble: bool) -> None:
        self._events.append(Notice(self.gateway.spec.name, text, is_trouble, self._clock.unix_ms()))

    def _take_events(self, session: Session) -> None:
        self._events += session.journal.take_events()

    def _now(self) -> Now:
        return Now(self._clock.now_ms(), self._clock.unix_ms())

    def _heard(self, packet: Packet) -> Heard:
        now = self._now()
        at = Now(packet.heard_ms, now.unix_ms - round(now.ms - packet.heard_ms))
        return Heard(packet.data, at, packet.rssi_dbm, packet.snr_db)
