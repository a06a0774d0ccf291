"""The overview's small picture of how each node's foremost value has gone."""

from typing import NamedTuple

import numpy as np

from aoii.outputs.report.digest import calibrated, course, edges_of
from aoii.store.history import History, Series
from aoii.store.store import stored_reading

WIDTH, HEIGHT = 240, 40
_MOST_STEPS = 120
_COLUMNS = "slot, answered, state, reading"


class Sparkline(NamedTuple):
    name: str
    """The name of the value."""
    path: str


def sparkline(history: History, series: Series, slots: range, most: int) -> Sparkline | None:
    """Draws the first value that can make the picture wrong, from about `most` contacts at most."""
    index = next((n for n, each in enumerate(series.values) if each.slack is not None), 0)
    spec, is_crowded = series.values[index], history.count(series, slots) > most
    rows = history.last_heard_before(series, _COLUMNS, slots.start)
    rows += history.contacts(series, _COLUMNS, slots[:: -(-len(slots) // most) * is_crowded or 1])
    heard = [(slot, stored_reading(*kept).values[index]) for slot, ok, *kept in rows if ok]
    moments, values = np.array(heard, float).reshape(-1, 2).T
    held = course(
        moments, values, 0, edges_of(slots, _MOST_STEPS), slots.stop, history.breaks(series)
    )
    if not held.is_known:
        return None
    edges, low, _, high = calibrated(held, spec).steps
    slack = spec.tolerance or 0
    least, top = float(np.nanmin(low)) - slack, float(np.nanmax(high)) + slack
    if spec.is_state:
        least, top = 0, len(spec.states) - 1
    elif least == top:
        least, top = least - 1, top + 1
    xs = np.round(WIDTH * (edges - slots.start) / len(slots)).astype(int).tolist()
    feet, heads = (HEIGHT * (top - side) / (top - least) for side in (low, high))
    path = ""
    for n in np.flatnonzero(~np.isnan(low)):
        head, foot = round(heads[n]), round(feet[n])
        path += f"V{head}" if n and not np.isnan(low[n - 1]) else f"M{xs[n]} {head}"
        path += f"{f'V{foot}' * (foot != head)}H{xs[n + 1]}"
    return Sparkline(spec.name, path)
