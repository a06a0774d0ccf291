"""AoII against transmissions: the nearer the bottom left, the better."""

from collections.abc import Iterable
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from aoii.durations import DAY_MS, format_duration
from aoii.lab.replay.contest import Results
from aoii.lab.replay.verdict import period_in_words
from aoii.lab.simulation.outcome import Outcome
from aoii.recordings.wording import printable, shortened

# Colours from Okabe and Ito's set for colour-blind readers. The markers differ too.
_STYLES = {
    "markov": ("#D55E00", "o"),
    "symmetric": ("#009E73", "^"),
    "paper": ("#0072B2", "v"),
    "watch": ("#CC79A7", "D"),
    "auto": ("#56B4E9", "P"),
    "fixed": ("#555555", "s"),
    "every_slot": ("#555555", "*"),
    "on_change": ("#555555", "X"),
}
_OWN_STYLE = ("#E69F00", "h")
_MARGIN = 2
_TICKS_MS = (1, 10, 100, 1000, 10_000, 60_000, 600_000, 3_600_000, 21_600_000)
_TICKS_DAYS = (1, 10, 100, 1000)


def draw_trade_off(path: Path, results: Results, title: str) -> None:
    """The format is the one that the path's suffix names."""
    with matplotlib.rc_context({"font.size": 12, "text.parse_math": False}):
        figure = Figure(figsize=(10, 5.8), layout="constrained")
        axes = figure.subplots()
        shown = [*results.outcomes.values(), *results.markov_curve]
        sent, aoii_ms = _coordinates(results, shown)
        axes.set(xscale="log", yscale="log")
        axes.set_yticks([*_TICKS_MS, *(days * DAY_MS for days in _TICKS_DAYS)])
        axes.set(xlim=_limits(sent), ylim=_limits(aoii_ms))
        _draw_curves(axes, results)
        for name in sorted(results.outcomes, key=[*_STYLES, *results.outcomes].index):
            _draw_point(axes, results, name)
        _label(axes, title)
        figure.legend(loc="outside right center", frameon=False, labelspacing=0.9)
        figure.savefig(path, dpi=160)


def _draw_curves(axes: Axes, results: Results) -> None:
    periods = [each for each in results.periods.values() if each.transmissions]
    for name, label, outcomes, style in (
        ("markov", "markov at other poll costs", results.markov_curve, ".-"),
        ("fixed", "all fixed periods", periods, "-"),
    ):
        colour, _ = _STYLES[name]
        axes.plot(*_coordinates(results, outcomes), style, color=colour, alpha=0.7, label=label)


def _draw_point(axes: Axes, results: Results, name: str) -> None:
    """A log axis has no 0, so such a point sits on the edge and its label says so."""
    (sent,), (aoii_ms,) = _coordinates(results, [results.outcomes[name]])
    label = f"fixed, {period_in_words(results)}" if name == "fixed" else printable(shortened(name))
    colour, marker = _STYLES.get(name, _OWN_STYLE)
    axes.plot(
        sent or axes.get_xlim()[0],
        aoii_ms or axes.get_ylim()[0],
        marker,
        color=colour,
        markersize=11,
        markeredgecolor="white",
        alpha=0.9,
        clip_on=False,
        zorder=4 if name == "markov" else 3,
        label=label + (" (never wrong)" if not aoii_ms else "" if sent else " (sends nothing)"),
    )


def _label(axes: Axes, title: str) -> None:
    axes.xaxis.set_major_formatter(FuncFormatter(lambda sent, _: f"{sent:,.10g}"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda aoii_ms, _: format_duration(aoii_ms)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="y", which="minor", left=False, labelleft=False)
    axes.set(xlabel="Transmissions a day", ylabel="Mean AoII")
    axes.set_title(f"{printable(shortened(title))}: lower and further left is better", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _coordinates(results: Results, outcomes: list[Outcome]) -> tuple[list[float], list[float]]:
    terms = results.terms
    return (
        [outcome.transmissions * terms.slots_per_day for outcome in outcomes],
        [outcome.aoii * terms.slot_ms for outcome in outcomes],
    )


def _limits(values: Iterable[float]) -> tuple[float, float]:
    positive = [value for value in values if value] or [1]
    return min(positive) / _MARGIN, max(positive) * _MARGIN
