"""The exchanges that the monitor begins with a node."""

from typing import Any

from aoii.config.timetable import exchange_ms
from aoii.core.events import Contact, Listener, Notice, Polled
from aoii.core.slots import Slots
from aoii.policies.interface import Probe
from aoii.service.station import Errand, Station
from aoii.service.trouble import SENSOR_FAULT, SILENT, Trouble
from aoii.transport.gateway import Delivery, Gateway, Packet
from aoii.transport.identity import node_mismatch
from aoii.transport.tasks import Clock, Task
from aoii_protocol import frames
from aoii_protocol.frames import Accept, AskStatus, Join, Poll, Reply, Report, Status, Sync, Watch


class Errands:
    def __init__(self, gateway: Gateway, clock: Clock, slots: Slots, tell: Listener) -> None:
        self._gateway = gateway
        self._clock = clock
        self._slots = slots
        self._tell = tell
        self.delivery = Delivery.SENT
        """What became of the last packet."""
        self._was_plugged_in = True

    def turn_ms(self, station: Station, slot: int) -> float:
        return self._slots.start_ms(slot) + station.offset_ms

    def run(self, errand: Errand, station: Station, slot: int) -> Task[None]:
        """In the node's turn in that slot."""
        if errand is Errand.POLL:
            yield from self._poll(station, slot)
        elif errand is Errand.JOIN:
            yield from self.join(station)
        elif errand is Errand.ORDER:
            yield from self._order(station, slot)
        else:
            yield from self.instruct(station)
        if station.seems_dead(slot) and station.trouble in (None, SENSOR_FAULT):
            self.set_trouble(station, SILENT)

    def ask_status(self, station: Station, slot: int) -> Task[Status | None]:
        """In the node's turn in that slot."""
        session = station.peer.session
        assert session
        while (yield from self._gateway.hear(self.turn_ms(station, slot))):
            pass
        _, answer, _ = yield from self._gateway.exchange(
            session.seal(AskStatus(0, self._late_ms(station, slot)), slot),
            exchange_ms(self._gateway.spec, AskStatus, Status),
            lambda data: session.open_answer(data, slot),
        )
        return answer if isinstance(answer, Status) else None

    def join(self, station: Station) -> Task[None]:
        slot = self._slots.at(self._clock.now_ms())
        first_slot = slot + 1
        chain_state = station.chain.state_at(slot) if station.chain else 0
        delivery, session, _ = yield from self._gateway.exchange(
            station.peer.offer(Join(first_slot, self._slots.slot_ms, chain_state)),
            exchange_ms(self._gateway.spec, Join, Accept),
            station.peer.open_accept,
        )
        if not self._was_sent(delivery):
            return
        mismatch = session and node_mismatch(station.spec, session.accept)
        if mismatch:
            station.peer.session = None
            self.set_trouble(station, Trouble("FLASH AGAIN", mismatch))
        if mismatch or not session:
            station.join_failed(slot)
            return
        station.joined(first_slot)
        self._tell(Notice(station.spec.name, "joined."))

    def instruct(self, station: Station, least_lease_slots: int = 0) -> Task[None]:
        """Tells a listening node when its next turn is, and to watch or how long it may sleep."""
        session = station.peer.session
        if session is None or self._slots.origin_ms is None:
            return
        now_ms = self._clock.now_ms()
        slot = max(self._slots.at(now_ms - station.offset_ms) + 1, session.first_slot)
        if station.learner.watching:
            yield from self._order(station, slot)
        elif session.can_seal(Sync, slot):
            lease_slots = max(station.idle_slots(slot), least_lease_slots)
            frame = Sync(lease_slots, round(self.turn_ms(station, slot) - now_ms))
            if (yield from self.send(session.seal(frame, slot))):
                station.asleep_until(slot + lease_slots)

    def send(self, packet: bytes) -> Task[bool]:
        return self._was_sent((yield from self._gateway.send(packet)))

    def check_port(self) -> None:
        """With nothing to send for hours, a gateway that is gone would go unnoticed."""
        if self._gateway.port.is_open != self._was_plugged_in:
            self._was_plugged_in = not self._was_plugged_in
            self._was_sent(Delivery.SENT if self._was_plugged_in else Delivery.NO_GATEWAY)

    def announce(self, station: Station, contact: Contact) -> None:
        self._tell(contact)
        if contact.answered:
            self.set_trouble(station, SENSOR_FAULT if contact.sensor_fault else None)

    def set_trouble(self, station: Station, trouble: Trouble | None) -> None:
        if trouble != station.trouble:
            station.trouble = trouble
            text = trouble.text if trouble else "is well again."
            self._tell(Notice(station.spec.name, text, trouble is not None))

    def _poll(self, station: Station, slot: int) -> Task[None]:
        session = station.peer.session
        assert session
        lease_slots = station.lease_for_poll(slot)
        sent_ms = self._clock.now_ms()
        delivery, answer, packet = yield from self._gateway.exchange(
            session.seal(Poll(lease_slots, self._late_ms(station, slot)), slot),
            exchange_ms(self._gateway.spec, Poll, Reply) + session.accept.read_ms,
            lambda data: session.open_answer(data, slot),
        )
        if not self._was_sent(delivery):
            return
        poll = Polled(node=station.spec, slot=slot)
        if isinstance(answer, Reply) and packet:
            poll = Polled(**what_it_said(station, slot, answer, packet))
            poll.round_trip_ms = packet.heard_ms - sent_ms
            if (
                answer.probe_age_slots
                and max(answer.probe_before, answer.probe_after) < station.spec.source.states
            ):
                poll.probe = Probe(
                    slot - answer.probe_age_slots, answer.probe_before, answer.probe_after
                )
            station.asleep_until(slot + 1 + lease_slots)
        station.polled(poll)
        self.announce(station, poll)

    def _order(self, station: Station, slot: int) -> Task[None]:
        session = station.peer.session
        if session and session.can_seal(Watch, slot):
            turn_in_ms = round(self.turn_ms(station, slot) - self._clock.now_ms())
            frame = Watch(station.spec.heartbeat_slots, turn_in_ms)
            if (yield from self.send(session.seal(frame, slot))):
                station.ordered(slot)

    def _late_ms(self, station: Station, slot: int) -> int:
        return min(round(self._clock.now_ms() - self.turn_ms(station, slot)), 0xFFFF)

    def _was_sent(self, delivery: Delivery) -> bool:
        before, self.delivery = self.delivery, delivery
        if delivery is not before:
            is_trouble = delivery is not Delivery.SENT
            text = f"is not sending: {delivery.value}." if is_trouble else "is sending again."
            self._tell(Notice(self._gateway.spec.name, text, is_trouble))
        return delivery is Delivery.SENT


def what_it_said(
    station: Station, slot: int, frame: Reply | Report, packet: Packet
) -> dict[str, Any]:
    """The fields that a poll and a report share."""
    return {
        "node": station.spec,
        "slot": slot,
        "answered": True,
        "state": frame.state if frame.state < station.spec.source.states else None,
        "rssi_dbm": packet.rssi_dbm,
        "snr_db": packet.snr_db,
        "battery_mv": frame.battery_steps * frames.BATTERY_STEP_MV or None,
    }
