"""The exchanges that a node begins: its calls and its reports."""

from aoii.core.events import Reported
from aoii.core.peer import Caller, Session
from aoii.core.slots import Slots
from aoii.policies.interface import STOP_WATCHING
from aoii.service.errands import Errands, what_it_said
from aoii.service.rota import Rota
from aoii.service.station import Station
from aoii.service.trouble import WRONG_KEY
from aoii.transport.gateway import Packet
from aoii.transport.tasks import Clock, Task
from aoii_protocol.frames import Ack, Call, Join, Report, Sync
from aoii_protocol.packets import kind_of, node_of
from aoii_protocol.timing import ANSWER_WAIT_MS


class Reception:
    def __init__(
        self, stations: list[Station], errands: Errands, rota: Rota, clock: Clock, slots: Slots
    ) -> None:
        self._stations = {station.spec.id: station for station in stations}
        self._errands = errands
        self._rota = rota
        self._clock = clock
        self._slots = slots
        self._guessed_in: dict[Station, int] = {}

    def take(self, packet: Packet) -> Task[None]:
        kind = kind_of(packet.data)
        if kind in (Call, Report) and (station := self._stations.get(node_of(packet.data))):
            yield from (self._take_call if kind is Call else self._take_report)(station, packet)

    def _take_call(self, station: Station, packet: Packet) -> Task[None]:
        caller = station.peer.open_call(packet.data)
        if caller is Caller.STRANGER and station.peer.session is None:
            self._errands.set_trouble(station, WRONG_KEY)
        if caller in (Caller.STRANGER, Caller.ECHO):
            return
        station.heartbeat_slot = None  # a watching node does not call
        station.gave_sign_of_life()
        if caller is Caller.OUT_OF_SESSION:
            station.ask_to_join()
        yield from self._greet(station, packet)

    def _take_report(self, station: Station, packet: Packet) -> Task[None]:
        session = station.peer.session
        opened = session.open_report(packet.data) if session else None
        if not (session and opened):
            yield from self._take_unreadable_report(station, packet)
            return
        slot, report = opened
        if not session.is_first_report(slot):
            return
        gateway = station.spec.gateway
        sent_ms = packet.heard_ms - gateway.airtime_ms(len(packet.data))
        late_ms = sent_ms - self._errands.turn_ms(station, slot)
        slack_ms = max(self._slots.slot_ms / 2, gateway.latency_ms)
        if not -slack_ms <= late_ms <= slack_ms + station.spec.source.read_ms:
            # Its clock has strayed, or this was held up on the way: not a state of this slot.
            yield from self._greet(station, packet)
        elif slot > station.contact_slot:
            event = Reported(**what_it_said(station, slot, report, packet), summary=report.summary)
            self._rota.ration_watcher(station)
            patience_slots = station.reported(event)
            self._errands.announce(station, event)
            yield from self._acknowledge(session, slot, Ack(patience_slots, round(late_ms)), packet)
        elif not station.learner.watching:
            # It missed the end of its watch, and has been polled in vain in this very slot.
            yield from self._acknowledge(session, slot, Ack(STOP_WATCHING, round(late_ms)), packet)

    def _take_unreadable_report(self, station: Station, packet: Packet) -> Task[None]:
        """It may be from a session before a restart. Or it is forged, so once a slot will do."""
        slot = self._slots.at(packet.heard_ms)
        is_expected = station.is_joined and station.heartbeat_slot is not None
        if not is_expected and self._guessed_in.get(station) != slot:
            self._guessed_in[station] = slot
            yield from self._greet(station, packet)

    def _acknowledge(self, session: Session, slot: int, ack: Ack, report: Packet) -> Task[None]:
        if self._is_listening(report) and (yield from self._errands.send(session.seal(ack, slot))):
            self._rota.charge(Ack)

    def _greet(self, station: Station, packet: Packet) -> Task[None]:
        if not self._is_listening(packet):
            return
        if not station.is_joined:
            self._rota.charge(Join)
            yield from self._errands.join(station)
        if station.is_joined:
            self._rota.charge(Sync)
            yield from self._errands.instruct(station, self._rota.lease_for_caller())

    def _is_listening(self, packet: Packet) -> bool:
        return self._clock.now_ms() - packet.heard_ms <= ANSWER_WAIT_MS
