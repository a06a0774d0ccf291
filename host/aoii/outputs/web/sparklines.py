"""The overview's small picture of how each node's foremost value has gone."""

from typing import NamedTuple

import numpy as np

from aoii.outputs.report.digest import course, edges_of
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
    if all(value is None for _, value in heard):
        return None
    moments, values = np.array(heard, float).T
    edges, low, _, high = course(moments, values, 0, edges_of(slots, _MOST_STEPS), slots.stop).steps
    least, top = low.min() - (spec.tolerance or 0), high.max() + (spec.tolerance or 0)
    if spec.is_state:
        least, top = 0, len(spec.states) - 1
    elif least == top:
        least, top = least - 1, top + 1
    xs = np.round(WIDTH * (edges - slots.start) / len(slots)).astype(int).tolist()
    feet, heads = (
        np.round(HEIGHT * (top - side) / (top - least)).astype(int).tolist() for side in (low, high)
    )
    steps = (
        f"V{head}{f'V{foot}' * (foot != head)}H{x}"
        for head, foot, x in zip(heads, feet, xs[1:], strict=True)
    )
    return Sparkline(spec.name, f"M{xs[0]} {heads[0]}{''.join(steps)}")
