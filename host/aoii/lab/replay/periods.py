"""Fixed periods over a recording: the policy `fixed`, fast enough to try hundreds of them."""

from collections.abc import Sequence

import numpy as np

from aoii.lab.replay.outcome import Outcome, mean_outcome, score
from aoii.lab.replay.world import RecordedWorld

_EVERY_PERIOD_UP_TO = 100
_PERIOD_GROWTH = 1.03


def sweep_periods(worlds: Sequence[RecordedWorld]) -> dict[int, Outcome]:
    """The mean outcome of each period. The last is longer than the recording, so it never polls."""
    slots = len(worlds[0].states)
    periods = [1]
    while (period := periods[-1]) <= slots:
        longer = period + 1 if period < _EVERY_PERIOD_UP_TO else round(period * _PERIOD_GROWTH)
        periods.append(min(longer, slots + 1))
    runs = [replay_periods(periods, world) for world in worlds]
    return dict(zip(periods, map(mean_outcome, zip(*runs, strict=True)), strict=True))


def replay_periods(periods: Sequence[int], world: RecordedWorld) -> list[Outcome]:
    """A fixed period has no use for probes, so its node samples once for each poll it hears."""
    slots = len(world.states)
    answered_slots = np.append(np.flatnonzero(~(world.downlink_lost | world.uplink_lost)), slots)
    next_answered = np.repeat(answered_slots, np.diff(answered_slots, prepend=-1)).data
    heard_before = np.concatenate([[0], np.cumsum(~world.downlink_lost)])

    outcomes = []
    for period in periods:
        last_tries = []
        due = period - 1
        while due < slots:
            last_tries.append(slot := next_answered[due])
            due = slot + period
        ends = np.array(last_tries, np.int64)
        starts = np.concatenate([[-1], ends])[:-1] + period
        stops = np.minimum(ends + 1, slots)
        polls = int((stops - starts).sum())
        samples = int((heard_before[stops] - heard_before[starts]).sum())
        outcomes.append(score(world.states, ends[ends < slots], polls, samples))
    return outcomes
