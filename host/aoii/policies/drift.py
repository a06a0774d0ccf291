"""The policy `drift`, a learner for a node whose values have tolerances.

Drift is how far the values have moved since the last reading, in tolerances: the largest of any
value. Seven rival forecasts say how much drift to expect at each age. Each can make the picture
wrong in two ways: by a jump, whose hazard grows in step with the drift, or by a trend, whose hazard
stays small until the drift nears 1. Online EM learns a weight for each of these causes, and for
noise, from which readings turn out wrong. The hazards give expected AoII, and that gives the wait.
"""

from bisect import bisect_left
from collections.abc import Sequence
from copy import copy
from math import ceil, exp, expm1, inf, isfinite, log1p, sqrt
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aoii.errors import UserError
from aoii.model.parameters import MAX_SLOTS, label
from aoii.policies.interface import Learner, Outlook, Reply
from aoii.policies.markov.forecast import AGES
from aoii.policies.pacing import Budget, Link
from aoii.policies.snapshots import (
    Floats,
    Stored,
    fitting,
    number,
    packed,
    slot_number,
    storable,
    unpacked,
)

Reading = tuple[float | None, ...]

# Each forecast, with the weights that its jumps and its trend have before any evidence.
_FORECASTS = (
    ("the last two readings", 0.02, 0.15),
    ("the last few readings", 0.03, 0.1),
    ("the last dozen readings", 0.02, 0.03),
    ("the long run", 0.02, 0.02),
    ("the time of day", 0.04, 0.05),
    ("the time of day and the latest readings", 0.04, 0.15),
    ("the time of week", 0.02, 0.03),
)
_NOISE_WEIGHT = 0.001
_PRIOR_WEIGHTS = np.array([*(each[way] for way in (1, 2) for each in _FORECASTS), _NOISE_WEIGHT])
_WEIGHTS_PRIOR_EXPOSURE = 20.0
_WEIGHTS_MEMORY_WRONGS = 200
# A trend's hazard grows with the fourth power of the drift, until this bends it into a line.
_TREND_BEND = 0.1

# No reading counts for more than these, so a spike, a wrapped counter or an outage does no harm.
_MOST_DRIFT = 3.0
_MOST_EXPECTED_DRIFT = 6.0
_MOST_HAZARD = 2.0

_PRIOR_SLOTS_PER_TOLERANCE = 10.0
_LONG_RUN_MEMORY_DRIFT = 500
# What each reading leaves of the earlier ones, for the last three of `_Source.recent`'s forecasts.
_RECENT_KEPT = np.array([0.0, exp(-1 / 2), exp(-1 / 12), exp(-1 / 3)])
_RECENT_PRIOR_DRIFT = np.array([1e-6, 1e-6, 1.0, 0.5])
_DAY_BINS, _DAY_MEMORY_DAYS, _DAY_PRIOR_DRIFT = 96, 14, 4.8
_WEEK_BINS, _WEEK_MEMORY_WEEKS, _WEEK_PRIOR_DRIFT = 28, 6, 3.0
_RETURNS_KEPT, _PRIOR_RETURNS, _PRIOR_WRONGS = 0.99, 0.3, 10.0

# Where polling seems not to pay, this share of the AoII is still spent on it.
_INSURANCE_SHARE = 0.1
_MOST_GROWTH = 2
_DEFAULT_MAX_SILENCE_SLOTS = 10_000
_LONGEST_BUDGET_CYCLES = 8
_LONGEST_RETRY_SLOTS = 256
_SNAPSHOT_FORMAT = 1
_AGES = np.array(AGES[1:], float)


class _Tally:
    """Fading sums of what was seen, and of the exposure in which it was seen."""

    def __init__(self, size: int) -> None:
        self.sums: Floats = np.zeros((2, size))

    def add(self, seen: Floats | float, exposure: Floats | float, kept: Floats | float) -> None:
        sums = self.sums * kept
        sums[0] += seen
        sums[1] += exposure
        self.sums = storable(sums)

    def ratios(self, prior_seen: Floats | float, prior_exposure: Floats | float) -> Floats:
        ratios: Floats = (self.sums[0] + prior_seen) / (self.sums[1] + prior_exposure)
        return ratios


