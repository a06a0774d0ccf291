"""Who gets the channel in a slot, when lanes or the duty cycle cannot serve all who want it.

Most nodes can simply be passed over. A sleeping one soon stops listening, and a watching one speaks
unasked, so those are served at once, on credit if need be. They are held back by a *ration*: a
least lease or patience, which grows whenever that happens and shrinks while it does not.
"""

import math
from itertools import takewhile

from aoii.config.spec import GatewaySpec
from aoii.service.station import Errand, Station
from aoii_protocol.frames import MAX_LEASE_SLOTS, Frame, Join, Poll, Sync, Watch
from aoii_protocol.packets import packet_bytes
from aoii_protocol.timing import WAITING_TURNS

_FRAMES = {Errand.JOIN: Join, Errand.POLL: Poll, Errand.SYNC: Sync, Errand.ORDER: Watch}
# An hour's airtime is handed out evenly but for this share, which may go in a burst. What is
# left over is for debts, and for the ledger's hour being a little long.
_BURST_SHARE = 0.08
_EVEN_SHARE = 0.86
# Under contention one join is tried for this many polls: it may well be for a dead node.
_POLLS_PER_JOIN = 4
# Whatever its index, a node that wants polling gets a fair share divided by this. A learner that
# has misjudged its source thus gets the samples to find out.
_STARVATION_ROUNDS = 16
# Each miss in a row beyond these halves a node's index, since it may be dead.
_FORGIVEN_MISSES = 8
_RATION_GROWTH = 1.25
_RATION_DECAY = 0.9
_BEARABLE_WAIT_SLOTS = 4

Claim = tuple[Station, Errand]


class Rota:
    """Polls go by Whittle index. Joins and syncs get what the polls leave, and a little more."""

    def __init__(self, gateway: GatewaySpec, stations: list[Station], slot_ms: int) -> None:
        self._gateway = gateway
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
        fair_slots = len(stations) * self._airtime_ms[Errand.POLL] / self._credit_per_slot_ms
        self._fair_ration_slots = min(int(fair_slots), MAX_LEASE_SLOTS)
        self._polls_since_join = _POLLS_PER_JOIN
        self._polls = 0
        self._polls_at_claim: dict[Station, int] = {}
        self._claim_slots: dict[Station, int] = {}

    def charge(self, frame: type[Frame]) -> None:
        """An answer to a node cannot wait, so later errands pay for it."""
        airtime_ms = self._gateway.airtime_ms(packet_bytes(frame))
        self._credit_ms = max(self._credit_ms - airtime_ms, -self._most_credit_ms)

    def lease_for_caller(self) -> int:
        return self._fair_ration_slots if self._credit_ms < 0 else 0

    def ration_watcher(self, station: Station) -> None:
        self._ration(station, waited_slots=0)

    def plan(self, slot: int) -> list[Claim]:
        """The errands of this slot, in the order of their turns."""
        self._credit_ms = min(self._credit_ms + self._credit_per_slot_ms, self._most_credit_ms)
        lanes: dict[int, Claim] = {}
        for station, errand in self._by_priority(slot):
            if station.offset_ms in lanes:
                continue
            may_owe = errand is Errand.POLL and station.cannot_wait(slot)
            if self._credit_ms + may_owe * self._most_credit_ms < self._airtime_ms[errand]:
                break
            self._credit_ms -= self._airtime_ms[errand]
            lanes[station.offset_ms] = station, errand
            self._polls_at_claim.pop(station, None)
            waited_slots = slot - self._claim_slots.pop(station, slot)
            if errand is Errand.POLL:
                if station.sleeps and not station.misses:
                    self._ration(station, waited_slots)
                self._polls += 1
                self._polls_since_join += 1
            elif errand is Errand.JOIN:
                self._polls_since_join = 0
        return [lanes[offset_ms] for offset_ms in sorted(lanes)]

    def _ration(self, station: Station, waited_slots: int) -> None:
        ration = station.ration_slots
        if self._credit_ms < 0:
            ration = max(int(ration * _RATION_GROWTH), self._fair_ration_slots)
        elif waited_slots > _BEARABLE_WAIT_SLOTS:
            ration += min(waited_slots, WAITING_TURNS) - _BEARABLE_WAIT_SLOTS
        else:
            ration = int(ration * _RATION_DECAY)
        station.ration_slots = min(ration, MAX_LEASE_SLOTS)

    def _by_priority(self, slot: int) -> list[Claim]:
        claims = [(each, errand) for each in self._stations if (errand := each.errand(slot))]
        if len(claims) < 2:
            return claims
        polls, joins, syncs, orders = (
            [claim for claim in claims if claim[1] is errand]
            for errand in (Errand.POLL, Errand.JOIN, Errand.SYNC, Errand.ORDER)
        )
        polls.sort(key=lambda claim: self._urgency(claim[0], slot), reverse=True)
        pressing = list(takewhile(lambda claim: claim[0].cannot_wait(slot), polls))
        joins.sort(key=lambda claim: claim[0].join_slot)
        favoured = int(self._polls_since_join >= _POLLS_PER_JOIN)
        return [
            *pressing,
            *joins[:favoured],
            *orders,
            *polls[len(pressing) :],
            *syncs,
            *joins[favoured:],
        ]

    def _urgency(self, station: Station, slot: int) -> tuple[int, float]:
        waited_slots = slot - self._claim_slots.setdefault(station, slot)
        if station.cannot_wait(slot):
            return 2 + bool(station.misses), waited_slots
        passed_over = self._polls - self._polls_at_claim.setdefault(station, self._polls)
        is_new = station.reading is None and station.misses < _FORGIVEN_MISSES
        if is_new or passed_over > _STARVATION_ROUNDS * len(self._stations):
            return 1, passed_over
        index = station.learner.index(slot)
        if station.misses > _FORGIVEN_MISSES:
            index /= 2 ** min(station.misses - _FORGIVEN_MISSES, 99)
        return 0, index
