"""The drift policy against the best fixed period, and how true its outlook is.

Run: .venv/bin/python tools/bench_drift.py [periods] [outlook] [budgets] [made-up] [speed]
Set SEEDS for more than 8.

`--manifest FILE` takes other recordings. It is a JSON list of objects with `name`, `files` (beside
it), `options` (those of `aoii.recordings.ReadOptions`), `slot_ms` and `tolerance`.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import geometric_mean, median
from time import process_time
from typing import Any, NamedTuple

import click
import numpy as np
from bench_markov import POLL_COSTS, SEEDS, SUCCESS, row, shared
from numpy.typing import NDArray

from aoii.durations import DAY_MS, parse_duration_ms
from aoii.lab.simulation.baselines import PeriodSweep
from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.outcome import Outcome, play
from aoii.lab.simulation.worlds import RecordedWorld
from aoii.model.scoring import aoii_by_slot, is_wrong
from aoii.policies.drift import Drift
from aoii.policies.interface import Reply
from aoii.recordings import ReadOptions, load_numbers

OFFICE = {"Temperature": 0.2, "Humidity": 1, "Light": 50, "CO2": 50}


class Case(NamedTuple):
    name: str
    values: NDArray[np.float64]
    tolerances: tuple[float, ...]
    slot_ms: int

    def world(self, seed: int = 0) -> RecordedWorld:
        return RecordedWorld(self.values, SUCCESS, seed, tolerances=self.tolerances)

    def policy(self, **options: Any) -> Drift:
        return Drift(self.tolerances, slots_per_day=DAY_MS / self.slot_ms, **options)

    def outcomes(self, **options: Any) -> list[Outcome]:
        paths = (
            play(self.policy(**options), world, slot_ms=self.slot_ms)
            for world in map(self.world, SEEDS)
        )
        return [path.outcome() for path in paths]


def read(name: str, files: str, slot: str, tolerances: dict[str, float]) -> Case:
    slot_ms = parse_duration_ms(slot)
    numbers = load_numbers(shared(f"data/{files}"), ReadOptions(), [*tolerances], slot_ms)
    return Case(name, numbers.values, tuple(tolerances.values()), slot_ms)


def shared_cases() -> Iterator[Case]:
    for column, tolerance in OFFICE.items():
        yield read(f"occupancy {column}", "occupancy_*.txt", "60s", {column: tolerance})
    yield read("occupancy, all four", "occupancy_*.txt", "60s", OFFICE)
    yield read("office temperature", "office_temperature.csv", "1h", {"value": 2})
    yield read("room temperature", "room_temperature.csv", "30min", {"temp": 1})
    yield read("tower weather", "tower_weather.csv", "30min", {"temperature": 2, "humidity": 10})
    yield read("fort temperature", "fort_weather.csv", "10min", {"temperature": 2})


def listed_cases(manifest: Path) -> Iterator[Case]:
    for entry in json.loads(manifest.read_text()):
        if entry["tolerance"] is not None:
            paths = [manifest.parent / name for name in entry["files"]]
            numbers = load_numbers(paths, ReadOptions(**entry["options"]), None, entry["slot_ms"])
            yield Case(entry["name"], numbers.values, (entry["tolerance"],), entry["slot_ms"])


def made_up_cases(slots: int = 20_000) -> Iterator[Case]:
    """Sources with nothing to learn, on which a fixed period is hard or impossible to beat."""
    random = np.random.default_rng(7)
    steps, noise = random.normal(0, 1, (2, slots, 1))
    doors = (random.random((slots, 2)) < 0.005).cumsum(axis=0) % 2.0
    yield Case("random walk", steps.cumsum(axis=0), (5,), 60_000)
    yield Case("two random doors", doors, (0, 0), 60_000)
    yield Case("steady rise", np.arange(slots, dtype=float)[:, None], (50,), 60_000)
    yield Case("noise of half the tolerance", noise, (2,), 60_000)


def summarise(ratios: Sequence[float]) -> None:
    print(f"geometric mean {geometric_mean(ratios):.3f}, worst {max(ratios):.3f}\n")


def against_periods(cases: Sequence[Case]) -> None:
    row("recording", "slots", "λ", "best period", "fixed", "drift", "ratio", "standard error")
    ratios = []
    for case in cases:
        sweep = PeriodSweep(case.world())
        periods = {period: sweep.fixed(period) for period in sweep.periods()}
        for poll_cost in POLL_COSTS:
            fixed, period = min((each.cost(poll_cost), n) for n, each in periods.items())
            costs = np.array([each.cost(poll_cost) for each in case.outcomes(poll_cost=poll_cost)])
            ratios.append(costs.mean() / fixed)
            error = costs.std(ddof=1) / np.sqrt(len(costs)) / fixed
            figures = (f"{figure:.3f}" for figure in (fixed, costs.mean(), ratios[-1], error))
            row(case.name, len(case.values), poll_cost, period, *figures)
    summarise(ratios)


def forecasts(case: Case, waits: int) -> NDArray[np.float64]:
    """After each reply, the outlook for so many waits ahead, beside what then came true.

    The columns are the chance of being wrong, whether it was, the expected AoII and the AoII.
    """
    rows = []
    for poll_cost in POLL_COSTS:
        policy, slots = case.policy(poll_cost=poll_cost), len(case.values)
        for slot, reply in run_polls(policy, case.world(), slots):
            if reply and (end := slot + waits * (policy.next_poll(slot) - slot)) < slots:
                chance_right, expected_aoii = policy.outlook(end)
                wrong = is_wrong(case.values[slot : end + 1], case.values[slot], case.tolerances)
                rows.append((1 - chance_right, wrong[-1], expected_aoii, aoii_by_slot(wrong)[-1]))
    return np.array(rows)


def outlook(cases: Sequence[Case]) -> None:
    for waits in (1, 4):
        by_case = [forecasts(case, waits) for case in cases]
        chances, wrong, _, _ = np.concatenate(by_case).T
        row(f"chance of wrong, {waits} wait(s) ahead", "forecasts", "mean chance", "share wrong")
        for least, most in pairwise((0, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 1)):
            if (chosen := (least < chances) & (chances <= most)).any():
                means = (f"{column[chosen].mean():.3f}" for column in (chances, wrong))
                row(f"{least} to {most}", chosen.sum(), *means)
        ratios = [each[:, 2].sum() / each[:, 3].sum() for each in by_case]
        spread = f"median {median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
        print(f"expected ÷ true AoII: {spread}\n")


def budgets(cases: Sequence[Case]) -> None:
    row("recording", "polls a day allowed", "spent ÷ allowed")
    for case in cases:
        for rate in (1 / 10, 1 / 40):
            polls_per_day = rate * DAY_MS / case.slot_ms
            spent = play(case.policy(polls_per_day=polls_per_day), case.world()).sent.mean()
            row(case.name, f"{polls_per_day:g}", f"{spent / rate:.3f}")


def speed(replies: int = 3000) -> None:
    row("values", "CPU µs for each reply", "bytes of snapshot")
    for count in (1, 16):
        steps = np.random.default_rng(0).normal(0, 0.5, (replies, count))
        policy, slot = Drift((1,) * count, poll_cost=5, slots_per_day=1440), 0
        started = process_time()
        for values in steps.cumsum(axis=0).tolist():
            policy.observe(slot := policy.next_poll(slot), Reply(values))
        each_us = (process_time() - started) / replies * 1e6
        row(count, f"{each_us:.0f}", len(json.dumps(policy.snapshot())))


ON_RECORDINGS = {
    "periods": against_periods,
    "outlook": outlook,
    "budgets": budgets,
}
OTHERS = {"made-up": lambda: against_periods([*made_up_cases()]), "speed": speed}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice([*ON_RECORDINGS, *OTHERS]))
@click.option("--manifest", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def main(parts: Sequence[str], manifest: Path | None) -> None:
    for part in parts or [*ON_RECORDINGS, *OTHERS]:
        if part in OTHERS:
            OTHERS[part]()
        else:
            ON_RECORDINGS[part]([*(listed_cases(manifest) if manifest else shared_cases())])


if __name__ == "__main__":
    main()
