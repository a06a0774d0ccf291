"""Who gets the channel in a slot, when lanes or the duty cycle cannot serve all who want it."""

import math

from aoii.monitor.station import Errand, Station
from aoii.testbed.spec import GatewaySpec
from aoii_protocol.frames import Ack, Join, Poll, Sync, Watch
from aoii_protocol.packets import packet_bytes

_FRAMES = {Errand.JOIN: Join, Errand.POLL: Poll, Errand.SYNC: Sync, Errand.ORDER: Watch}
# An hour's airtime is handed out evenly but for this share, which may go in a burst. What is
# left over is for answering calls, and for the ledger's hour being a little long.
_BURST_SHARE = 0.08
_EVEN_SHARE = 0.86
# Under contention one join is tried for this many polls: it may well be for a dead node.
_POLLS_PER_JOIN = 4
# Whatever its index, a node that wants polling gets a fair share divided by this. A learner that
# has misjudged its source thus gets the samples to find out.
_STARVATION_ROUNDS = 16
# Each miss in a row beyond these halves a node's index, since it may be dead.
_FORGIVEN_MISSES = 8

Claim = tuple[Station, Errand]


class Rota:
    """Polls go by Whittle index. Joins and syncs get what the polls leave, and a little more."""

    def __init__(self, gateway: GatewaySpec, stations: list[Station], slot_ms: int) -> None:
        self._stations = stations
        self._airtime_ms = {
            errand: math.ceil(gateway.airtime_ms(packet_bytes(frame)))
            for errand, frame in _FRAMES.items()
        }
        duty = gateway.radio.duty_permille / 1000 if gateway.radio else 1
        self._credit_per_slot_ms = _EVEN_SHARE * duty * slot_ms
        self._most_credit_ms = max(
            _BURST_SHARE * duty * 3_600_000, self._credit_per_slot_ms, *self._airtime_ms.values()
        )
        self._credit_ms = self._most_credit_ms
        self._ack_ms = gateway.airtime_ms(packet_bytes(Ack))
        self._polls_since_join = _POLLS_PER_JOIN
        self._polls = 0
        self._polls_at_claim: dict[Station, int] = {}

    def charge_ack(self) -> None:
        """Acknowledgements cannot wait, so later errands pay for them."""
        self._credit_ms = max(self._credit_ms - self._ack_ms, -self._most_credit_ms)

    def plan(self, slot: int) -> list[Claim]:
        """The errands of this slot, in the order of their turns."""
        self._credit_ms = min(self._credit_ms + self._credit_per_slot_ms, self._most_credit_ms)
        lanes: dict[int, Claim] = {}
        for station, errand in self._by_priority(slot):
            if station.offset_ms in lanes:
                continue
            if self._credit_ms < self._airtime_ms[errand]:
                break
            self._credit_ms -= self._airtime_ms[errand]
            lanes[station.offset_ms] = station, errand
            self._polls_at_claim.pop(station, None)
            if errand is Errand.POLL:
                self._polls += 1
                self._polls_since_join += 1
            elif errand is Errand.JOIN:
                self._polls_since_join = 0
        return [lanes[offset_ms] for offset_ms in sorted(lanes)]

    def _by_priority(self, slot: int) -> list[Claim]:
        claims = [(each, errand) for each in self._stations if (errand := each.errand(slot))]
        if len(claims) < 2:
            return claims
        polls = [claim for claim in claims if claim[1] is Errand.POLL]
        polls.sort(key=lambda claim: self._urgency(claim[0], slot), reverse=True)
        joins = [claim for claim in claims if claim[1] is Errand.JOIN]
        joins.sort(key=lambda claim: claim[0].join_slot)
        syncs = [claim for claim in claims if claim[1] is Errand.SYNC]
        orders = [claim for claim in claims if claim[1] is Errand.ORDER]
        favoured = int(self._polls_since_join >= _POLLS_PER_JOIN)
        return [*joins[:favoured], *orders, *polls, *syncs, *joins[favoured:]]

    def _urgency(self, station: Station, slot: int) -> tuple[bool, float]:
        passed_over = self._polls - self._polls_at_claim.setdefault(station, self._polls)
        is_new = station.reading is None and station.misses < _FORGIVEN_MISSES
        if is_new or passed_over > _STARVATION_ROUNDS * len(self._stations):
            return True, passed_over
        return False, station.learner.index(slot) / 2 ** min(
            max(station.misses - _FORGIVEN_MISSES, 0), 99
        )
