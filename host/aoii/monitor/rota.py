"""Who gets the channel in a slot, when lanes or the duty cycle cannot serve all who want it."""

import math

from aoii.monitor.station import Errand, Station
from aoii.testbed.spec import GatewaySpec
from aoii_protocol.frames import Join, Poll, Sync
from aoii_protocol.packets import packet_bytes

_FRAMES = {Errand.JOIN: Join, Errand.POLL: Poll, Errand.SYNC: Sync}
# An hour's airtime is handed out evenly but for this share, which may go in a burst. What is
# left over is for answering calls, and for the ledger's hour being a little long.
_BURST_SHARE = 0.08
_EVEN_SHARE = 0.86


class Rota:
    def __init__(self, gateway: GatewaySpec, stations: list[Station], slot_ms: int) -> None:
        self._stations = stations
        self._airtime_ms = {
            errand: math.ceil(gateway.airtime_ms(packet_bytes(frame)))
            for errand, frame in _FRAMES.items()
        }
        duty = gateway.radio.duty_permille / 1000 if gateway.radio else 1
        self._credit_per_slot_ms = _EVEN_SHARE * duty * slot_ms
        self._most_credit_ms = max(
            _BURST_SHARE * duty * 3_600_000,
            self._credit_per_slot_ms,
            *self._airtime_ms.values(),
        )
        self._credit_ms = self._most_credit_ms

    def plan(self, slot: int) -> list[tuple[Station, Errand]]:
        """The errands of this slot, in the order of their turns."""
        self._credit_ms = min(self._credit_ms + self._credit_per_slot_ms, self._most_credit_ms)
        wanted = [(each, errand) for each in self._stations if (errand := each.errand(slot))]
        if len(wanted) > 1:
            wanted.sort(key=lambda claim: self._urgency(claim[0], claim[1], slot), reverse=True)
        lanes: dict[int, tuple[Station, Errand]] = {}
        for station, errand in wanted:
            if station.offset_ms in lanes:
                continue
            if self._credit_ms < self._airtime_ms[errand]:
                break
            self._credit_ms -= self._airtime_ms[errand]
            lanes[station.offset_ms] = station, errand
        return [lanes[offset_ms] for offset_ms in sorted(lanes)]

    def _urgency(self, station: Station, errand: Errand, slot: int) -> float:
        if errand is not Errand.POLL:
            return math.inf
        return station.spec.weight * (slot - station.state_slot) / (1 + station.misses)