class _Profile(_Tally):
    """A tally with a bin for each part of a day or a week."""

    def __init__(self, period_slots: float, most_bins: int) -> None:
        bins = min(most_bins, ceil(period_slots))
        super().__init__(bins)
        self._period_slots = period_slots
        self._edges = np.linspace(0, period_slots, bins + 1)
        self.bin_slots = period_slots / bins

    def summed(self, rates: Floats, slot: int, ages: Floats) -> Floats:
        """A rate for each bin, summed from `slot` to each of `ages` after it."""
        totals = np.concatenate([[0], rates.cumsum()]) * self.bin_slots
        start = slot % self._period_slots
        periods, ends = np.divmod(start + ages, self._period_slots)
        within = np.interp(ends, self._edges, totals) - np.interp(start, self._edges, totals)
        summed: Floats = np.maximum(periods * totals[-1] + within, 0)
        return summed

    def slots_in_bins(self, slot: int, gap_slots: int) -> Floats:
        start = slot % self._period_slots
        periods, end = divmod(start + gap_slots, self._period_slots)
        within = np.diff(np.minimum(self._edges, end) - np.minimum(self._edges, start))
        slots: Floats = np.maximum(periods * self.bin_slots + within, 0)
        return slots


class _Prospects(NamedTuple):
    """What to expect at each of `AGES`, if nothing is heard."""

    wrong: list[float]
    aoii: list[float]
    worth: list[float]
    """The most that a delivery is worth paying. It never falls."""


class _Source:
    """What has been learned of how the values drift, and the forecasts that follow from it."""

    def __init__(self, slots_per_day: float | None) -> None:
        day_slots = max(slots_per_day or 1, 1)
        self.long_run = _Tally(1)
        self.recent = _Tally(len(_RECENT_KEPT))
        self.day = _Profile(day_slots, _DAY_BINS)
        self.week = _Profile(7 * day_slots, _WEEK_BINS if day_slots > 1 else 1)
        self.causes = _Tally(len(_PRIOR_WEIGHTS))
        self.returns = _Tally(2)
        self._tallies = dict(vars(self))
        self._fit()

    def drifts(self, slot: int, ages: Floats) -> Floats:
        """The drift that each of `_FORECASTS` expects at each age of a reading made in `slot`."""
        by_day = self.day.summed(self._day_speeds, slot, ages)
        by_week = by_day * self.week.summed(self._week_factors, slot, ages) / ages
        by_recent = by_day * self._recent[-1]
        drifts: Floats = np.vstack(
            [self._recent[:-1, None] * ages, self.speed * ages, by_day, by_recent, by_week]
        )
        return drifts

    def hazards(self, drifts: Floats) -> Floats:
        """For each cause and age, -log of the chance that it has left the picture right."""
        cubes = drifts * drifts * drifts
        trends = drifts * cubes / (1 + _TREND_BEND * cubes)
        exposures: Floats = np.vstack([drifts, trends, np.ones(drifts.shape[1])])
        return self._weights[:, None] * exposures

    def prospects(self, slot: int, most_age: float) -> _Prospects:
        ages = _AGES[: bisect_left(AGES, most_age) + 1]
        chances = -np.expm1(-self.hazards(self.drifts(slot, ages)).sum(axis=0))
        table = _Prospects([0.0, *chances.tolist()], [0.0], [0.0])
        aoii = summed_aoii = 0.0
        for start, age, before, wrong in zip(
            AGES, AGES[1:], table.wrong, table.wrong[1:], strict=False
        ):
            slots = age - start
            # The longer a value has been away, the less likely it is to come back in the next slot.
            returning = self._returning / max(age, self._returning_slots)
            mean_wrong = before + (wrong - before) * (slots + 1) / (2 * slots)
            rise = (aoii + mean_wrong / expm1(-returning)) * expm1(-returning * slots)
            summed_aoii += slots * aoii + rise * (slots - 1) / 2
            aoii += rise
            staleness = max(age * aoii - summed_aoii, _INSURANCE_SHARE * age * aoii)
            table.aoii.append(aoii)
            table.worth.append(max(staleness, table.worth[-1]))
        return table

    def learn(self, slot: int, gap_slots: int, drift: float, came_back: bool | None) -> None:
        """Takes the drift over a gap that began in `slot`.

        If the gap before it ended wrong, `came_back` says whether the values have since returned.
        """
        drifts = self.drifts(slot, np.array([float(gap_slots)]))
        hazards = self.hazards(drifts)[:, 0]
        hazard, was_wrong = float(hazards.sum()), drift > 1
        chance_wrong = -expm1(-hazard)
        counted = hazards * min(1, _MOST_HAZARD / hazard)
        kept = exp(-(was_wrong + chance_wrong) / (2 * _WEIGHTS_MEMORY_WRONGS))
        self.causes.add(counted * was_wrong / chance_wrong, counted / self._weights, kept)
        if came_back is not None:
            self.returns.add(np.array([came_back, gap_slots], float), 1, _RETURNS_KEPT)

        share = min(1, _MOST_EXPECTED_DRIFT / (self.speed * gap_slots))
        slots = share * gap_slots
        day_slots = share * self.day.slots_in_bins(slot, gap_slots)
        expected = day_slots * self._day_speeds
        by_day = max(float(expected.sum()), 1e-30)
        # Drift is laid to the parts of the gap in which it was most to be expected.
        kept_by_day = np.exp(-day_slots / (self.day.bin_slots * _DAY_MEMORY_DAYS))
        self.day.add(drift * expected / by_day, day_slots, kept_by_day)
        week_slots = share * self.week.slots_in_bins(slot, gap_slots)
        kept_by_week = np.exp(-week_slots / (self.week.bin_slots * _WEEK_MEMORY_WEEKS))
        self.week.add(drift * week_slots / slots, by_day * week_slots / slots, kept_by_week)
        self.recent.add(drift, np.array([slots, slots, slots, by_day]), _RECENT_KEPT)
        kept = exp(-(drift + self.speed * slots) / (2 * _LONG_RUN_MEMORY_DRIFT))
        self.long_run.add(drift, slots, kept)
        self._fit()

    def snapshot(self) -> Stored:
        return {name: packed(tally.sums) for name, tally in self._tallies.items()}

    def restore(self, stored: Stored) -> None:
        for name, tally in self._tallies.items():
            tally.sums = unpacked(stored[name], tally.sums, most=1e20)
        self._fit()

    def _fit(self) -> None:
        self.speed = float(self.long_run.ratios(1, _PRIOR_SLOTS_PER_TOLERANCE)[0])
        """The drift per slot in the long run. Every other forecast starts out from it."""
        usual = np.array([self.speed, self.speed, self.speed, 1])
        self._recent = self.recent.ratios(_RECENT_PRIOR_DRIFT, _RECENT_PRIOR_DRIFT / usual)
        around = np.concatenate([self.day.sums[:, -1:], self.day.sums, self.day.sums[:, :1]], 1)
        drift, slots = self.day.sums + (around[:, :-2] + around[:, 2:]) / 2
        prior = _DAY_PRIOR_DRIFT / len(drift)
        self._day_speeds = (drift + prior) / (slots + prior / self.speed)
        self._week_factors = self.week.ratios(_WEEK_PRIOR_DRIFT, _WEEK_PRIOR_DRIFT)
        exposure = _WEIGHTS_PRIOR_EXPOSURE
        self._weights = self.causes.ratios(exposure * _PRIOR_WEIGHTS, exposure)
        (returns, slots), (wrongs, _) = self.returns.sums.tolist()
        self._returning = -log1p(-min((returns + _PRIOR_RETURNS) / (wrongs + _PRIOR_WRONGS), 0.99))
        self._returning_slots = slots / max(wrongs, 1)


