"""Regret against the horizon, drawn large enough for a slide."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import StrMethodFormatter

from aoii.lab.simulation.experiment import Point
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem

Curves = Mapping[str, list[Point]]

# Colours from Okabe and Ito's set for colour-blind readers. The lines differ in grey too.
_LINES = {
    "paper": ("Algorithm 2", "#0072B2", "o-"),
    "greedy": ("greedy", "#D55E00", "--"),
    "symmetric": ("symmetric", "#009E73", "-"),
}
_PANEL_INCHES = (8.6, 5.6)


def draw_regret(path: Path, panels: Mapping[Problem, Curves], log_axes: bool = False) -> None:
    """One panel for each problem. The format is the one that the path's suffix names."""
    with matplotlib.rc_context({"font.size": 15, "axes.titlesize": 16}):
        width, height = _PANEL_INCHES
        layout = ConstrainedLayoutEngine(w_pad=0.15, h_pad=0.15)
        figure = Figure(figsize=(width * len(panels), height), layout=layout)
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (problem, curves) in zip(row, panels.items(), strict=True):
            _draw_panel(axes, problem, curves, log_axes)
        row[0].set_ylim(bottom=1 if log_axes else 0)
        row[0].set_ylabel("Regret (mean and 95% interval)")
        figure.savefig(path, dpi=200)


def _draw_panel(axes: Axes, problem: Problem, curves: Curves, log_axes: bool) -> None:
    first_shared = max(curve[0].slots for curve in curves.values())
    for policy, curve in curves.items():
        _draw_curve(axes, policy, [point for point in curve if point.slots >= first_shared])
    if log_axes:
        axes.set(xscale="log", yscale="log")
    else:
        axes.set_xlim(left=0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_xlabel("Horizon T (slots)")
    axes.set_title(_title(problem), loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _draw_curve(axes: Axes, policy: str, curve: list[Point]) -> None:
    name, colour, style = _LINES[policy]
    slots = [point.slots for point in curve]
    mean = np.array([point.regret.mean for point in curve])
    margin = np.array([point.regret.margin or 0 for point in curve])
    axes.plot(slots, mean, style, color=colour, linewidth=2.5, markersize=5)
    axes.fill_between(slots, mean - margin, mean + margin, color=colour, alpha=0.18, linewidth=0)
    axes.annotate(
        f"{name}\n{mean[-1]:,.0f}",
        (slots[-1], mean[-1]),
        xytext=(10, 0),
        textcoords="offset points",
        color=colour,
        fontsize=13,
        fontweight="bold",
        verticalalignment="center",
    )


def _title(problem: Problem) -> str:
    best = optimal_schedule(problem)
    verdict = "never polling is best" if best is None else f"threshold {best.threshold} is best"
    setting = f"N = {problem.states}, ρ = {problem.success:g}, λ = {problem.poll_cost:g}"
    return f"r = {problem.r:g}: {verdict}\n{setting}"
