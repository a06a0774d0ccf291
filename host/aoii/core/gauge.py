"""How much of its battery a node has used, as its contacts show it, and how much is left.

A `Gauge` prices the time between each two contacts by the energy model. Where the node says how
long it was awake, that takes the place of the model's guess. The voltage says little about the
charge, so it serves only to notice a new battery and to give people a rough level.
"""

import math
from dataclasses import dataclass, field, replace
from statistics import median
from typing import NamedTuple

from aoii.config import energy
from aoii.config.behaviour import Behaviour
from aoii.config.cells import Cells
from aoii.config.energy import BATTERY_MAH, Hardware, Usage, mean_current_ma
from aoii.core.events import ContactKind, looks_in
from aoii.durations import DAY_MS, HOUR_MS
from aoii_protocol.timing import (
    MISSES_OF_AN_OUTAGE,
    STAY_AWAKE_MS,
    TRIES_PER_WAKE,
    WORST_CLOCK_PPM,
    fallback_slots,
)

# Long enough to even out weekends, and short enough to follow the seasons.
_MEMORY_MS = 14 * DAY_MS
_MEMORY_CONTACTS = 500
_TIMING_MEMORY_MS = 120_000  # of time awake
_MOST_AWAKE_RATIO = 4  # beyond this it was an outage, or a tuning
# An ordinary link, and how many contacts that guess is worth.
_PRIOR_SUCCESS = 0.85
_PRIOR_CONTACTS = 50
# A voltage this far above its lowest is no noise, and no warm afternoon either.
_NEW_BATTERY_MV = 300
_VOLTAGES_KEPT = 5
_LOW_LEVEL = 0.1
_LOW_DAYS = 7
# A battery that is full again this soon is on a charger, such as a solar panel's.
_RECHARGE_MS = 3 * DAY_MS
_NEARLY_FULL = 0.8


class Visit(NamedTuple):
    """What a gauge needs to know of a contact."""

    slot: int
    kind: ContactKind
    answered: bool
    threshold: int | None
    awake_ms: int | None
    battery_mv: int | None
    summary: int | None = None
    closed_share: float = 0.5
    idle_turns: int = 3
    """The turns from the end of its lease to the next poll. This many is usual."""


@dataclass
class Tally:
    """All that a gauge has added up. It is plain data, so that a store can keep it."""

    mah: float | None = None
    """The capacity that the testbed file gave, if it did."""
    age_ms: float = 0
    used_mah: float = 0
    # The sums from here on fade, so that they tell of the recent past.
    recent_ms: float = 0
    recent_mah: float = 0
    recent_closed_ms: float = 0
    contacts: float = 0
    misses: float = 0
    timed_appointments: float = 0
    timed_awake_ms: float = 0
    awake_ratio: float = 1
    """The charge of an adaptive node's wakes by their timing, over that in the model."""
    voltages_mv: list[int] = field(default_factory=list)
    voltage_due_ms: float = 0
    lowest_mv: float | None = None
    is_timed: bool = False
    """Whether the node says how long it is awake, as firmware 0.1 does not."""
    cells: Cells = field(default_factory=Cells)
    last_life_ms: float | None = None
    """The age of the battery before this one, when its voltage rose."""

    def __post_init__(self) -> None:
        self.cells = Cells(*self.cells)  # A store keeps it as a list.

    def start_battery(self) -> None:
        self.age_ms = self.used_mah = self.voltage_due_ms = 0
        self.voltages_mv, self.lowest_mv = [], None

    @property
    def current_ma(self) -> float | None:
        """The recent mean current."""
        return self.recent_mah * HOUR_MS / self.recent_ms if self.recent_ms else None

    @property
    def loss_ma(self) -> float:
        """The battery's self-discharge."""
        return self.cells.loss_ma(self.mah or BATTERY_MAH)

    @property
    def life_days(self) -> float | None:
        """How long a full battery lasts at that current: its own, or else one of 1,000 mAh."""
        mah = self.mah or BATTERY_MAH
        return self.current_ma and energy.battery_days(self.current_ma + self.loss_ma, mah)

    @property
    def is_supplied(self) -> bool:
        """Whether USB or a charger feeds the node, so that the charge used tells nothing."""
        if self.cells.has_charger or max(self.last_life_ms or math.inf, self.age_ms) < _RECHARGE_MS:
            return True
        if (by_voltage := self._level_by_voltage) is None:
            return bool(self.voltages_mv)
        used = self.used_mah / self.mah if self.mah and self.cells.shows_charging else 0
        return (by_voltage == 1 and used > 0.25) or (by_voltage >= _NEARLY_FULL and used > 0.6)

    @property
    def days_left(self) -> float | None:
        """How much longer the battery lasts at that current, if that can be known."""
        if not (self.mah and self.current_ma) or self.is_supplied:
            return None
        return energy.battery_days(self.current_ma + self.loss_ma, max(self.mah - self.used_mah, 0))

    @property
    def level(self) -> float | None:
        """The share that is left: by the charge used if that tells, or else by voltage."""
        if self.mah and not self.is_supplied:
            return max(1 - self.used_mah / self.mah, 0)
        return self._level_by_voltage

    @property
    def is_low(self) -> bool | None:
        """Whether the battery is low. Its voltage counts too, as it may not have started full."""
        if (level := self.level) is None:
            return None
        if self.voltages_mv and self.cells.is_low(median(self.voltages_mv)):
            return True
        is_full = self.cells.shows_charging and (self._level_by_voltage or 0) >= _NEARLY_FULL
        if not self.mah or self.is_supplied or is_full:
            return False
        days_left = self.days_left
        return level < _LOW_LEVEL or (days_left is not None and days_left < _LOW_DAYS)

    @property
    def _level_by_voltage(self) -> float | None:
        return self.cells.level(median(self.voltages_mv)) if self.voltages_mv else None


