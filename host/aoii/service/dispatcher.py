"""Runs the slots of one gateway: who is served in each, and when."""

import math

from aoii.config.timetable import turn_ms
from aoii.core.events import Listener
from aoii.core.slots import Slots
from aoii.service.errands import Errands
from aoii.service.reception import Reception
from aoii.service.rota import Rota
from aoii.service.station import Station
from aoii.transport.gateway import Gateway
from aoii.transport.tasks import Clock, Task
from aoii_protocol.timing import TURN_MARGIN_MS

_EAGER_MS = 10_000


class Dispatcher:
    def __init__(
        self, gateway: Gateway, stations: list[Station], clock: Clock, slots: Slots, tell: Listener
    ) -> None:
        self.gateway = gateway
        self.errands = Errands(gateway, clock, slots, tell)
        self._stations = stations
        self._rota = Rota(gateway.spec, stations, slots.slot_ms)
        self._reception = Reception(stations, self.errands, self._rota, clock, slots)
        self._clock = clock
        self._slots = slots

    def join_all(self, patience_ms: int) -> Task[None]:
        """Before the first slot. A node that does not answer in time is tried in its turns."""
        started_ms = self._clock.now_ms()
        while waiting := [s for s in self._stations if not (s.is_joined or s.trouble)]:
            for station in waiting:
                waited_ms = self._clock.now_ms() - started_ms
                if waited_ms >= patience_ms:
                    return
                if not station.is_joined:
                    yield from self.errands.join(station)
                if not (station.is_joined or station.trouble):
                    station.ask_to_join()
                    pause_ms = TURN_MARGIN_MS if waited_ms < _EAGER_MS else _EAGER_MS / 4
                    yield from self._idle(self._clock.now_ms() + pause_ms)

    def serve(self, slot: int, end_slot: float = math.inf) -> Task[None]:
        while slot < end_slot:
            yield from self._idle(self._slots.start_ms(slot))
            self.errands.check_port()
            for station, errand in self._rota.plan(slot):
                yield from self._idle(self.errands.turn_ms(station, slot))
                # A call may have been answered meanwhile.
                if station.errand(slot) is errand and self._in_time(station, slot):
                    yield from self.errands.run(errand, station, slot)
            # Slots that the host slept through are gone; they are not made up.
            slot = max(slot + 1, self._slots.at(self._clock.now_ms()))
        if any(station.spec.mode != "poll" for station in self._stations):
            yield from self._idle(
                self._slots.start_ms(int(end_slot))
            )  # for the last slot's reports

    def _in_time(self, station: Station, slot: int) -> bool:
        now_ms = self._clock.now_ms()
        late_ms = now_ms - self.errands.turn_ms(station, slot)
        if late_ms <= TURN_MARGIN_MS * 0.6:
            return True
        ends_in_slot = now_ms + turn_ms(station.spec) <= self._slots.start_ms(slot + 1)
        return ends_in_slot and not station.sleeps

    def _idle(self, until_ms: float) -> Task[None]:
        while packet := (yield from self.gateway.hear(until_ms)):
            yield from self._reception.take(packet)
