"""`aoii simulate`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from aoii.cli import options
from aoii.cli.progress import progress_bar
from aoii.durations import format_duration
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem

if TYPE_CHECKING:
    from aoii.simulation.statistics import Estimate


@click.command()
@options.policy()
@options.states(5)
@options.r(0.1)
@options.success(0.5)
@options.poll_cost(8)
@options.period()
@click.option("--learn-success", is_flag=True, help="Keep --success from the policy.")
@options.slots(100_000)
@options.slot("1min")
@options.runs(20)
@options.seed()
@options.workers()
@click.option(
    "--csv",
    "csv_path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the curves of cost and regret to this file.",
)
@options.as_json()
def command(
    policy: str,
    states: int,
    r: float,
    success: float,
    poll_cost: float,
    period: int | None,
    learn_success: bool,
    slots: int,
    slot_ms: int,
    runs: int,
    seed: int,
    workers: int | None,
    csv_path: Path | None,
    as_json: bool,
) -> None:
    """Measure a policy's cost and regret on a simulated source."""
    from aoii.simulation.curves import write_curves
    from aoii.simulation.experiment import Experiment, run_experiment
    from aoii.simulation.workers import Workers

    problem = Problem(states, r, success, poll_cost)
    experiment = Experiment(problem, policy, slots, seed, period, tell_success=not learn_success)
    # Refuse a bad policy or path now, and not after the work.
    experiment.new_policy()
    if csv_path:
        csv_path.open("a").close()
    with Workers(1 if runs == 1 else workers) as pool, progress_bar("Simulating", runs) as on_run:
        curve = run_experiment(experiment, runs, pool, on_run)
    if csv_path:
        write_curves(csv_path, {policy: curve})

    end = curve[-1]
    optimal_cost = averages(problem, optimal_schedule(problem)).cost
    if as_json:
        run = {"policy": policy, "runs": runs, "optimal_cost": optimal_cost}
        options.print_json(run | end.columns())
        return
    length = f"{slots:,} slots ({format_duration(slots * slot_ms)})"
    click.echo(f"{policy}: {runs:,} × {length}; means and 95% confidence intervals\n")
    click.echo(f"cost a slot   {_show(end.cost)}  (the optimum is {optimal_cost:.5g})")
    click.echo(f"regret        {_show(end.regret)}")
    click.echo(f"mean AoII     {_show(end.mean_aoii)} slots")
    click.echo(f"polls a slot  {_show(end.poll_rate)}")


def _show(estimate: "Estimate") -> str:
    mean, margin = estimate
    text = f"{mean:,.0f}" if mean >= 1000 else f"{mean:.5g}"
    if margin is None:
        return text
    return f"{text} ± {margin:,.0f}" if margin >= 10 else f"{text} ± {margin:.2g}"
