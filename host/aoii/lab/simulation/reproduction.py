"""The paper's two experiments, with `symmetric` beside its learners, and their figures.

The paper plots regret against the horizon T. Algorithm 2 is told T and explores for longer when it
is larger, so each of its points is an experiment of its own. The other learners ignore T, so one
long run passes through all of their points.
"""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from aoii.lab.display import drawing
from aoii.lab.simulation.experiment import Curves, Experiment, Point, run_experiment
from aoii.lab.simulation.workers import Workers
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem

NEVER_PAYS = Problem(states=5, r=0.25, success=0.5, poll_cost=8)
POLLING_PAYS = Problem(states=5, r=0.1, success=0.5, poll_cost=8)

_SETTINGS = (NEVER_PAYS, POLLING_PAYS)
_HORIZON_SHARES = (0.001, 0.003, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1)
# A run of greedy either stops polling for good or does well, so its mean needs more of them.
_GREEDY_RUNS_FACTOR = 10
# Colours from Okabe and Ito's set for colour-blind readers. The lines differ in grey too.
_LINES = {
    "paper": ("Algorithm 2", "#0072B2", "o-"),
    "greedy": ("greedy", "#D55E00", "--"),
    "symmetric": ("symmetric", "#009E73", "-"),
}
_PANEL_INCHES = (8.6, 5.6)


def total_runs(runs: int) -> int:
    return len(_SETTINGS) * runs * (len(_HORIZON_SHARES) + _GREEDY_RUNS_FACTOR + 1)


def reproduce(
    slots: int, runs: int, seed: int, workers: Workers, on_run: Callable[[], None]
) -> dict[Problem, Curves]:
    def curve(problem: Problem, policy: str, horizon: int, repeats: int) -> list[Point]:
        return run_experiment(Experiment(problem, policy, horizon, seed), repeats, workers, on_run)

    horizons = [round(slots * share) for share in _HORIZON_SHARES]
    return {
        problem: {
            "paper": [curve(problem, "paper", horizon, runs)[-1] for horizon in horizons],
            "greedy": curve(problem, "greedy", slots, runs * _GREEDY_RUNS_FACTOR),
            "symmetric": curve(problem, "symmetric", slots, runs),
        }
        for problem in _SETTINGS
    }


def draw_regret(
    paths: list[Path], panels: Mapping[Problem, Curves], log_axes: bool = False
) -> None:
    """Draws regret against the horizon, with one panel for each problem."""
    width, height = _PANEL_INCHES
    with drawing(paths, (width * len(panels), height), 15) as figure:
        figure.set_layout_engine("constrained", w_pad=0.15, h_pad=0.15)
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (problem, curves) in zip(row, panels.items(), strict=True):
            _draw_panel(axes, problem, curves, log_axes)
        row[0].set_ylim(bottom=1 if log_axes else 0)
        row[0].set_ylabel("Regret (mean and 95% interval)")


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
    axes.set_title(_title(problem), fontsize=16)


def _draw_curve(axes: Axes, policy: str, curve: list[Point]) -> None:
    name, colour, style = _LINES[policy]
    slots = [point.slots for point in curve]
    mean, margin = np.nan_to_num(np.array([point.regret for point in curve], float)).T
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
