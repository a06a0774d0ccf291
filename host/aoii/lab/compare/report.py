"""The results of a comparison as a table, as JSON values, and as CSV files and figures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import cycle, permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aoii.durations import format_duration
from aoii.lab.compare.objects import PREFIX
from aoii.lab.compare.runs import Figures, Results
from aoii.lab.display import STYLES, drawing, paragraph, table_lines, write_csv
from aoii.lab.simulation.sharing import lower_bound
from aoii.lab.simulation.statistics import Estimate
from aoii.policies.modes import MODES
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
# The heading of each figure in the table, and whether it is shown with its interval.
_COLUMNS = {
    "cost": ("cost", True),
    "difference": ("difference", True),
    "mean_aoii": ("mean AoII", True),
    "mean_aoi": ("AoI", False),
    "peak_aoi": ("peak", False),
    "transmission_rate": ("sent a slot", True),
    "current_ma": ("mA", False),
}
_HEADER: tuple[str, ...] = ("", *(heading for heading, _ in _COLUMNS.values()))
_AXES = {
    "cost": "Cost per slot",
    "mean_aoii": "Mean AoII (slots)",
    "share_wrong": "Share of slots wrong",
    "transmission_rate": "Transmissions per slot",
    "current_ma": "Estimated current (mA)",
    "mean_aoi": "Mean AoI (slots)",
    "peak_aoi": "Mean peak AoI (slots)",
}
_MOST_PANELS = 12


def as_lines(results: Results) -> list[str]:
    """The table of one comparison, with its legend and its verdict."""
    comparison = results.comparison
    testbed = comparison.testbed(comparison.first)
    scored = comparison.scored_nodes(testbed)
    legend = _legend(comparison.first, [len(scored)], comparison.runs)
    if unscored := [printable(node.name) for node in testbed.nodes if node not in scored]:
        legend += f" Not scored, for want of true values: {', '.join(unscored)}."
    summary = as_json(results)
    return [
        f"{_heading(summary)}.\n",
        *table_lines([_HEADER, *_table_rows(summary)]),
        *map(paragraph, [legend, *_verdict(results)]),
    ]


def sweep_as_lines(sweep: Sequence[dict[str, Any]]) -> list[str]:
    """One table, with a part for each point. A point is as `as_json` gives it, with `settings`."""
    headings, rows = {*map(_heading, sweep)}, [_HEADER]
    for point in sweep:
        own = f": {_heading(point)}" if len(headings) > 1 else ""
        rows += [(f"\n{_title(point['settings'])}{own}",), *_table_rows(point)]
    first, runs = next(iter(sweep[0]["policies"])), max(point["runs"] for point in sweep)
    legend = _legend(first, [len(point["nodes"]) for point in sweep], runs)
    shared = [f"At each point, {each}.\n" for each in headings if len(headings) == 1]
    return [*shared, *(line.rstrip() for line in table_lines(rows)), paragraph(legend)]


def _heading(summary: dict[str, Any]) -> str:
    return (
        f"{counted(summary['runs'], 'run')} of {summary['slots']:,} slots of "
        f"{format_duration(summary['slot_ms'])}, {_PLACES[summary['on']]}"
    )


def _title(settings: dict[str, Any]) -> str:
    return printable(", ".join(f"{name} = {value}" for name, value in settings.items()))


def _table_rows(summary: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for row in as_rows(summary):
        cells = [
            Estimate(row[name], row[f"{name}_ci95"] if has_interval else None).rounded()
            if row[name] is not None
            else ""
            for name, (_, has_interval) in _COLUMNS.items()
        ]
        yield printable(row["policy"]), *cells
    if (bound := summary.get("lower_bound")) is not None:
        yield "lower bound", Estimate(bound, None).rounded(), *[""] * (len(_COLUMNS) - 1)


def _legend(first: str, node_counts: list[int], runs: int) -> str:
    nodes = " and per node" * (max(node_counts) > 1)
    if nodes and len(set(node_counts)) == 1:
        nodes += f", for {node_counts[0]} nodes"
    intervals = "95% confidence intervals" if runs > 1 else "no intervals from one run"
    return (
        f"Means per slot{nodes}, with {intervals}. AoII, AoI and its peak are in slots. The "
        f"difference is in cost from {printable(first)}, paired by run. Currents are estimates."
    )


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
    testbed = comparison.testbed(comparison.first)
    schedulers = {name: each.scheduler for name, each in comparison.policies.items()}
    shared: dict[str, Any] = {}
    if any(schedulers.values()):
        is_known = comparison.open_share == 1 and comparison.on != "boards"
        is_known &= not any(each.policy in MODES for each in comparison.policies.values())
        bound = lower_bound(testbed, comparison.success, comparison.slots) if is_known else None
        labels = {name: each and each.removeprefix(PREFIX) for name, each in schedulers.items()}
        shared = {"schedulers": labels, "lower_bound": bound}
    return {
        "on": comparison.on,
        "runs": comparison.runs,
        "slots": comparison.slots,
        "slot_ms": testbed.slot_ms,
        "seed": comparison.seed,
        "success": comparison.success * comparison.open_share,
        "nodes": [node.name for node in comparison.scored_nodes(testbed)],
        "cheapest": _ranking(results)[0],
        "policies": {policy: _summary(results, policy) for policy in comparison.policies},
        "differences": [_paired(results, *pair) for pair in permutations(comparison.policies, 2)],
    } | shared


def as_rows(summary: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Flattens a result of `as_json` into a row for each policy, with swept settings first."""
    first = next(iter(summary["policies"]))
    paired = {each["policy"]: each for each in summary["differences"] if each["minus"] == first}
    for policy, figures in summary["policies"].items():
        row, difference = {**summary.get("settings", {}), "policy": policy}, paired.get(policy, {})
        if "schedulers" in summary:
            row |= {
                "scheduler": summary["schedulers"][policy],
                "lower_bound": summary["lower_bound"],
            }
        row |= figures | {"difference": difference.get("cost")}
        yield row | {"difference_ci95": difference.get("cost_ci95")}