class Drift(Learner):
    """Waits until the AoII that the drift of the values is expected to cause is worth a poll."""

    has_model = keeps_budget = True

    def __init__(
        self,
        tolerances: Sequence[float | None] | None = None,
        poll_cost: float | None = None,
        success: float | None = None,
        slots_per_day: float | None = None,
        polls_per_day: float | None = None,
        max_silence: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        """`tolerances` has one for each value: 0 for a state, and None if it never counts.

        `tolerance` is short for a single one, and `polls_per_day` overrides `poll_cost`.
        """
        if polls_per_day is None and poll_cost is None:
            raise UserError(
                f"Policy 'drift' needs {label('poll_cost')} or {label('polls_per_day')}."
            )
        self._tolerances = _checked_tolerances(tolerances, tolerance)
        self._slots_per_day = slots_per_day
        self._given_poll_cost = poll_cost or 0.0
        self._max_silence = max_silence
        self._default_max_silence = max(_DEFAULT_MAX_SILENCE_SLOTS, ceil(slots_per_day or 0))
        self._link = Link(success)
        self._due_slot = 0
        self._budget: Budget | None = None
        if polls_per_day is not None:
            self.set_budget(polls_per_day)
        self._source = _Source(slots_per_day)
        self._held_slot: int | None = None
        self._held: Reading = (None,) * len(self._tolerances)
        """The last good reading of each value."""
        self._left: Reading | None = None
        """The reading before `_held`, if the values had left their tolerances in between."""
        self._failing_since: int | None = None
        self._prospects: _Prospects | None = None

    @property
    def poll_cost(self) -> float:
        """As given, or as the budget now sets it."""
        return self._given_poll_cost if self._budget is None else self._budget.poll_cost

    @property
    def success(self) -> float:
        """The chance that a poll is answered, as learned so far."""
        return self._link.success

    def next_poll(self, slot: int) -> int:
        return max(slot, self._due_slot)

    def observe(self, slot: int, reply: Reply | None) -> None:
        reading = None if reply is None else self._checked_reading(reply.state)
        promised = self.least_threshold(slot)
        if self._budget is not None:
            self._budget.spend(slot, answered=reply is not None)
        if reading is None:
            self._due_slot = slot + 1 + min(self._link.missed(slot), self._longest_retry_wait())
            return
        self._link.answered()
        self.delivered_in = slot
        self._due_slot = slot + 1 + max(self._wait_after(slot, reading), promised)

    def least_threshold(self, slot: int) -> int:
        """This is the best wait for values that leave their tolerances at once and for good."""
        tries = 1 / self.success
        return min(max(int(sqrt(2 * self.poll_cost * tries) - tries), 0), self._longest_wait())

    def outlook(self, slot: int) -> Outlook:
        """Before the first reading there is no picture, so it cannot be right."""
        if self._held_slot is None:
            return Outlook(0.0, 0.0)
        prospects, age = self._all_prospects(self._held_slot), slot - self._held_slot
        return Outlook(1 - _at_age(prospects.wrong, age), _at_age(prospects.aoii, age))

    def index(self, slot: int) -> float:
        """Infinite before the first reply, which is worth any price."""
        if self._held_slot is None and self._failing_since is None:
            return inf
        # A node whose sensors have failed must not take every turn from the others.
        cycle_slots = slot - self.delivered_in - 1 + 1 / self.success
        held_slot = self.delivered_in if self._held_slot is None else self._held_slot
        return self.success * _at_age(self._all_prospects(held_slot).worth, cycle_slots)

    def explain(self, slot: int) -> str:
        if self._link.misses:
            return "The last poll went unanswered, so it tries again."
        if self._failing_since is not None:
            return "No sensor that counts gave a value, so it tries again, ever less often."
        if self._held_slot is None:
            return "It has had no reading yet."
        if all(tolerance is None for tolerance in self._tolerances):
            return "No value has a tolerance, so the picture is never wrong."
        ages = np.array([float(self._due_slot - self._held_slot)])
        hazards = self._source.hazards(self._source.drifts(self._held_slot, ages))[:, 0]
        basis, *_ = _FORECASTS[hazards[:-1].reshape(2, -1).sum(axis=0).argmax()]
        return (
            f"Going mostly by {basis}, the chance that a value is out of tolerance by the next "
            f"poll is {-expm1(-hazards.sum()):.0%}."
        )

    def set_budget(self, polls_per_day: float) -> None:
        if self._slots_per_day is None:
            raise UserError("Policy 'drift' needs slots_per_day to keep to polls_per_day.")
        if self._budget is None:
            self._budget = Budget(polls_per_day, self._slots_per_day)
        self._budget.change(polls_per_day)

    def restart_budget(self) -> None:
        if self._budget is not None:
            self._budget.restart()

    def snapshot(self) -> Stored:
        return self._heading() | {
            "due_slot": self._due_slot,
            "link": self._link.snapshot(),
            "budget": self._budget and self._budget.snapshot(),
            "source": self._source.snapshot(),
            "delivered_in": self.delivered_in,
            "held_slot": self._held_slot,
            "held": list(self._held),
            "left": self._left and list(self._left),
            "failing_since": self._failing_since,
        }

    def restore(self, snapshot: Any) -> None:
        """Raises ValueError, and changes nothing, if the snapshot does not fit."""
        with fitting(snapshot, self._heading(), "drift policy"):
            restored = copy(self)
            restored._restore(snapshot)
        vars(self).update(vars(restored))

    def _heading(self) -> Stored:
        return {
            "format": _SNAPSHOT_FORMAT,
            "tolerances": list(self._tolerances),
            "slots_per_day": self._slots_per_day,
        }

    def _restore(self, stored: Stored) -> None:
        self._link, self._budget = copy(self._link), copy(self._budget)
        self._link.restore(stored["link"])
        if self._budget is not None and stored["budget"] is not None:
            self._budget.restore(stored["budget"])
        self._due_slot = slot_number(stored["due_slot"])
        self._source, self._prospects = _Source(self._slots_per_day), None
        self._source.restore(stored["source"])
        self.delivered_in = slot_number(stored["delivered_in"])
        self._held_slot, self._failing_since = (
            None if stored[name] is None else slot_number(stored[name])
            for name in ("held_slot", "failing_since")
        )
        self._held = self._stored_reading(stored["held"])
        self._left = None if stored["left"] is None else self._stored_reading(stored["left"])

    def _stored_reading(self, stored: list[Any]) -> Reading:
        pairs = zip(stored, self._tolerances, strict=True)
        return tuple(None if value is None else number(value, -inf, inf) for value, _ in pairs)

    def _checked_reading(self, state: object) -> Reading:
        """The values that count, with None for all others and for those that are not finite."""
        values = state if isinstance(state, tuple | list | np.ndarray) else (state,)
        if len(values) != len(self._tolerances) or not all(
            value is None or isinstance(value, Real | np.bool_) for value in values
        ):
            raise UserError(
                f"A reply to policy 'drift' needs a number or None for each of its "
                f"{len(self._tolerances)} tolerances, not {state!r}."
            )
        return tuple(
            None if value is None or tolerance is None or not isfinite(value) else float(value)
            for value, tolerance in zip(values, self._tolerances, strict=True)
        )

    def _drift(self, before: Reading, after: Reading) -> float:
        """A change of state counts as much as the largest jump of a number."""
        drift = 0.0
        for old, new, tolerance in zip(before, after, self._tolerances, strict=True):
            if old is not None and new is not None and new != old:
                drift = max(drift, abs(new - old) / tolerance if tolerance else inf)
        # Rounded, so that a step of exactly the tolerance is within it, as it is in the scores.
        return round(min(drift, _MOST_DRIFT), 9)

    def _wait_after(self, slot: int, reading: Reading) -> int:
        """Learns from a reading, and returns how many slots to leave free after it."""
        counts = any(tolerance is not None for tolerance in self._tolerances)
        if counts and all(value is None for value in reading):
            if self._failing_since is None:
                self._failing_since = slot
            return min((slot - self._failing_since) // 2, self._longest_retry_wait())
        gap_slots = 0 if self._held_slot is None else slot - self._held_slot
        if self._held_slot is not None and gap_slots > 0:
            drift = self._drift(self._held, reading)
            came_back = None if self._left is None else self._drift(self._left, reading) <= 1
            self._source.learn(self._held_slot, gap_slots, drift, came_back)
            self._left = self._held if drift > 1 else None
        pairs = zip(self._held, reading, strict=True)
        self._held = tuple(old if new is None else new for old, new in pairs)
        self._held_slot, self._failing_since, self._prospects = slot, None, None

        tries = 1 / self.success
        delivery_cost = self.poll_cost * tries
        most_slots = max(_MOST_GROWTH * (gap_slots + 1), sqrt(2 * delivery_cost))
        worth = self._source.prospects(slot, most_slots).worth
        cycle_slots = min(float(np.interp(delivery_cost, worth, AGES[: len(worth)])), most_slots)
        return min(max(ceil(cycle_slots - tries), 0), self._longest_wait())

    def _all_prospects(self, held_slot: int) -> _Prospects:
        if self._prospects is None:
            self._prospects = self._source.prospects(held_slot, MAX_SLOTS)
        return self._prospects

    def _longest_wait(self) -> int:
        if self._budget is None:
            return (self._max_silence or self._default_max_silence) - 1
        cycle_slots = 1 / (self._budget.polls_per_slot * self._link.success)
        return min(ceil(_LONGEST_BUDGET_CYCLES * cycle_slots), self._max_silence or MAX_SLOTS) - 1

    def _longest_retry_wait(self) -> int:
        affordable = 0 if self._budget is None else ceil(1 / self._budget.polls_per_slot)
        return min(max(_LONGEST_RETRY_SLOTS, affordable) - 1, self._longest_wait())


def _checked_tolerances(tolerances: object, tolerance: object) -> Reading:
    if (tolerances is None) == (tolerance is None):
        raise UserError("Policy 'drift' needs either tolerance, or tolerances for several values.")
    given = (tolerance,) if tolerances is None else tolerances
    if not (isinstance(given, tuple | list) and given) or not all(
        each is None or (isinstance(each, Real) and 0 <= float(each) < inf) for each in given
    ):
        raise UserError(
            "Policy 'drift' needs a tolerance for each value: a number, 0 for a state, or None if "
            f"it never counts. It cannot use {given!r}."
        )
    return tuple(None if each is None else float(each) for each in given)


def _at_age(column: list[float], age: float) -> float:
    """Reads a column of `_Prospects`, along a straight line between two of its ages."""
    age = min(max(age, 0), MAX_SLOTS)
    step = bisect_left(AGES, age, 1)
    start, before = AGES[step - 1], column[step - 1]
    return before + (column[step] - before) * (age - start) / (AGES[step] - start)
