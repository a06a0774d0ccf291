"""`aoii simulate`"""

from pathlib import Path

import click

from aoii.cli import options
from aoii.cli.progress import progress_bar
from aoii.durations import DAY_MS, format_duration
from aoii.model.parameters import Problem


@click.command()
@options.mode()
@options.policy()
@options.states(5)
@options.r(0.1)
@options.success(0.5)
@options.poll_cost(8)
@options.polls_per_day()
@options.sample_cost(0)
@options.heartbeat
@options.period()
@click.option("--learn-success", is_flag=True, help="Keep --success from the policy.")
@options.slots(100_000)
@options.slot("1min")
@options.runs(20)
@options.seed()
@options.workers
@options.file("--csv", "csv_path", help="Write the curves of cost and regret to this file.")
@options.as_json
def command(
    mode: str,
    policy: str,
    states: int,
    r: float,
    success: float,
    poll_cost: float,
    polls_per_day: float | None,
    sample_cost: float,
    heartbeat: str | None,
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
    """Measure a policy's cost and regret on a simulated source.

    There is no regret with --mode watch or auto, --sample-cost or --polls-per-day.
    """
    from aoii.lab.simulation.experiment import DailyBudget, Experiment, run_experiment, write_curves
    from aoii.lab.simulation.workers import Workers

    options.refuse_two_prices(polls_per_day, options.was_given("poll_cost"))
    budget = None
    if polls_per_day is not None:
        budget, poll_cost = DailyBudget(polls_per_day, DAY_MS / slot_ms), 0
    experiment = Experiment(
        Problem(states, r, success, poll_cost),
        policy,
        slots,
        seed,
        period,
        tell_success=not learn_success,
        mode=mode,
        sample_cost=sample_cost,
        heartbeat_slots=options.heartbeat_slots(heartbeat, slot_ms),
        budget=budget,
    )
    name = policy if mode == "poll" else mode
    # Refuse a bad policy or path now, and not after the work.
    experiment.new_policy()
    if csv_path:
        csv_path.open("a").close()
    with Workers(1 if runs == 1 else workers) as pool, progress_bar("Simulating", runs) as on_run:
        curve = run_experiment(experiment, runs, pool, on_run)
    if csv_path:
        write_curves(csv_path, {name: curve})

    end = curve[-1]
    optimal_cost = experiment.optimal_cost()
    if as_json:
        setting = {"policy": name, "runs": runs, "optimal_cost": optimal_cost}
        options.print_json(setting | end.columns())
        return
    length = f"{slots:,} slots ({format_duration(slots * slot_ms)})"
    click.echo(f"{name}: {runs:,} × {length}; means and 95% confidence intervals\n")
    click.echo(f"cost a slot   {end.cost.shown(5)}  (the optimum is {optimal_cost:.5g})")
    if end.regret is not None:
        click.echo(f"regret        {end.regret.shown(5)}")
    click.echo(f"mean AoII     {end.mean_aoii.shown(5)} slots")
    if end.sample_rate is None:
        click.echo(f"polls a slot  {end.poll_rate.shown(5)}")
    else:
        click.echo(f"transmissions {end.poll_rate.shown(5)} a slot")
        click.echo(f"samples       {end.sample_rate.shown(5)} a slot")
    if budget:
        spent = end.poll_rate.mean * budget.slots_per_day
        click.echo(f"polls a day   {spent:,.1f} of {polls_per_day:g}, which the cost leaves out")