def _summary(results: Results, policy: str) -> dict[str, float | None]:
    columns: dict[str, float | None] = {}
    for name in Figures._fields:
        columns[name], columns[f"{name}_ci95"] = results.estimate(policy, name) or (None, None)
    return columns


def _paired(results: Results, policy: str, other: str) -> dict[str, Any]:
    mean, margin = results.difference(policy, other)
    return {"policy": policy, "minus": other, "cost": mean, "cost_ci95": margin}


def write_files(folder: Path, results: Results) -> list[Path]:
    """Writes the CSV files and the figures of one comparison, and returns their paths."""
    written = [write_csv(folder / f"{name}.csv", *each) for name, each in _tables(results).items()]
    have_currents = all(results.estimate(policy, "current_ma") for policy in results.runs)
    figures: dict[str, tuple[Callable[..., None], int]] = {
        "cost": (_draw_costs, 1),
        "trade_off": (_draw_trade_offs, 2 if have_currents else 1),
        "aoii_cdf": (_draw_distributions, 1),
        "thresholds": (_draw_thresholds, 1),
    }
    for name, (draw, panels) in figures.items():
        written += _write_figure(folder / name, partial(draw, results), panels)
    return written


def write_sweep(folder: Path, sweep: Sequence[dict[str, Any]]) -> list[Path]:
    """Writes one CSV file, and a figure of each measure against the setting with most values.

    Each combination of the other settings has a panel. Too many panels go on to further figures.
    """
    rows = [row for point in sweep for row in as_rows(point)]
    written = [write_csv(folder / "sweep.csv", list(rows[0]), (row.values() for row in rows))]
    swept = list(sweep[0]["settings"])
    across = max(swept, key=lambda name: len({row[name] for row in rows}))
    panels: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        others = {name: row[name] for name in swept if name != across}
        panels.setdefault(_title(others), []).append(row)
    for start in range(0, len(panels), _MOST_PANELS):
        page = list(panels.items())[start : start + _MOST_PANELS]
        number = f"_{start // _MOST_PANELS + 1}" if start else ""
        for measure in (name for name in _AXES if any(row[name] is not None for row in rows)):
            draw = partial(_draw_sweep, page, across, measure)
            written += _write_figure(folder / f"sweep_{measure}{number}", draw, len(page))
    return written


