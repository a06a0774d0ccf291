"""Lays out the page. Every name passes through `escape` on its way in."""

from datetime import datetime
from html import escape
from importlib.resources import files

import numpy as np

from aoii import __version__
from aoii.core.battery import Tally
from aoii.core.energy import BATTERY_MAH
from aoii.durations import DAY_MS, format_duration
from aoii.outputs.report.charts import COLOURS, heat_image, line_chart, time_labels
from aoii.outputs.report.digest import Digest, Floats, digest
from aoii.store.history import History, Series

_POINTS_IN_ALL = 15_000
_MOST_NOTICES = 50
_MISSES_TO_MENTION = 5
_LARGEST_PRINTED_MATRIX = 6
_MOST_LABELLED_STATES = 16
_HEADINGS = (
    "Node",
    "Last state",
    "Last heard",
    "Polls",
    "Delivered",
    "Reports",
    "Airtime a day",
    "Battery life",
)


def render(history: History, chosen: list[Series], title: str) -> str:
    points = min(_POINTS_IN_ALL // max(len(chosen), 1), 200)
    digests = [digest(history, series, max(points, 12)) for series in chosen]
    made = datetime.now().astimezone()
    body = [
        f"<h1>{escape(title)}</h1>",
        f'<p class="aside">Made by aoii {__version__} on {made:%d %b %Y at %H:%M}. '
        f"Times are in {escape(str(made.tzname()))}.</p>",
        _overview(digests) if digests else "<p>Nothing has been polled yet.</p>",
        _never_reached(history.never_reached()),
        *map(_section, digests),
        _notices(history),
    ]
    style = (files(__package__) / "style.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
        f"<title>{escape(title)}</title><style>{style}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _table(rows: list[list[str]], kind: str) -> str:
    """The cells are HTML already, and the first row is the heading."""
    heading = "".join(f"<th>{cell}</th>" for cell in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows[1:])
    return f'<div class="scroll"><table class="{kind}"><tr>{heading}</tr>{body}</table></div>'


def _overview(digests: list[Digest]) -> str:
    rows = [
        [
            f'<a href="#s{each.series.id}">{escape(each.series.name)}</a>',
            "" if each.last_state is None else escape(each.series.state_names[each.last_state]),
            _last_heard(each),
            f"{each.polls:,}",
            f"{each.replies / each.polls:.0%}" if each.polls else "",
            f"{each.reports:,}" if each.reports else "",
            format_duration(1000 * each.airtime_s_per_day) if each.airtime_s_per_day else "",
            _battery_life(each.battery),
        ]
        for each in digests
    ]
    return _table([list(_HEADINGS), *rows], "figures") + (
        '<p class="aside">Airtime is the gateway\'s, for polls and acknowledgements. Battery life '
        "is an estimate from the boards' published currents, for a full battery as in the testbed "
        f"file or else for {BATTERY_MAH:,} mAh.</p>"
    )


def _battery_life(tally: Tally) -> str:
    if tally.life_days is None:
        return ""
    life = format_duration(tally.life_days * DAY_MS)
    if tally.days_left is None:
        return life
    return f"{life}<br>{format_duration(tally.days_left * DAY_MS)} left"


def _last_heard(found: Digest) -> str:
    when = "never" if found.last_heard_unix_ms is None else _moment(found.last_heard_unix_ms)
    if found.misses < _MISSES_TO_MENTION:
        return when
    return f"{when}<br><strong>{found.misses:,} polls unanswered</strong>"


def _never_reached(names: list[str]) -> str:
    return f"<p><strong>Never reached:</strong> {escape(', '.join(names))}.</p>" if names else ""


def _moment(unix_ms: float) -> str:
    return f"{datetime.fromtimestamp(unix_ms / 1000):%d %b %Y %H:%M}"


def _section(found: Digest) -> str:
    series = found.series
    times = time_labels(found.start_unix_ms, found.end_unix_ms)
    facts = f"{format_duration(found.end_unix_ms - found.start_unix_ms)} in slots of "
    facts += format_duration(series.slot_ms)
    facts += f", {found.sensor_faults:,} sensor faults." if found.sensor_faults else "."

    def durations(title: str, curves_ms: dict[str, Floats]) -> str:
        most_ms = np.nanmax(np.concatenate([[0], *curves_ms.values()]))
        unit, unit_ms = next((u, ms) for u, ms in _UNITS_MS if most_ms >= 2 * ms or u == "s")
        curves = {name: curve / unit_ms for name, curve in curves_ms.items()}
        return line_chart(title, curves, times, lambda value: f"{value:g} {unit}")

    def by_state(curves: dict[int, Floats]) -> dict[str, Floats]:
        most_held = sorted(curves, key=lambda state: -found.shares[state].sum())[:COLOURS]
        return {series.state_names[state]: curves[state] for state in sorted(most_held)}

    anywhere = (None, None)
    charts = [
        durations("Expected AoII just before each contact", {"": found.expected_aoii_ms}),
        durations("Threshold: wait until the next poll", by_state(found.waits_ms)),
        durations("Threshold: time wrong before a report", by_state(found.patience_ms)),
        line_chart("Contacts a day", {"": found.transmissions_per_day}, times, "{:,g}".format),
        line_chart("Polls answered", {"": found.delivery_ratio}, times, "{:.0%}".format, (0, 1)),
        line_chart("Signal, dBm", {"": found.rssi_dbm}, times, "{:g}".format, anywhere),
        line_chart("Battery", {"": found.battery_v}, times, "{:g} V".format, anywhere),
        _matrix(series),
    ]
    return (
        f'<section id="s{series.id}"><h2>{escape(series.name)}</h2><p class="aside">{facts}</p>'
        f'{_timeline(found, times)}<div class="charts">{"".join(charts)}</div></section>'
    )


_UNITS_MS = (("d", DAY_MS), ("h", 3_600_000), ("min", 60_000), ("s", 1000))


def _timeline(found: Digest, times: list[str]) -> str:
    names = list(found.series.state_names[::-1])
    if len(names) > _MOST_LABELLED_STATES:
        names = [names[0], *[""] * 6, names[-1]]
    return (
        '<figure><figcaption>State held by the monitor</figcaption><div class="timeline">'
        f"<ul>{''.join(f'<li>{escape(name)}</li>' for name in names)}</ul>"
        f"<div>{heat_image(found.shares[::-1], 'The share of time in each state')}</div>"
        f"<p>{''.join(f'<span>{time}</span>' for time in times)}</p></div></figure>"
    )


def _matrix(series: Series) -> str:
    if series.matrix is None:
        return ""
    names = [escape(name) for name in series.state_names]
    if len(names) <= _LARGEST_PRINTED_MATRIX:
        rows = [[name, *map(_chance, row)] for name, row in zip(names, series.matrix, strict=True)]
        shown = _table([["from \\ to", *names], *rows], "figures")
    else:
        moves = np.array(series.matrix)
        np.fill_diagonal(moves, 0)
        image = heat_image(moves / (moves.max() or 1), "Moves, from a row's state to a column's")
        shown = (
            f'<div class="matrix">{image}</div><p class="aside">From a row\'s state to a '
            f"column's. The darkest is {_chance(moves.max())}; staying is left out.</p>"
        )
    return f"<figure><figcaption>Learned chance of a move in one slot</figcaption>{shown}</figure>"


def _chance(chance: float) -> str:
    return f"{chance:.2%}" if chance >= 1e-4 else "&lt;0.01%"


def _notices(history: History) -> str:
    rows = [
        [_moment(unix_ms), escape(f"{subject} {text}")]
        for unix_ms, subject, text in history.last_notices(_MOST_NOTICES)
    ]
    table = _table([["Time", "Notice"], *rows], "notices")
    return f"<section><h2>Latest notices</h2>{table}</section>" if rows else ""
