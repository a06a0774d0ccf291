"""Reduces a series, or a span of it, to curves with a bounded number of points."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoii.config.values import ValueSpec
from aoii.core.readings import FAILED
from aoii.durations import DAY_MS
from aoii.store.history import History, Series
from aoii_protocol.frames import Ack, Appointment, Poll
from aoii_protocol.packets import packet_bytes

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

# A value with more states than this is drawn as a number is, and not with a lane for each.
MOST_LANES = 12
# A pause that takes less of a chart's width does not break its lines of means.
LEAST_SEEN_SHARE = 0.01
_COLUMNS = """slot, unix_ms, answered, rssi_dbm, battery_mv, expected_aoii, threshold,
    summary NOT NULL OR backlog, appointment, state, reading"""
# Converting one chunk holds the interpreter for about a millisecond, which a radio loop can spare.
_CHUNK_ROWS = 500
_FAULT = re.compile(r'"[^"]*"')
_CONTACTS_PER_MEAN = 8


class Steps(NamedTuple):
    """A quantity that holds between each two of `edges`: its least, mean and most there, or NaN."""

    edges: Floats
    low: Floats
    mean: Floats
    high: Floats


class Points(NamedTuple):
    slots: Floats
    values: Floats


class Course(NamedTuple):
    """How one value went. A state also has the share of each step that it spent in each state."""

    steps: Steps
    shares: Floats | None

    @property
    def is_known(self) -> bool:
        return not np.isnan(self.steps.mean).all()


@dataclass(frozen=True)
class Digest:
    """Positions in time are in slots, with a fraction for the part of a slot that has passed."""

    series: Series
    slots: range
    origin_unix_ms: float
    """When slot 0 began."""
    clock: Points
    """The Unix time in ms that was stored with each contact."""
    pauses: list[range]
    """The slots in which no monitor listened. They count in no share and no rate."""
    sampling_slots: int
    """If this is more than 1, only one slot's contacts in that many slots were looked at."""
    polls: int
    """Appointments count as polls."""
    replies: int
    reports: int
    faults: Counter[tuple[str, str]]
    """How often each value failed for each reason."""
    last_values: list[float | None]
    last_heard_unix_ms: float | None
    misses: int
    """Polls since then."""
    airtime_s_per_day: float
    held: list[Course]
    heard_slots: Floats
    missed_slots: Floats
    expected_aoii_ms: Points
    waits_ms: dict[int | None, Points]
    """The threshold chosen after each followed state, or under None if no state is followed."""
    patience_ms: dict[int | None, Points]
    delivery_ratio: Points
    rssi_dbm: Points
    battery_v: Points
    contacts_per_day: Points

    @property
    def span_ms(self) -> int:
        return len(self.slots) * self.series.slot_ms

    def unix_ms(self, slot: float) -> float:
        """The time by the contact before, so that it is the export's even after a clock's jump."""
        moments, times = self.clock
        if not len(moments):
            return self.origin_unix_ms + slot * self.series.slot_ms
        index = max(int(np.searchsorted(moments, slot, "right")) - 1, 0)
        return round(float(times[index] + (slot - moments[index]) * self.series.slot_ms))