class Gauge:
    """Estimates one radio node's use of charge from its contacts."""

    def __init__(self, hardware: Hardware, slot_ms: int, mah: float | None = None) -> None:
        self.tally = Tally(mah)
        self.last_heard: Visit | None = None
        self._hardware = hardware
        self._slot_ms = slot_ms
        self._misses = 0
        self._joined_slot = -math.inf

    def add(self, visit: Visit) -> bool:
        """Counts the time up to this contact. Says whether it shows the battery to be new."""
        tally, before = self.tally, self.last_heard
        if visit.kind != "report":
            kept = 1 - 1 / _MEMORY_CONTACTS
            tally.contacts = tally.contacts * kept + 1
            tally.misses = tally.misses * kept + (not visit.answered)
        if not visit.answered:
            self._misses += 1
            return False
        tally.is_timed |= visit.awake_ms is not None
        if before:
            # The minute awake after power-on uses charge, but says nothing of the current to come.
            is_starting = (before.slot - self._joined_slot) * self._slot_ms < STAY_AWAKE_MS
            usual = self._usage(before, visit._replace(awake_ms=None) if is_starting else visit)
            used = self._as_timed(usual, visit)
            if looks_in(visit.summary) and not is_starting:
                self._note_timing(used, usual)
            self._spend(used, usual if is_starting else used, before.closed_share)
        if visit.awake_ms is None:  # as in the first contact after a join
            self._joined_slot = visit.slot
        self.last_heard, self._misses = visit, 0
        return self._note_voltage(visit.battery_mv)

    def current_at(self, wait_ms: float) -> float:
        """The mean current that this node would draw if it were polled this often."""
        tally, last = self.tally, self.last_heard
        hardware, slot_ms, rate = self._hardware, self._slot_ms, self._slot_ms / wait_ms
        is_polled = last and last.kind == "poll"
        behaviour = Behaviour.POLLED if is_polled else Behaviour.BOOKED
        success = self._success(behaviour)
        idle_turns = last.idle_turns if last else 0
        rate *= success if is_polled else 1  # a budget counts polls, answered or not
        usage = energy.usage_of(behaviour, hardware, slot_ms, rate, success, 0, idle_turns)
        if tally.timed_appointments and not is_polled:
            usage = usage._replace(awake_ms=tally.timed_awake_ms / tally.timed_appointments)
        return mean_current_ma(hardware, usage, self._closed_share)

    def reports_per_day_at(self, current_ma: float) -> float:
        """How many of an adaptive node's reports a day would bring its current to this."""
        hardware = self._hardware
        _, report_mc = energy.wake_charges_mc(hardware, _PRIOR_SUCCESS)
        spare_ma = current_ma - self.resting_ma
        return spare_ma * DAY_MS / 1000 / (report_mc * self.tally.awake_ratio)

    @property
    def resting_ma(self) -> float:
        """The current that no rate of polls can go below."""
        return self.current_at(1000 * DAY_MS)

    @property
    def _closed_share(self) -> float:
        tally = self.tally
        return tally.recent_closed_ms / tally.recent_ms if tally.recent_ms else 0.5

    def _success(self, behaviour: Behaviour) -> float:
        """The chance that one try is answered, by the share of contacts that were missed."""
        if behaviour not in (Behaviour.POLLED, Behaviour.BOOKED):
            return _PRIOR_SUCCESS  # the host does not know of the reports that it missed
        tally, tries, is_polled = self.tally, TRIES_PER_WAKE, behaviour is Behaviour.POLLED
        # An appointment is missed only if the host hears none of its tries.
        prior = 1 - _PRIOR_SUCCESS if is_polled else (1 - _PRIOR_SUCCESS**0.5) ** tries
        missed = (tally.misses + prior * _PRIOR_CONTACTS) / (tally.contacts + _PRIOR_CONTACTS)
        return 1 - missed if is_polled else float((1 - missed ** (1 / tries)) ** 2)

    def _usage(self, before: Visit, visit: Visit) -> Usage:
        """Where the time went between two contacts in which the node was heard."""
        hardware, slot_ms, behaviour = self._hardware, self._slot_ms, Behaviour(visit.kind)
        if looks := looks_in(visit.summary):
            behaviour = Behaviour.ADAPTIVE
        if not self.tally.is_timed:  # firmware 0.1 cannot wake on a pin
            hardware = replace(hardware, wakes_on_pins=False)
        slots = max(visit.slot - before.slot, 0)
        rate, success = 1 / max(slots, 1), self._success(behaviour)
        look_rate = rate * max(looks.number - 1, 0) if looks else 0
        usage = energy.usage_of(
            behaviour, hardware, slot_ms, rate, success, look_rate, before.idle_turns
        )
        if behaviour is Behaviour.BOOKED:
            usage = self._with_missed_wakes(usage, before, visit)
        usage = usage.times(max(slots, 1) * slot_ms / usage.total_ms)
        # A second report in a slot takes charge, but no time.
        return usage._replace(total_ms=slots * slot_ms or 1)

    def _as_timed(self, usage: Usage, visit: Visit) -> Usage:
        """The usage with the time that the node says it was awake, if it says so."""
        # The node's count wraps round within two hours, which a node that never sleeps outlasts.
        if visit.awake_ms is None or self._hardware.sleep == "never":
            return usage
        return usage._replace(awake_ms=visit.awake_ms)

    def _with_missed_wakes(self, usage: Usage, before: Visit, visit: Visit) -> Usage:
        """Adds the wakes before an appointment in which the node tried in vain."""
        tally, in_vain = self.tally, energy.outage_usage(self._hardware)
        # No misses are on record for the time in which the monitor was not running.
        wait_slots = 1 + (before.threshold or 0)
        booked_slots = wait_slots * (1 + WORST_CLOCK_PPM / 1e6)
        late_slots = visit.slot - before.slot - booked_slots if before.kind == "appointment" else 0
        wakes = max(self._misses, self._fallbacks_in(late_slots, wait_slots))
        if visit.awake_ms is not None:
            wakes = min(wakes, int(visit.awake_ms // in_vain.awake_ms))
            # One long wake, such as that of a tuning, is not what a poll costs.
            if not wakes and visit.awake_ms < 10 * usage.awake_ms:
                kept = 1 - 1 / _MEMORY_CONTACTS
                tally.timed_appointments = tally.timed_appointments * kept + 1
                tally.timed_awake_ms = tally.timed_awake_ms * kept + visit.awake_ms
        return usage.plus(in_vain.times(wakes))

    def _fallbacks_in(self, slots: float, wait_slots: int) -> int:
        """How many of an unanswered node's ever longer waits fit in so many slots."""
        most_misses = math.inf if self._hardware.sleep == "deep" else MISSES_OF_AN_OUTAGE
        wakes = 0
        while slots >= 0:
            wakes += 1
            slots -= fallback_slots(wait_slots, int(min(wakes, most_misses)), self._slot_ms)
        return max(wakes - 1, 0)

    def _note_timing(self, timed: Usage, modelled: Usage) -> None:
        """Learns by how much the wakes take longer than the model says."""
        ratio = min(timed.awake_ms / max(modelled.awake_ms, 1), _MOST_AWAKE_RATIO)
        weight = min(modelled.awake_ms / _TIMING_MEMORY_MS, 0.5)
        self.tally.awake_ratio += weight * (ratio - self.tally.awake_ratio)

    def _spend(self, used: Usage, usual: Usage, closed_share: float) -> None:
        """Takes `used` from the battery, and counts `usual` towards the recent current."""
        tally, span_ms = self.tally, used.total_ms
        used_mah, usual_mah = (
            mean_current_ma(self._hardware, usage, closed_share) * span_ms / HOUR_MS
            for usage in (used, usual)
        )
        tally.age_ms += span_ms
        tally.used_mah += used_mah + tally.loss_ma * span_ms / HOUR_MS
        kept = math.exp(-span_ms / _MEMORY_MS)
        tally.recent_ms = tally.recent_ms * kept + span_ms
        tally.recent_mah = tally.recent_mah * kept + usual_mah
        tally.recent_closed_ms = tally.recent_closed_ms * kept + closed_share * span_ms

    def _note_voltage(self, battery_mv: int | None) -> bool:
        """Watches the voltage for a new battery, by a median, so that one stray reading is none."""
        tally = self.tally
        # A node measures once an hour, and repeats that. Two readings within the hour are one.
        if battery_mv is None or tally.age_ms < tally.voltage_due_ms:
            return False
        tally.voltage_due_ms = tally.age_ms + HOUR_MS
        tally.voltages_mv = [*tally.voltages_mv, battery_mv][-_VOLTAGES_KEPT:]
        if len(tally.voltages_mv) < _VOLTAGES_KEPT:
            return False
        level_mv = median(tally.voltages_mv)
        tally.lowest_mv = min(tally.lowest_mv or level_mv, level_mv)
        if level_mv < tally.lowest_mv + _NEW_BATTERY_MV:
            return False
        tally.last_life_ms = tally.age_ms
        tally.start_battery()
        return True
