"""`aoii solve`"""

import click

from aoii.cli import options
from aoii.durations import DAY_MS, format_duration
from aoii.model.averages import Averages, averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.model.schedule import Schedule


@click.command()
@options.states(5)
@options.r(0.1)
@options.success(0.5)
@options.poll_cost(8)
@options.slot("1min")
@options.as_json()
def command(
    states: int, r: float, success: float, poll_cost: float, slot_ms: int, as_json: bool
) -> None:
    """Find the best polling policy for a known source."""
    problem = Problem(states, r, success, poll_cost)
    schedule = optimal_schedule(problem)
    best = averages(problem, schedule)
    always = averages(problem, Schedule.from_threshold(0))
    never = averages(problem, None)
    if as_json:
        ages = dict.fromkeys(Schedule._fields) if schedule is None else schedule._asdict()
        others = {"cost_always": always.cost, "cost_never": never.cost}
        options.print_json(ages | best._asdict() | others)
        return
    click.echo(_describe(schedule, slot_ms))
    click.echo(f"\n{'':<13}{'cost':>12}{'mean AoII':>12}{'polls a slot':>14}{'polls a day':>13}")
    for name, figures in (("best", best), ("poll always", always), ("poll never", never)):
        click.echo(_row(name, figures, slot_ms))
    click.echo(f"\nCost is per slot and AoII is in slots. A slot lasts {format_duration(slot_ms)}.")


def _describe(schedule: Schedule | None, slot_ms: int) -> str:
    if schedule is None:
        return "Never poll: at this poll cost, no poll saves as much as it costs."

    def after_delivery(age: int) -> str:
        slots = f"{age + 1:,} slots" if age else "1 slot"
        return f"{slots} ({format_duration((age + 1) * slot_ms)}) after a delivery"

    threshold, every_age_from = schedule
    first = f"Threshold {threshold:,}: poll {after_delivery(threshold)}"
    if every_age_from == threshold:
        return f"{first}, then in every slot until answered."
    text = f"{first}, then in every second slot until answered."
    if every_age_from is None:
        return text
    return f"{text}\nFrom {after_delivery(every_age_from)}, poll in every slot."


def _row(name: str, figures: Averages, slot_ms: int) -> str:
    cost, mean_aoii, poll_rate = figures
    polls_a_day = poll_rate * DAY_MS / slot_ms
    return f"{name:<13}{cost:>12.5g}{mean_aoii:>12.5g}{poll_rate:>14.4g}{polls_a_day:>13,.1f}"
