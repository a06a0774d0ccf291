"""Boils one series down to a fixed number of points, however long it is."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from aoii.core.battery import Tally
from aoii.durations import DAY_MS
from aoii.store.history import History, Series
from aoii_protocol.frames import Ack, Poll
from aoii_protocol.packets import packet_bytes

Floats = NDArray[np.float64]

_COLUMNS = """slot, unix_ms, answered, state, rssi_dbm, battery_mv, expected_aoii, threshold,
    summary NOT NULL"""


@dataclass(frozen=True)
class Digest:
    """Each curve has a value for each of some equal stretches of time, or NaN where it has none."""

    series: Series
    start_unix_ms: float
    end_unix_ms: float
    polls: int
    replies: int
    reports: int
    sensor_faults: int
    last_state: int | None
    last_heard_unix_ms: float | None
    misses: int
    """Polls since then."""
    airtime_s_per_day: float
    battery: Tally
    shares: Floats
    """For each state, the share of each stretch for which the monitor held it."""
    expected_aoii_ms: Floats
    waits_ms: dict[int, Floats]
    """For each state heard, the threshold chosen then."""
    patience_ms: dict[int, Floats]
    delivery_ratio: Floats
    rssi_dbm: Floats
    battery_v: Floats
    transmissions_per_day: Floats


def digest(history: History, series: Series, points: int) -> Digest:
    rows = history.contacts(series, _COLUMNS)
    chunks = iter(lambda: list(islice(rows, 50_000)), [])
    table = np.concatenate([np.array(chunk, dtype=float) for chunk in chunks])
    slot, unix_ms, answered, state, rssi_dbm, battery_mv, aoii, threshold, reported = table.T
    slot_ms = series.slot_ms
    span_slots = slot[-1] + 1 - slot[0]
    fine_edges = _edges(slot[0], span_slots, points)
    # With too few contacts in a stretch, every curve would be noise.
    edges = _edges(slot[0], span_slots, min(points, max(len(slot) // 4, 12)))
    points = len(edges) - 1
    stretch = np.digitize(slot, edges) - 1
    is_report, is_reading = reported == 1, ~np.isnan(state)

    def mean(values: Floats, among: NDArray[np.bool_] | bool = True) -> Floats:
        known = ~np.isnan(values) & among
        counts = np.bincount(stretch[known], minlength=points)
        sums = np.bincount(stretch[known], values[known], minlength=points)
        means: Floats = np.divide(sums, counts, out=np.full(points, np.nan), where=counts > 0)
        return means

    def by_state(values: Floats, among: NDArray[np.bool_]) -> dict[int, Floats]:
        heard = np.unique(state[among & is_reading & ~np.isnan(values)])
        return {int(each): mean(values, among & (state == each)) for each in heard}

    polls, replies = int((~is_report).sum()), int(answered[~is_report].sum())
    reports = len(slot) - polls
    airtime_ms = series.hardware.airtime_ms
    total_airtime_ms = polls * airtime_ms(packet_bytes(Poll)) + reports * airtime_ms(
        packet_bytes(Ack)
    )
    heard = np.flatnonzero(answered)
    return Digest(
        series=series,
        start_unix_ms=unix_ms[-1] - (span_slots - 1) * slot_ms,
        end_unix_ms=unix_ms[-1] + slot_ms,
        polls=polls,
        replies=replies,
        reports=reports,
        sensor_faults=int(answered.sum() - is_reading.sum()),
        last_state=int(state[is_reading][-1]) if is_reading.any() else None,
        last_heard_unix_ms=unix_ms[heard[-1]] if heard.size else None,
        misses=len(slot) - 1 - int(heard.max(initial=-1)),
        airtime_s_per_day=total_airtime_ms / 1000 * DAY_MS / (span_slots * slot_ms),
        battery=history.tally(series),
        shares=_shares(slot[is_reading], state[is_reading], fine_edges, len(series.state_names)),
        expected_aoii_ms=mean(aoii * slot_ms),
        waits_ms=by_state((threshold + 1) * slot_ms, ~is_report),
        patience_ms=by_state(threshold * slot_ms, is_report),
        delivery_ratio=mean(answered, ~is_report),
        rssi_dbm=mean(rssi_dbm),
        battery_v=mean(battery_mv / 1000),
        transmissions_per_day=np.bincount(stretch) * DAY_MS / (np.diff(edges) * slot_ms),
    )


def _edges(first_slot: float, span_slots: float, most_stretches: int) -> Floats:
    stretches = int(min(most_stretches, span_slots))
    return first_slot + np.round(np.linspace(0, span_slots, stretches + 1))


def _shares(slots: Floats, states: Floats, edges: Floats, state_count: int) -> Floats:
    shares = np.zeros((state_count, len(edges) - 1))
    bounds = np.append(slots, edges[-1])
    for state in np.unique(states):
        held_so_far = np.append(0, np.cumsum(np.diff(bounds) * (states == state)))
        shares[int(state)] = np.diff(np.interp(edges, bounds, held_so_far)) / np.diff(edges)
    return shares
