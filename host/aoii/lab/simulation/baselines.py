"""The rivals that learn nothing: fixed periods, the timer node, and report on change.

A period at one phase is mostly luck on a short recording, so periods are averaged over every phase
and over the link's losses. That needs no runs. A delivery makes the picture right, so the AoII
until the next one depends only on where it fell and how long the gap is. Averaged over the phase,
a delivery is as likely in one slot as in any other. So one curve of the recording, the AoII at
each age after a delivery, and the chances of each gap give the expected AoII of any period.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from math import inf, log, sqrt
from operator import ne
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoii.lab.simulation.loop import Transmission, appointment_success
from aoii.lab.simulation.outcome import Outcome, SamplePath, score
from aoii.lab.simulation.worlds import RecordedWorld
from aoii.model.candidates import Floats
from aoii.model.scoring import aoii_by_slot, differs, is_wrong
from aoii_protocol.timing import fallback_slots

_EVERY_PERIOD_UP_TO = 100
_PERIOD_GROWTH = 1.03
# Ages are worked out in rungs, each this many times as long as the last.
_RUNG_GROWTH = 4
# A rung follows deliveries in so many slots that it looks at this many pairs of slots, or at this
# many phases of its longest period if that is more.
_PAIRS_PER_RUNG = 2_000_000
_LEAST_PHASES = 8
_PAIRS_AT_ONCE = 1 << 16
_NEGLIGIBLE_CHANCE = 1e-12


class PeriodSweep:
    """The expected outcome of any period in a world, averaged over its phase and the losses."""

    def __init__(self, world: RecordedWorld) -> None:
        self._world = world
        self._failures = cache(self._count_failures)
        # By gap: the AoII and the wrong slots that the deliveries in all slots would lead to, plus
        # those before the first delivery, for each slot of the gap that it may fall in.
        before_first = _summed(_after_deliveries(world, np.array([0]), world.slots))
        self._by_gap = _summed(_age_curves(world) + before_first[:, :-1]) / world.slots
        self._never = before_first[:, -1] / world.slots

    def periods(self) -> list[int]:
        """Those worth trying. The last is longer than the recording, which means never."""
        periods = [1]
        while (period := periods[-1]) <= self._world.slots:
            longer = period + 1 if period < _EVERY_PERIOD_UP_TO else round(period * _PERIOD_GROWTH)
            periods.append(min(longer, self._world.slots + 1))
        return periods

    def fixed(self, period: int) -> Outcome:
        """The host polls `period` slots after each delivery, and then in every slot until answered.

        The node takes no probes, so it samples once for each poll that it hears.
        """
        success = self._world.success
        aoii, wrong, polls = self._expected(period, 1, success)
        return Outcome(aoii, wrong, polls, polls * sqrt(success))

    def appointments(self, period: int, slot_ms: int) -> Outcome:
        """The node keeps an appointment `period` slots after each delivery.

        After a miss it always falls back on the first of its waits, and lost answers are ignored.
        """
        success = appointment_success(self._world.success)
        aoii, wrong, wakes = self._expected(period, fallback_slots(period, 1, slot_ms), success)
        return Outcome(aoii, wrong, wakes, wakes)

    def timer(self, period: int) -> Outcome:
        """The node wakes every `period` slots, samples, and sends once with no acknowledgement."""
        aoii, wrong, wakes = self._expected(period, period, sqrt(self._world.success))
        return Outcome(aoii, wrong, wakes, wakes)

    def _expected(self, period: int, retry_slots: int, success: float) -> Sequence[float]:
        """AoII, share wrong and tries a slot, if a failed try is repeated `retry_slots` later."""
        slots = self._world.slots
        if period > slots:
            return [*self._never.tolist(), 0.0]
        if self._world.link_trace is None:
            failures, chances = _geometric(success, slots // retry_slots + 1)
        else:
            delivered, failures_from = self._failures(retry_slots, success)
            counts = np.bincount(failures_from.take(delivered + period, mode="wrap"))
            failures, chances = np.arange(len(counts), dtype=float), counts / len(delivered)
        gaps = period + retry_slots * failures
        totals = self._by_gap[:, np.minimum(gaps, slots).astype(int)] @ chances
        totals += self._never * (np.maximum(gaps - slots, 0) @ chances)
        return list((np.append(totals, 1 + failures @ chances) / (gaps @ chances)).tolist())

    def _count_failures(self, step: int, success: float) -> tuple[NDArray[Any], NDArray[Any]]:
        """On the traced link: the slots that deliver, and the failed tries from each slot on."""
        assert self._world.link_trace is not None
        arrives = self._world.link_trace.copy()
        # Random losses on top of the trace are drawn once. One delivery is spared to end the gaps.
        spared = arrives.argmax()
        arrives &= np.random.default_rng(0).random(len(arrives)) < success
        arrives[spared] = True
        # Each round doubles the number of tries that have been looked at.
        failures = (~arrives).astype(np.int64)
        for span in 1 << np.arange(len(arrives).bit_length()):
            if not len(open_ := np.flatnonzero(failures == span)):
                break
            failures[open_] += failures[(open_ + span * step) % len(arrives)]
        return np.flatnonzero(arrives), failures


def _geometric(success: float, most: int) -> tuple[Floats, Floats]:
    """Numbers of failed tries and their chances. The last stands for the tail, at its mean."""
    count = 0 if success == 1 else min(int(log(_NEGLIGIBLE_CHANCE) / log(1 - success)) + 1, most)
    failures = np.arange(count + 1, dtype=float)
    chances = (1 - success) ** failures
    chances[:-1] *= success
    failures[-1] += (1 - success) / success
    return failures, chances


def _age_curves(world: RecordedWorld) -> Floats:
    """AoII and wrong slots at each age, summed over deliveries in every slot of the recording.

    Short ages are exact. Long ones come from evenly spread deliveries, each moved a little at
    random so that they do not keep step with a periodic source.
    """
    slots = world.slots
    pairs = max(_PAIRS_PER_RUNG, _LEAST_PHASES * slots)
    curves = np.zeros((2, slots))
    done, ages = 0, pairs // slots
    while done < slots:
        ages = min(ages, slots)
        count = min(pairs // ages, slots)
        edges = np.arange(count + 1) * slots // count
        starts = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        curves[:, done:ages] = _after_deliveries(world, starts, ages)[:, done:] * slots / count
        done, ages = ages, ages * _RUNG_GROWTH
    return curves


def _after_deliveries(world: RecordedWorld, starts: NDArray[Any], ages: int) -> Floats:
    """AoII and wrong slots at each age below `ages`, summed over deliveries in `starts`."""
    totals = np.zeros((2, ages))
    rows = max(_PAIRS_AT_ONCE // ages, 1)
    for first in range(0, len(starts), rows):
        later = starts[first : first + rows, None] + np.arange(ages)
        truth = world.truth.take(later, axis=0, mode="clip")
        wrong = is_wrong(truth, truth[:, :1], world.tolerances) & (later < world.slots)
        # Each row starts right, so the rows can be scored end to end.
        totals += aoii_by_slot(wrong.ravel()).reshape(-1, ages).sum(0), wrong.sum(0)
    return totals


def _summed(rows: Floats) -> Floats:
    """Column n is the sum of the first n columns."""
    return np.pad(rows.cumsum(axis=1), ((0, 0), (1, 0)))


def report_on_change(world: RecordedWorld, heartbeat_slots: float = inf) -> SamplePath:
    """The node senses in every slot, and reports a change in each until one is acknowledged.

    It cannot tell a lost report from a lost acknowledgement. So it goes on even if the source
    returns to what was last acknowledged, since the monitor may hold the other. It also reports
    when it has been silent for `heartbeat_slots`.
    """
    tolerances = world.tolerances
    has_changed: Callable[[Any, Any], bool] = (
        ne if tolerances is None else lambda now, then: differs(now, then, tolerances)
    )

    def reports() -> Iterator[Transmission]:
        held, due_slot = world.state_at(0), heartbeat_slots
        for slot, state in enumerate(map(world.state_at, range(world.slots))):
            if slot >= due_slot or has_changed(state, held):
                heard = not world.reply_lost(slot)
                acknowledged = heard and not world.poll_lost(slot)
                held, due_slot = state, slot + (heartbeat_slots if acknowledged else 0)
                yield Transmission(slot, "report", state if heard else None, acknowledged)

    return score(world, reports(), np.ones(world.slots, bool))