def digest(
    history: History,
    series: Series,
    points: int,
    slots: range | None = None,
    most_contacts: int | None = None,
) -> Digest:
    """The digest of these slots, or of all. Past `most_contacts` it is made from a sample."""
    first_slot, last_slot, last_unix_ms = history.extent(series)
    slots = slots or range(first_slot, last_slot + 1)
    slot_ms, sampling_slots = series.slot_ms, 1
    busy = range(max(slots.start, first_slot), min(slots.stop, last_slot + 1))
    count = history.count(series, busy)
    if most_contacts and count > most_contacts:
        sampling_slots = -(-len(busy) // most_contacts)
    # The picture at the start is that of the last reading before it.
    before = history.last_heard_before(series, _COLUMNS, slots.start)
    rows = chain(before, history.contacts(series, _COLUMNS, busy[::sampling_slots]))
    table, values, faults = _read(rows, series)
    faults -= _read(before, series)[2]
    last = table[:2, -1] if table.size else (last_slot, last_unix_ms)
    origin_unix_ms = _origin_unix_ms(history, series, *last)
    moments = _moments(table[0], (table[1] - origin_unix_ms) / slot_ms)
    fine_edges, pauses, is_read = edges_of(slots, points), history.pauses(series), table[2] == 1
    breaks = history.breaks(series)
    held = [
        course(moments[is_read], column[is_read], len(spec.states), fine_edges, slots.stop, breaks)
        for spec, column in zip(series.values, values, strict=True)
    ]
    last_values = [next(iter(each[~np.isnan(each)][-1:].tolist()), None) for each in values]

    slot = moments[len(before) :]
    unix_ms, answered, rssi_dbm, battery_mv, aoii, threshold, *kinds = table[1:, len(before) :]
    is_heard, is_report, is_booked = answered == 1, kinds[0] == 1, kinds[1] == 1
    # With too few contacts behind each mean, every curve would be noise.
    since_first = range(busy.start, slots.stop) or slots
    edges = edges_of(since_first, min(points // 2 + 1, max(len(slot) // _CONTACTS_PER_MEAN, 1)))
    edges = _around(edges, pauses)

    def means(column: Floats, among: Flags | bool = True) -> Points:
        known = ~np.isnan(column) & among
        if known.sum() <= min(points // 2, 60):
            return Points(slot[known], column[known])
        return _means(slot[known], column[known], edges)

    def by_state(column: Floats, among: Flags) -> dict[int | None, Points]:
        if series.followed is None:
            return {None: means(column, among)}
        state = values[series.followed, len(before) :]
        heard = np.unique(state[among & ~np.isnan(state + column)])
        return {int(each): means(column, among & (state == each)) for each in heard}

    polls, reports = int((~is_report).sum()), int(is_report.sum())
    sent = {Poll: polls - is_booked.sum(), Appointment: (is_booked & is_heard).sum(), Ack: reports}
    airtime_ms = sum(n * series.hardware.airtime_ms(packet_bytes(kind)) for kind, n in sent.items())
    counts = np.histogram(slot, edges)[0]
    if sampling_slots > 1:
        spans = map(range, edges[:-1].astype(int), edges[1:].astype(int))
        counts = np.array([history.count(series, span) for span in spans])
    heard = np.flatnonzero(is_heard)
    watched_days = _watched_slots(edges, pauses) * slot_ms / DAY_MS
    is_watched = watched_days > 0
    all_days = max(_watched_slots(fine_edges, pauses).sum(), 1) * slot_ms / DAY_MS
    middles = (edges[:-1] + edges[1:]) / 2
    return Digest(
        series=series,
        slots=slots,
        origin_unix_ms=origin_unix_ms,
        clock=Points(moments, table[1]),
        pauses=pauses,
        sampling_slots=sampling_slots,
        polls=polls,
        replies=int((is_heard & ~is_report).sum()),
        reports=reports,
        faults=faults,
        last_values=last_values,
        last_heard_unix_ms=unix_ms[heard[-1]] if heard.size else None,
        misses=len(slot) - 1 - int(heard.max(initial=-1)),
        airtime_s_per_day=float(airtime_ms / 1000 / all_days),
        held=held,
        heard_slots=_thinned(slot[is_heard], fine_edges),
        missed_slots=_thinned(slot[~is_heard], fine_edges),
        expected_aoii_ms=means(aoii * slot_ms),
        waits_ms=by_state((threshold + 1) * slot_ms, is_heard & ~is_report),
        patience_ms=by_state(threshold * slot_ms, is_report),
        delivery_ratio=_means(slot[~is_report], answered[~is_report], edges),
        rssi_dbm=means(rssi_dbm),
        battery_v=means(battery_mv / 1000),
        contacts_per_day=Points(middles[is_watched], counts[is_watched] / watched_days[is_watched]),
    )


def calibrated(held: Course, spec: ValueSpec) -> Course:
    """The course of a raw number, in the user's unit."""
    if not (spec.calibration or spec.clamp):
        return held
    edges, *raw = held.steps
    one, mean, other = (
        np.array([x if np.isnan(x) else spec.calibrated(x) for x in each]) for each in raw
    )
    return Course(Steps(edges, np.minimum(one, other), mean, np.maximum(one, other)), None)


def edges_of(slots: range, most_steps: int) -> Floats:
    """Whole slots that cut the range into steps of nearly equal length."""
    return np.round(np.linspace(slots.start, slots.stop, min(most_steps, len(slots)) + 1))


def course(
    moments: Floats,
    values: Floats,
    states: int,
    edges: Floats,
    end: float,
    breaks: Sequence[int] = (),
) -> Course:
    """The course of a value that holds from each moment to the next, and the last until `end`.

    It is not known from a NaN, or from a slot among the `breaks`, until the next value.
    It is exact if it has no more steps than `edges` has, and is otherwise summed up between those.
    """
    # A run that is killed may have a last contact in the first slot of the pause.
    starts = np.array([slot for slot in breaks if slot + 1 < end], float)
    places = np.searchsorted(moments, starts + 1)
    moments = np.maximum.accumulate(np.insert(moments, places, starts))
    values = np.insert(values, places, np.nan)
    first = max(int(np.searchsorted(moments, edges[0], "right")) - 1, 0)
    moments, values = np.maximum(moments[first:], edges[0]), values[first:]
    before = np.append(np.nan, values)[:-1]
    is_new = (values != before) & ~(np.isnan(values) & np.isnan(before))
    bounds, values = np.append(moments[is_new], end), values[is_new]
    lanes = range(states if states <= MOST_LANES else 0)
    if len(values) < len(edges):
        shares = np.array([values == state for state in lanes], float) if lanes else None
        return Course(Steps(bounds, values, values, values), shares)

    edges = np.unique(np.clip(edges, bounds[0], end))

    def total(of: Floats | Flags) -> Floats:
        so_far = np.append(0, np.cumsum(np.diff(bounds) * of))
        return np.asarray(np.diff(np.interp(edges, bounds, so_far)))

    known_slots = total(~np.isnan(values))
    known_slots[known_slots == 0] = np.nan
    firsts = np.searchsorted(bounds, edges[:-1], "right") - 1
    lasts = values[np.searchsorted(bounds, edges[1:], "left") - 1]
    low = np.fmin(np.fmin.reduceat(values, firsts), lasts)
    high = np.fmax(np.fmax.reduceat(values, firsts), lasts)
    mean = total(np.nan_to_num(values)) / known_slots
    shares = np.array([total(values == state) for state in lanes]) / known_slots if lanes else None
    return Course(Steps(edges, low, mean, high), shares)


def _watched_slots(edges: Floats, pauses: list[range]) -> Floats:
    """How many slots between each two edges lie in no pause."""
    watched = np.diff(edges)
    for pause in pauses:
        watched -= np.diff(edges.clip(pause.start, pause.stop))
    return watched


def _around(edges: Floats, pauses: list[range]) -> Floats:
    """These edges, with one step for each pause that is long enough to be seen."""
    least_slots = (edges[-1] - edges[0]) * LEAST_SEEN_SHARE
    for pause in (each for each in pauses if len(each) >= least_slots):
        ends = np.clip([pause.start, pause.stop], edges[0], edges[-1])
        edges = np.union1d(edges[(edges < pause.start) | (edges > pause.stop)], ends)
    return edges


def _origin_unix_ms(history: History, series: Series, slot: float, unix_ms: float) -> float:
    """When slot 0 began, by the clock that gave a contact in this slot this time."""
    by_contact = unix_ms - slot * series.slot_ms
    origins = (run.origin_unix_ms or 0 for run in reversed(history.runs(series)))
    return next(
        (each for each in origins if -1 < (by_contact - each) / series.slot_ms < 2), by_contact
    )


def _read(
    rows: Iterable[tuple[Any, ...]], series: Series
) -> tuple[Floats, Floats, Counter[tuple[str, str]]]:
    """A row for each column of figures, a row for each value, and the values' faults."""
    rows, names = iter(rows), [value.name for value in series.values]
    faults: Counter[tuple[str, str]] = Counter()
    tables, readings = [np.empty((9, 0))], [np.empty((len(names), 0))]
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        *figures, states, texts = zip(*chunk, strict=True)
        tables.append(table := np.array(figures, float))
        readings.append(values := np.full((len(names), len(chunk)), np.nan))
        has_text = np.array([text is not None for text in texts])
        if len(names) == 1:
            values[0] = np.array(states, float)
            faults[names[0], FAILED] += int((table[2] * np.isnan(values[0]))[~has_text].sum())
        if has_text.any():
            joined, failed = _FAULT.subn("NaN", ",".join(filter(None, texts)))
            values[:, has_text] = np.array(json.loads(f"[{joined}]")).T
            for text in (each for each in texts if each and '"' in each) if failed else ():
                entries = zip(names, json.loads(text), strict=True)
                faults.update(entry for entry in entries if isinstance(entry[1], str))
    return np.hstack(tables), np.hstack(readings), +faults


def _moments(slots: Floats, times: Floats) -> Floats:
    """Each contact's place within its slot, from its time in slots since the origin."""
    firsts = np.maximum.accumulate(np.where(np.diff(slots, prepend=-1), np.arange(len(slots)), 0))
    parts = times - slots
    # Where the clock was another, the first contact of a slot is taken for its start.
    parts = np.where((parts > -1) & (parts < 2), parts, times - times[firsts])
    moments: Floats = slots + parts.clip(0, 0.999)
    return np.maximum.accumulate(moments)


def _means(slots: Floats, values: Floats, edges: Floats) -> Points:
    step = np.digitize(slots, edges[1:-1])
    counts = np.bincount(step)
    return Points(
        *(np.bincount(step, of)[counts > 0] / counts[counts > 0] for of in (slots, values))
    )


def _thinned(moments: Floats, edges: Floats) -> Floats:
    """All the moments if they are few, and else the first in each step."""
    if len(moments) < len(edges):
        return moments
    return moments[np.unique(np.digitize(moments, edges), return_index=True)[1]]
