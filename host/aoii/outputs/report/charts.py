"""Small charts as inline SVG and PNG. matplotlib's would make a page of 250 nodes far too large."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from datetime import datetime
from html import escape

import numpy as np
from PIL import Image

from aoii.durations import DAY_MS
from aoii.outputs.report.digest import Floats

COLOURS = 6  # the style sheet has a class for each
_LEFT, _WIDTH, _TOP, _HEIGHT = 56, 400, 8, 110
_INK = (37, 99, 235)


def time_labels(start_unix_ms: float, end_unix_ms: float) -> list[str]:
    """For the start, the middle and the end."""
    span_ms = end_unix_ms - start_unix_ms
    form = (
        "%H:%M:%S"
        if span_ms < DAY_MS / 24
        else "%d %b %H:%M"
        if span_ms < 9 * DAY_MS
        else "%d %b %Y"
    )
    return [
        f"{datetime.fromtimestamp((start_unix_ms + span_ms * x) / 1000):{form}}"
        for x in (0, 0.5, 1)
    ]


def line_chart(
    title: str,
    curves: dict[str, Floats],
    times: Sequence[str],
    label: Callable[[float], str],
    limits: tuple[float | None, float | None] = (0, None),
) -> str:
    """Empty if no curve has a value. A curve named "" gets no legend."""
    values = np.concatenate([[], *curves.values()])
    if np.isnan(values).all():
        return ""
    low, high = _range(float(np.nanmin(values)), float(np.nanmax(values)), limits)
    parts = []
    for share in (0, 0.5, 1):
        y = _TOP + _HEIGHT * (1 - share)
        parts.append(f'<path class="rule" d="M{_LEFT} {y:g}h{_WIDTH}"/>')
        text = escape(label(low + (high - low) * share))
        parts.append(f'<text x="{_LEFT - 5}" y="{y + 4:g}" class="end">{text}</text>')
    for share, anchor, text in zip((0, 0.5, 1), ("start", "middle", "end"), times, strict=True):
        x, y = _LEFT + _WIDTH * share, _TOP + _HEIGHT + 16
        parts.append(f'<text x="{x:g}" y="{y}" class="{anchor}">{text}</text>')
    legend = ""
    for colour, (name, curve) in enumerate(curves.items()):
        parts.append(f'<path class="curve c{colour}" d="{_path(curve, low, high)}"/>')
        legend += f'<span class="key c{colour}"></span>{escape(name)}' if name else ""
    return (
        f"<figure><figcaption>{escape(title)}{legend}</figcaption>"
        f'<svg viewBox="0 0 {_LEFT + _WIDTH + 4} {_TOP + _HEIGHT + 22}" role="img" '
        f'aria-label="{escape(title)}">{"".join(parts)}</svg></figure>'
    )


def heat_image(shares: Floats, description: str) -> str:
    """A pixel for each value from 0 to 1, which the page stretches."""
    levels = 16
    image = Image.fromarray(np.ceil(np.clip(shares, 0, 1) * (levels - 1)).astype(np.uint8))
    image.putpalette(_INK * levels)
    data = io.BytesIO()
    image.save(data, "PNG", transparency=bytes(range(0, 256, 17)))
    encoded = base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _range(
    least: float, most: float, limits: tuple[float | None, float | None]
) -> tuple[float, float]:
    """Round ends, an even number of steps apart so that the middle is round too."""
    low = least if limits[0] is None else limits[0]
    high = most if limits[1] is None else limits[1]
    # A curve that is all but flat must not be stretched until its labels are all alike.
    step = 10 ** math.floor(math.log10(max((high - low) / 2, abs(high) / 20) or 1))
    low = math.floor(low / step + 1e-9) * step
    return low, low + 2 * step * max(math.ceil((high - low) / (2 * step) - 1e-9), 1)


def _path(curve: Floats, low: float, high: float) -> str:
    known = np.flatnonzero(~np.isnan(curve))
    xs = _LEFT + _WIDTH * (known + 0.5) / len(curve)
    ys = _TOP + _HEIGHT * (high - curve[known]) / (high - low)
    # A long silence is left as a gap. "h0" makes a dot of a point that stands alone.
    apart = np.diff(known, prepend=-len(curve)) > max(len(curve) // 10, 1)
    return "".join(
        f"M{x:.0f} {y:.0f}h0" if gap else f"L{x:.0f} {y:.0f}"
        for x, y, gap in zip(xs.tolist(), ys.tolist(), apart.tolist(), strict=True)
    )