def _write_figure(stem: Path, draw: Callable[..., None], panels: int) -> list[Path]:
    """Draws a figure of so many panels, in two columns, and saves it as PNG and PDF."""
    paths = [stem.with_suffix(suffix) for suffix in (".png", ".pdf")]
    columns, rows = min(panels, 2), (panels + 1) // 2
    with drawing(paths, (columns * _COLUMN_INCHES, rows * _HEIGHT_INCHES), _POINTS) as figure:
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for spare in grid[panels:]:
            spare.remove()
        draw(*grid[:panels])
        lines, labels = grid[0].get_legend_handles_labels()
        if labels:
            figure.legend(
                lines,
                labels,
                loc="outside upper center",
                ncols=max(columns * 52 // (max(map(len, labels)) + 4), 1),
                columnspacing=0.8,
                handletextpad=0.4,
            )
    return paths


def _draw_sweep(
    panels: list[tuple[str, list[dict[str, Any]]]], across: str, measure: str, *grid: "Axes"
) -> None:
    for number, (axes, (title, rows)) in enumerate(zip(grid, panels, strict=True)):
        values = list(dict.fromkeys(row[across] for row in rows))
        places = {value: place for place, value in enumerate(values)}
        if is_numeric := all(type(value) in (int, float) for value in values):
            places = {value: value for value in values}
        rows = sorted(rows, key=lambda row: places[row[across]])
        policies = dict.fromkeys(row["policy"] for row in rows)
        for policy, label, colour, marker, dashes in _styled(policies):
            own = [row for row in rows if row["policy"] == policy]
            x = [places[row[across]] for row in own]
            y, margins = np.array([(r[measure], r[f"{measure}_ci95"] or 0) for r in own], float).T
            style: dict[str, Any] = {"color": colour, "marker": marker, "mfc": "none", "ms": 4}
            axes.errorbar(x, y, margins, ls=dashes, lw=1, capsize=2, label=label, **style)
        if measure == "cost" and any(row.get("lower_bound") for row in own):
            bounds = np.array([row["lower_bound"] for row in own], float)
            axes.plot(x, bounds, color="grey", lw=1, label="lower bound")
        if is_numeric and len(x) > 2 and x[0] > 0 and x[-1] - x[-2] > 2.5 * (x[1] - x[0]):
            axes.set_xscale("log")
            axes.minorticks_off()
        if not is_numeric or len(values) <= 8:
            axes.set_xticks([*places.values()], [printable(shortened(str(v))) for v in values])
        axes.set(
            xlabel=printable(across).replace("_", " "), ylabel=_AXES[measure] * (number % 2 == 0)
        )
        axes.set_title(title, fontsize=_POINTS)
    grid[0].set_ylim(bottom=0)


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


def _styled(policies: Iterable[str]) -> Iterator[tuple[str, str, str, str, str]]:
    """Each policy with its label, colour, marker and dashes, which are the same in every figure."""
    for policy, style, dashes in zip(policies, cycle(STYLES), cycle(_DASHES)):
        # A label that starts with an underscore would be left out of the legend.
        label = printable(shortened(policy)).replace("_", " _", policy[0] == "_")
        yield policy, label, *style, dashes


def _draw_costs(results: Results, axes: "Axes") -> None:
    labels = []
    for row, (policy, label, colour, marker, _) in enumerate(_styled(results.runs)):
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
    for axes, figure in zip(panels, ("transmission_rate", "current_ma"), strict=False):
        means = []
        for policy, label, colour, marker, _ in _styled(results.runs):
            x, y = (Estimate.of(results.values(policy, name)) for name in (figure, "mean_aoii"))
            style: dict[str, Any] = {"color": colour, "marker": marker, "mfc": "none"}
            axes.errorbar(x.mean, y.mean, y.margin, x.margin, ls="", lw=0.8, label=label, **style)
            means.append(x.mean)
        axes.set_xlabel(_AXES[figure])
        if max(means) > 30 * min(means) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xlim(0, 1.08 * axes.get_xlim()[1])
    panels[0].set_ylabel(_AXES["mean_aoii"])
    panels[0].set_ylim(bottom=0)


def _draw_distributions(results: Results, axes: "Axes") -> None:
    grid, longest = results.comparison.aoii_grid, 1
    for policy, label, colour, _, dashes in _styled(results.runs):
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
    for policy, label, colour, _, dashes in _styled(results.runs):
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
