"""The markov policy against the best fixed period, against the optimum, and on a budget.

Run: .venv/bin/python tools/bench_markov.py [PART or FOLDER]...

The parts are recordings, others, chains, jumps, budgets and speed. A folder holds
recordings and a manifest.json: a list with the name, files, options (as for ReadOptions) and
slot_ms of each. Set SEEDS for more than 8.
"""

import json
import os
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from statistics import geometric_mean, mean, stdev
from time import process_time
from typing import NamedTuple

import click
import made_up_sources
import numpy as np
from made_up_sources import States

from aoii.durations import DAY_MS, parse_duration_ms
from aoii.lab.simulation.baselines import PeriodSweep
from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.outcome import Outcome, play
from aoii.lab.simulation.worlds import JumpingWorld, RecordedWorld
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import MAX_SLOTS, Problem, Schedule
from aoii.policies.markov import Markov
from aoii.recordings import ReadOptions, load_recording

SHARED = Path(__file__).resolve().parents[2] / "shared"
SEEDS = range(int(os.environ.get("SEEDS", 8)))
SUCCESS = 0.8
POLL_COSTS = (5, 20)


class Trace(NamedTuple):
    name: str
    states: States
    slots_per_day: float

    def worlds(self) -> list[RecordedWorld]:
        return [RecordedWorld(self.states, SUCCESS, seed) for seed in SEEDS]

    def learn(self, **options: float) -> list[Outcome]:
        policy = partial(Markov, int(self.states.max()) + 1, **options)  # type: ignore[arg-type]
        return [play(policy(), world).outcome() for world in self.worlds()]


def shared(relative: str) -> list[Path]:
    if paths := sorted(SHARED.glob(relative)):
        return paths
    raise click.ClickException(f"This part needs {SHARED / relative}.")


def read(name: str, files: str, column: str, slot: str, *edges: float) -> Trace:
    options = ReadOptions(column=column, edges=edges or None)
    recording = load_recording(shared(f"data/{files}"), options, slot_ms=parse_duration_ms(slot))
    return Trace(name, recording.states, DAY_MS / recording.slot_ms)


def main_traces() -> Iterator[Trace]:
    yield read("occupancy", "occupancy_*.txt", "Occupancy", "60s")
    yield read("office temperature", "office_temperature.csv", "value", "1h", 68, 72, 75)
    yield read("fridge", "fridge_*.csv", "2", "30s", 50)


def other_traces() -> Iterator[Trace]:
    yield read("office light", "occupancy_*.txt", "Light", "60s", 10, 300, 500)
    yield read("office CO2", "occupancy_*.txt", "CO2", "60s")
    yield read("office humidity", "occupancy_*.txt", "Humidity", "60s")
    yield Trace("made-up motion", made_up_sources.motion(0), 1440)
    yield Trace("made-up machine", made_up_sources.machine(0), 288)
    yield Trace("made-up daylight", made_up_sources.daylight(0), 288)


def traces_in(folder: Path) -> Iterator[Trace]:
    """Each recording in three states, or in fewer if it has fewer values."""
    for entry in json.loads((folder / "manifest.json").read_text()):
        paths, options = [folder / name for name in entry["files"]], ReadOptions(**entry["options"])
        recording = load_recording(paths, options, slot_ms=entry["slot_ms"], states=3)
        yield Trace(entry["name"], recording.states, DAY_MS / recording.slot_ms)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def against_fixed(traces: Iterator[Trace], poll_costs: tuple[int, ...] = POLL_COSTS) -> None:
    row("recording", "slots", "changes", "λ", "best period", "ratio", "ratio with no clock")
    ratios = []
    for trace in traces:
        sweep = PeriodSweep(trace.worlds()[0])
        periods = {period: sweep.fixed(period) for period in sweep.periods()}
        for poll_cost in poll_costs:
            fixed, period = min((each.cost(poll_cost), n) for n, each in periods.items())
            ours, clockless = (
                [
                    outcome.cost(poll_cost) / fixed
                    for outcome in trace.learn(poll_cost=poll_cost, **clock)
                ]
                for clock in ({"slots_per_day": trace.slots_per_day}, {})
            )
            ratios.append(mean(ours))
            ratio = f"{mean(ours):.3f} ± {2 * stdev(ours) / len(ours) ** 0.5:.3f}"
            size = len(trace.states), np.count_nonzero(np.diff(trace.states))
            row(trace.name, *size, poll_cost, period, ratio, f"{mean(clockless):.3f}")
    print(f"geometric mean {geometric_mean(ratios):.3f}, worst {max(ratios):.3f}")


