"""The exchanges that the monitor has with a node."""

from aoii.link.gateway import Delivery, Gateway, Packet
from aoii.link.identity import node_mismatch
from aoii.link.peer import Caller
from aoii.link.slots import Slots
from aoii.link.tasks import Clock, Task
from aoii.monitor.events import Listener, Notice, Polled
from aoii.monitor.station import Station
from aoii.policies.interface import Probe, Reply
from aoii.testbed.timetable import exchange_ms
from aoii_protocol import frames
from aoii_protocol.frames import Accept, AskStatus, Join, Poll, Status, Sync
from aoii_protocol.timing import ANSWER_WAIT_MS

_MISSES_TO_NOTICE = 10
_WRONG_KEY = (
    "calls with the wrong key, or a neighbour's node has its id. Flash it again, or put back the "
    "keys file that it was flashed with."
)


class Errands:
    def __init__(self, gateway: Gateway, clock: Clock, slots: Slots, tell: Listener) -> None:
        self._gateway = gateway
        self._clock = clock
        self._slots = slots
        self._tell = tell
        self.delivery = Delivery.SENT
        """What became of the last packet."""

    def turn_ms(self, station: Station, slot: int) -> float:
        return self._slots.start_ms(slot) + station.offset_ms

    def poll(self, station: Station, slot: int) -> Task[None]:
        session = station.peer.session
        assert session
        lease_slots = station.lease_for_poll(slot)
        sent_ms = self._clock.now_ms()
        delivery, answer, packet = yield from self._gateway.exchange(
            session.seal(Poll(lease_slots, self._late_ms(station, slot)), slot),
            exchange_ms(self._gateway.spec, Poll, frames.Reply) + session.accept.read_ms,
            lambda data: session.open_answer(data, slot),
        )
        if not self._was_sent(delivery):
            return
        if isinstance(answer, frames.Reply) and packet:
            event = _polled(station, slot, answer, packet, sent_ms)
            station.asleep_until(slot + 1 + lease_slots)
            station.polled(slot, event.reply, answered=True)
            self._tell(event)
            self._report(station, "has a sensor fault." if event.sensor_fault else None)
        else:
            station.polled(slot, None, answered=False)
            self._tell(Polled(station.spec, slot))
            if station.misses >= _MISSES_TO_NOTICE:
                self._report(station, "is not answering.")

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
            self._report(station, mismatch)
        if mismatch or not session:
            station.join_failed(slot)
            return
        station.joined(first_slot)
        self._tell(Notice(station.spec.name, "joined."))

    def sync(self, station: Station) -> Task[None]:
        """Tells a sleeping node when its next turn is, and how long it may sleep."""
        now_ms = self._clock.now_ms()
        slot = self._slots.at(now_ms - station.offset_ms) + 1
        session = station.peer.session
        if not (session and session.can_seal(Sync, slot)):
            return
        lease_slots = station.idle_slots(slot)
        frame = Sync(lease_slots, round(self.turn_ms(station, slot) - now_ms))
        if self._was_sent((yield from self._gateway.send(session.seal(frame, slot)))):
            station.asleep_until(slot + lease_slots)

    def answer_call(self, station: Station, packet: Packet) -> Task[None]:
        caller = station.peer.open_call(packet.data)
        if caller is Caller.STRANGER and station.peer.session is None:
            self._report(station, _WRONG_KEY)
        if caller in (Caller.STRANGER, Caller.ECHO):
            return
        if caller is Caller.OUT_OF_SESSION:
            station.ask_to_join()
        if self._clock.now_ms() - packet.heard_ms > ANSWER_WAIT_MS:
            return
        if not station.is_joined:
            yield from self.join(station)
        elif self._slots.origin_ms is not None:
            yield from self.sync(station)

    def _late_ms(self, station: Station, slot: int) -> int:
        return min(round(self._clock.now_ms() - self.turn_ms(station, slot)), 0xFFFF)

    def _was_sent(self, delivery: Delivery) -> bool:
        if delivery is not self.delivery:
            is_trouble = delivery is not Delivery.SENT
            text = f"is not sending: {delivery.value}." if is_trouble else "is sending again."
            self._tell(Notice(self._gateway.spec.name, text, is_trouble))
        self.delivery = delivery
        return delivery is Delivery.SENT

    def _report(self, station: Station, trouble: str | None) -> None:
        if trouble != station.trouble:
            station.trouble = trouble
            self._tell(Notice(station.spec.name, trouble or "is well again.", bool(trouble)))


def _polled(
    station: Station, slot: int, frame: frames.Reply, packet: Packet, sent_ms: float
) -> Polled:
    reply = None
    if max(frame.state, frame.probe_before, frame.probe_after) < station.spec.source.states:
        probe = Probe(slot - frame.probe_age_slots, frame.probe_before, frame.probe_after)
        reply = Reply(frame.state, probe if frame.probe_age_slots else None)
    battery_mv = frame.battery_steps * frames.BATTERY_STEP_MV or None
    signal = packet.rssi_dbm, packet.snr_db
    return Polled(
        station.spec, slot, reply, reply is None, *signal, battery_mv, packet.heard_ms - sent_ms
    )
