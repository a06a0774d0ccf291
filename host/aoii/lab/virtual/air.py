"""The air between simulated radios: airtime, half duplex, collisions and a bad channel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from aoii.core.slots import Slots
from aoii.lab.channel import Channel
from aoii.lab.virtual.agenda import Agenda
from aoii.lab.virtual.meter import Meter
from aoii_protocol.airtime import airtime_us
from aoii_protocol.synthetic import DOWNLINK, UPLINK

_RSSI_DBM = -87
_SNR_QUARTER_DB = 30
_INTERRUPT_MS = 2  # from the end of a packet until the firmware has it


class Tuning(NamedTuple):
    frequency_khz: int
    spreading_factor: int
    bandwidth_khz: int
    coding_rate: int
    preamble_symbols: int
    sync_word: int

    def airtime_ms(self, length: int) -> float:
        return airtime_us(length, *self[1:5]) / 1000


class Transceiver:
    """A radio chip. Its meter's state is "sleep", "standby", "receive" or "transmit"."""

    def __init__(self, agenda: Agenda, is_gateway: bool, interrupt: Callable[..., None]) -> None:
        self.meter = Meter(agenda, "sleep")
        self.is_gateway = is_gateway
        self.interrupt = interrupt
        self.tuning: Tuning | None = None
        self.is_hung = False
        """Neither sends nor receives until it is reset."""

    def reset(self, tuning: dict[str, Any] | None) -> None:
        self.tuning = Tuning(**tuning) if tuning else None
        self.is_hung = False
        self.meter.enter("standby")

    def has_been(self, state: str, since_ms: float) -> bool:
        return self.meter.state == state and self.meter.since_ms <= since_ms and not self.is_hung


@dataclass
class Transmission:
    packet: bytes
    tuning: Tuning
    direction: int
    start_ms: float
    end_ms: float
    sender: Transceiver | None
    collided: bool = False


class Air:
    """Packets that overlap on one frequency destroy each other: no capture effect is assumed."""

    def __init__(self, agenda: Agenda, channel: Channel, slots: Slots) -> None:
        self.channel = channel
        self.radios: list[Transceiver] = []
        self.taps: list[Callable[[Transmission], None]] = []
        """Each is shown every transmission as it starts."""
        self.collisions = 0
        self._agenda = agenda
        self.slots = slots
        self._under_way: list[Transmission] = []

    def transmit(self, sender: Transceiver, packet: bytes) -> None:
        sender.meter.enter("transmit")
        if sender.tuning and not sender.is_hung:
            self.inject(packet, sender.tuning, DOWNLINK if sender.is_gateway else UPLINK, sender)

    def inject(
        self, packet: bytes, tuning: Tuning, direction: int, sender: Transceiver | None = None
    ) -> None:
        """With no sender it comes from a stranger, and the channel leaves it alone."""
        now_ms = self._agenda.now_ms
        end_ms = now_ms + tuning.airtime_ms(len(packet))
        new = Transmission(packet, tuning, direction, now_ms, end_ms, sender)
        for other in self._under_way:
            if abs(other.tuning.frequency_khz - tuning.frequency_khz) < tuning.bandwidth_khz:
                other.collided = new.collided = True
                self.collisions += 1
        self._under_way.append(new)
        for tap in self.taps:
            tap(new)
        self._agenda.at(end_ms, partial(self._finish, new))

    def _finish(self, done: Transmission) -> None:
        self._under_way.remove(done)
        arrivals = [(0.0, done.packet)]
        if done.sender:
            if not done.sender.has_been("transmit", done.start_ms):
                return  # cut short
            done.sender.meter.enter("standby")
            done.sender.interrupt("sent")
            slot = self.slots.at(done.start_ms)
            arrivals = list(self.channel.carry(done.packet, slot, done.direction))
        for delay_ms, packet in arrivals:
            self._agenda.after(delay_ms + _INTERRUPT_MS, partial(self._deliver, done, packet))

    def _deliver(self, done: Transmission, packet: bytes) -> None:
        began_ms = self._agenda.now_ms - _INTERRUPT_MS - (done.end_ms - done.start_ms)
        for radio in self.radios:
            if radio.tuning == done.tuning and radio.has_been("receive", began_ms + 1e-3):
                event = packet.hex(), _RSSI_DBM, _SNR_QUARTER_DB, not done.collided
                radio.interrupt("packet", *event)