def recordings() -> None:
    against_fixed(main_traces())


def others() -> None:
    against_fixed(other_traces())


def chains() -> None:
    row("states", "optimum", "markov", "above the optimum")
    for case in json.loads(shared("reference/optimal.json")[0].read_text())["general"]:
        matrix, poll_cost = case["matrix"], case["poll_cost"]
        worlds = (
            RecordedWorld(made_up_sources.chain(matrix, 200_000, seed), case["success"], seed)
            for seed in SEEDS
        )
        cost = mean(
            play(Markov(len(matrix), poll_cost, slots_per_day=1440), world)
            .outcome()
            .cost(poll_cost)
            for world in worlds
        )
        row(len(matrix), f"{case['cost']:.4f}", f"{cost:.4f}", f"{cost / case['cost'] - 1:.1%}")


def excess_after_jump(before: Problem, after: Problem, seed: int) -> float:
    """The true cost of the thresholds played in deliveries 250 to 300, after 3,000 at the old r."""
    policy = Markov(before.states, before.poll_cost, slots_per_day=1440)
    slots, played = [-1], []
    for problem, count in ((before, 3000), (after, 300)):
        world = JumpingWorld(problem.states, problem.r, problem.success, seed, count)
        polls = run_polls(policy, world, MAX_SLOTS, slots[-1] + 1)
        for slot in islice((slot for slot, reply in polls if reply), count):
            slots.append(slot)
            played.append(policy.next_poll(slot + 1) - slot - 1)
    costs = [averages(after, Schedule.from_threshold(n)).cost for n in played[-50:]]
    cost = np.average(costs, weights=[n + 1 / after.success for n in played[-50:]])
    return float(cost / averages(after, optimal_schedule(after)).cost - 1)


def jumps() -> None:
    row("N", "λ", "r", "above the new optimum", "worst seed")
    for states, slow, fast in ((2, 0.002, 0.02), (5, 0.0005, 0.005), (5, 0.005, 0.05)):
        for poll_cost in POLL_COSTS:
            for old, new in pairwise((slow, fast, slow)):
                before, after = (Problem(states, r, SUCCESS, poll_cost) for r in (old, new))
                excess = [excess_after_jump(before, after, seed) for seed in SEEDS]
                row(
                    states,
                    poll_cost,
                    f"{old} to {new}",
                    f"{mean(excess):.1%}",
                    f"{max(excess):.1%}",
                )


def budgets() -> None:
    row("recording", "polls a day allowed", "sent", "worst seed")
    for trace in main_traces():
        for share in (0.02, 0.2):
            allowed = round(share * trace.slots_per_day, 1)
            outcomes = trace.learn(polls_per_day=allowed, slots_per_day=trace.slots_per_day)
            sent = [outcome.transmissions * trace.slots_per_day for outcome in outcomes]
            worst = max((each / allowed - 1 for each in sent), key=abs)
            row(trace.name, allowed, f"{mean(sent):.2f}", f"{worst:+.1%}")


def speed() -> None:
    row("states", "ms an update, first 200", "ms an update, first 5,000", "snapshot, kB")
    for states in (2, 16, 64):
        policy = Markov(states, 5, slots_per_day=1440)
        polls = run_polls(policy, JumpingWorld(states, 0.02 / (states - 1), 1, 0, 0), MAX_SLOTS)
        started_s, times_ms = process_time(), []
        for done, updates in pairwise((0, 200, 5000)):
            list(islice(polls, updates - done))
            times_ms.append(f"{1000 * (process_time() - started_s) / updates:.2f}")
        row(states, *times_ms, f"{len(json.dumps(policy.snapshot())) / 1000:.1f}")


PARTS = {part.__name__: part for part in (recordings, others, chains, jumps, budgets, speed)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1)
def main(parts: tuple[str, ...]) -> None:
    for part in parts or PARTS:
        print(f"\n{part}")
        if part in PARTS:
            PARTS[part]()
        elif Path(part, "manifest.json").is_file():
            against_fixed(traces_in(Path(part)), poll_costs=(8,))
        else:
            raise click.UsageError(f"{part} is neither a part nor a folder with a manifest.json.")


if __name__ == "__main__":
    main()
