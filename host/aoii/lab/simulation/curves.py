"""Simulated curves as CSV."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from aoii.lab.simulation.experiment import Point
from aoii.lab.simulation.watch_experiment import WatchPoint


def write_curves(path: Path, curves: Mapping[str, Sequence[Point | WatchPoint]]) -> None:
    """One row for each policy and number of slots."""
    rows = [
        {"policy": policy, **point.columns()} for policy, curve in curves.items() for point in curve
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
