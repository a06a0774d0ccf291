"""The results of a comparison as a table, as JSON values, and as CSV files and figures."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import cycle, permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aoii.durations import format_duration
from aoii.lab.compare.runs import Figures, Results
from aoii.lab.display import STYLES, drawing, paragraph, table_lines
from aoii.lab.simulation.statistics import Estimate
from aoii.outputs.export import as_text
from aoii.wording import counted, printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLACES = {
    "model": "in the model",
    "firmware": "through the firmware on simulated boards",
    "boards": "on real boards",
}
# The width of one column of a two-column paper, at which the text is 8 points.
_COLUMN_INCHES, _HEIGHT_INCHES, _POINTS = 3.5, 2.5, 8
_DASHES = ("-", "--", "-.", ":")
_SHOWN_SHARE = 0.995


def as_lines(results: Results) -> list[str]:
    comparison = results.comparison
    first = comparison.policies[0]
    testbed = comparison.testbed(first)
    rows: list[tuple[str, ...]] = [("", "cost", "difference", "mean AoII", "sent a slot", "mA")]
    for policy in comparison.policies:
        cost, aoii, sent, current = (
            results.estimate(policy, name)
            for name in ("cost", "mean_aoii", "transmission_rate", "current_ma")
        )
        difference = None if policy == first else results.difference(policy, first)
        current = current and Estimate(current.mean, None)
        cells = [each.rounded() if each else "" for each in (cost, difference, aoii, sent, current)]
        rows.append((printable(policy), *cells))
    nodes = len(scored := comparison.scored_nodes(testbed))
    intervals = "95% confidence intervals" if comparison.runs > 1 else "no intervals from one run"
    legend = (
        f"Means per slot{f' and per node, for {nodes} nodes' if nodes > 1 else ''}, with "
        f"{intervals}. AoII is in slots. The difference is in cost from {printable(first)}, "
        "paired by run. Currents are estimates."
    )
    if unscored := [printable(node.name) for node in testbed.nodes if node not in scored]:
        legend += f" Not scored, for want of true values: {', '.join(unscored)}."
    return [
        f"{counted(comparison.runs, 'run')} of {comparison.slots:,} slots of "
        f"{format_duration(testbed.slot_ms)}, {_PLACES[comparison.on]}.\n",
        *table_lines(rows),
        *map(paragraph, [legend, *_verdict(results)]),
    ]


def _verdict(results: Results) -> list[str]:
    best, *others = _ranking(results)
    if not others or results.comparison.runs < 2:
        return []
    differences = {printable(other): results.difference(other, best) for other in others}
    close = [name for name, (mean, margin) in differences.items() if mean <= (margin or 0)]
    if not close:
        return [f"{printable(best)} costs least, by more than each paired interval."]
    return [
        f"{printable(best)} costs least, but these runs cannot tell it from {', '.join(close)}."
    ]


def _ranking(results: Results) -> list[str]:
    return sorted(results.runs, key=lambda policy: float(results.values(policy, "cost").mean()))


def as_json(results: Results) -> dict[str, Any]:
    comparison = results.comparison
    testbed = comparison.testbed(comparison.policies[0])
    return {
        "on": comparison.on,
        "runs": comparison.runs,
        "slots": comparison.slots,
        "slot_ms": testbed.slot_ms,
        "seed": comparison.seed,
        "success": comparison.success,
        "nodes": [node.name for node in comparison.scored_nodes(testbed)],
        "cheapest": _ranking(results)[0],
        "policies": {policy: _summary(results, policy) for policy in comparison.policies},
        "differences": [_paired(results, *pair) for pair in permutations(comparison.policies, 2)],
    }


def _summary(results: Results, policy: str) -> dict[str, float | None]:
    columns: dict[str, float | None] = {}
    for name in Figures._fields:
        columns[name], columns[f"{name}_ci95"] = results.estimate(policy, name) or (None, None)
    return columns


def _paired(results: Results, policy: str, other: str) -> dict[str, Any]:
    mean, margin = results.difference(policy, other)
    return {"policy": policy, "minus": other, "cost": mean, "cost_ci95": margin}


def write_files(folder: Path, results: Results) -> list[Path]:
    """Writes the CSV files and the figures, and returns their paths."""
    written = []
    for name, (header, rows) in _tables(results).items():
        written.append(path := folder / f"{name}.csv")
        with path.open("w", newline="", encoding="utf-8") as file:
            cells = (
                [as_text(each) if isinstance(each, str) else each for each in row] for row in rows
            )
            csv.writer(file, lineterminator="\n").writerows([header, *cells])
    figures: dict[str, tuple[Callable[..., None], int]] = {
        "cost": (_draw_costs, 1),
        "trade_off": (_draw_trade_offs, 2 if _have_currents(results) else 1),
        "aoii_cdf": (_draw_distributions, 1),
        "thresholds": (_draw_thresholds, 1),
    }
    for name, (draw, panels) in figures.items():
        written += (paths := [folder / f"{name}.{suffix}" for suffix in ("png", "pdf")])
        with drawing(paths, (panels * _COLUMN_INCHES, _HEIGHT_INCHES), _POINTS) as figure:
            row = figure.subplots(1, panels, sharey=True, squeeze=False)[0]
            draw(results, *row)
            lines, labels = row[0].get_legend_handles_labels()
            if labels:
                columns = max(panels * 52 // (max(map(len, labels)) + 4), 1)
                figure.legend(
                    lines,
                    labels,
                    loc="outside upper center",
                    ncols=columns,
                    columnspacing=0.8,
                    handletextpad=0.4,
                )
    return written


def _tables(results: Results) -> dict[str, tuple[Sequence[str], Iterable[Iterable[Any]]]]:
    comparison, policies = results.comparison, list(results.runs)
    return {
        "summary": (
            ["policy", *_summary(results, policies[0])],
            ([policy, *_summary(results, policy).values()] for policy in policies),
        ),
        "differences": (
            ["policy", "minus", "cost", "cost_ci95"],
            (_paired(results, *pair).values() for pair in permutations(policies, 2)),
        ),
        "runs": (
            ["policy", "run", "node", *Figures._fields],
            (
                [policy, number, each.node, *each.figures]
                for policy in policies
                for number, run in enumerate(results.runs[policy])
                for each in run
            ),
        ),
        "aoii_cdf": (
            ["policy", "aoii", "share_at_most"],
            (
                [policy, *point]
                for policy in policies
                for point in zip(comparison.aoii_grid, results.aoii_cdf(policy), strict=True)
            ),
        ),
        "thresholds": (
            ["policy", "slot", "lower_quartile", "median", "upper_quartile"],
            (
                [policy, *point]
                for policy in policies
                for point in zip(
                    comparison.slot_grid, *results.threshold_quartiles(policy), strict=True
                )
                if not np.isnan(point[2])
            ),
        ),
    }


def _have_currents(results: Results) -> bool:
    return all(results.estimate(policy, "current_ma") for policy in results.runs)


def _styled(results: Results) -> Iterator[tuple[str, str, str, str, str]]:
    """Each policy with its label, colour, marker and dashes, which are the same in every figure."""
    for policy, style, dashes in zip(results.runs, cycle(STYLES), cycle(_DASHES)):
        # A label that starts with an underscore would be left out of the legend.
        yield (
            policy,
            printable(shortened(policy)).replace("_", " _", policy[0] == "_"),
            *style,
            dashes,
        )


def _draw_costs(results: Results, axes: "Axes") -> None:
    labels = []
    for row, (policy, label, colour, marker, _) in enumerate(_styled(results)):
        costs = results.values(policy, "cost")
        mean, margin = Estimate.of(costs)
        axes.plot(
            costs, np.full(len(costs), row + 0.22), "|", color=colour, alpha=0.5, markersize=4
        )
        axes.errorbar(mean, row, xerr=margin, color=colour, marker=marker, markersize=4, capsize=3)
        labels.append(label)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel="Cost per slot: 95% interval, and runs", ylim=(len(labels) - 0.4, -0.5))
    axes.yaxis.grid(False)


def _draw_trade_offs(results: Results, *panels: "Axes") -> None:
    titles = {"transmission_rate": "Transmissions per slot", "current_ma": "Estimated current (mA)"}
    for axes, (figure, title) in zip(panels, titles.items(), strict=False):
        means = []
        for policy, label, colour, marker, _ in _styled(results):
            x, y = (Estimate.of(results.values(policy, name)) for name in (figure, "mean_aoii"))
            style: dict[str, Any] = {"color": colour, "marker": marker, "mfc": "none"}
            axes.errorbar(x.mean, y.mean, y.margin, x.margin, ls="", lw=0.8, label=label, **style)
            means.append(x.mean)
        axes.set_xlabel(title)
        if max(means) > 30 * min(means) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xlim(0, 1.08 * axes.get_xlim()[1])
    panels[0].set_ylabel("Mean AoII (slots)")
    panels[0].set_ylim(bottom=0)


def _draw_distributions(results: Results, axes: "Axes") -> None:
    grid, longest = results.comparison.aoii_grid, 1
    for policy, label, colour, _, dashes in _styled(results):
        cdf = results.aoii_cdf(policy)
        axes.step(grid, cdf, dashes, where="post", color=colour, linewidth=1.2, label=label)
        longest = max(longest, int(grid[np.argmax(cdf >= _SHOWN_SHARE)]))
    if longest > 100:
        axes.set_xscale("symlog", linthresh=1)
    else:
        axes.locator_params("x", integer=True)
    axes.set(xlim=(0, longest + 1), xlabel="AoII (slots)", ylabel="Share of slots at or below")


def _draw_thresholds(results: Results, axes: "Axes") -> None:
    slots = results.comparison.slot_grid
    quartiles = {policy: results.threshold_quartiles(policy) for policy in results.runs}
    every = np.array(list(quartiles.values()))
    # A few very long waits should not flatten the rest, and "never" is drawn above them all.
    top = 1.2 * np.quantile(np.append(every[np.isfinite(every)], 1), _SHOWN_SHARE) + 1
    for policy, label, colour, _, dashes in _styled(results):
        low, median, high = np.minimum(quartiles[policy], top)
        if not np.isnan(median).all():
            axes.step(slots, median, dashes, where="post", color=colour, linewidth=1.2, label=label)
            axes.fill_between(slots, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    axes.locator_params("y", integer=True)
    if (every >= top).any():
        ticks = [tick for tick in axes.get_yticks() if 0 <= tick < 0.93 * top]
        beyond = "never" if np.isinf(every[every >= top]).all() else "more"
        axes.set_yticks([*ticks, top], [*(f"{tick:,.0f}" for tick in ticks), beyond])
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="Slot", ylabel="Threshold: median, quartiles", ylim=(-0.03 * top, 1.03 * top))
