"""Draws the two pictures of docs/how-it-works.md.

Run: .venv/bin/python tools/draw_aoii.py
"""

from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

from aoii.model.averages import averages
from aoii.model.parameters import Problem, Schedule
from aoii.model.scoring import aoii_by_slot, is_wrong

DOCS = Path(__file__).resolve().parent.parent / "docs"
BLUE, RED, GREY = "#1769aa", "#c62828", "#444444"


def draw_aoii() -> Figure:
    """A made-up morning, the readings that the monitor holds, and the AoII that results."""
    minutes, tolerance = np.arange(120), 0.5
    truth = 20 + 2.6 / (1 + np.exp((72 - minutes) / 6)) - np.exp(-(((minutes - 26) / 5) ** 2))
    read_at = np.array([0, 44, 79, 88, 112])
    held = truth[read_at[np.searchsorted(read_at, minutes, "right") - 1]]
    aoii = aoii_by_slot(is_wrong(truth[:, None], held[:, None], [tolerance]))

    figure = Figure(figsize=(8, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    band = (held - tolerance, held + tolerance)
    above.fill_between(minutes, *band, step="post", color=BLUE, alpha=0.15, lw=0)
    above.plot(minutes, truth, color=GREY, label="the true temperature")
    above.step(minutes, held, where="post", color=BLUE, label="the picture, with its tolerance")
    above.plot(read_at, truth[read_at], "o", color=BLUE, label="a reading")
    above.set_ylabel("°C")
    above.legend(frameon=False, loc="upper left")
    below.fill_between(minutes, aoii, step="post", color=RED, lw=0)
    below.text(32, 6, "comes right by itself", color=RED)
    below.text(80, 10, "put right by a reading", color=RED)
    below.set(xlabel="minutes", ylabel="AoII, minutes", xlim=(-1, 119), ylim=(0, None))
    return figure


def draw_threshold() -> Figure:
    """The two parts of the cost at each threshold, for one symmetric source."""
    problem = Problem(states=4, r=0.02, success=0.8, poll_cost=8)
    thresholds = np.arange(31)
    cost, aoii, _ = np.array([averages(problem, Schedule.from_threshold(n)) for n in range(31)]).T
    best = int(cost.argmin())

    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    for curve, colour, label in [
        (aoii, RED, "mean AoII"),
        (cost - aoii, BLUE, "cost of the polls"),
        (cost, GREY, "their sum"),
    ]:
        axes.plot(thresholds, curve, color=colour, label=label)
    axes.plot(best, cost[best], "o", color=GREY)
    axes.text(best, cost[best] + 0.3, "best", ha="center")
    axes.set(xlabel="threshold: slots to wait after a reading", ylabel="cost of a slot")
    axes.set(xlim=(0, 30), ylim=(0, 5))
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(0.12, 1.05))
    return figure


def save_small(figure: Figure, name: str) -> None:
    drawn = BytesIO()
    figure.savefig(drawn, dpi=100)
    picture = Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    picture.save(DOCS / name, optimize=True)


if __name__ == "__main__":
    with rc_context({"axes.spines.top": False, "axes.spines.right": False, "font.size": 11}):
        save_small(draw_aoii(), "aoii.png")
        save_small(draw_threshold(), "threshold.png")
