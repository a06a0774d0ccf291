"""`aoii plan`"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aoii.cli import options
from aoii.cli.testbed_option import testbed_option
from aoii.durations import DAY_MS, format_duration
from aoii.errors import UserError
from aoii.model.parameters import Range

if TYPE_CHECKING:
    from aoii.config.spec import NodeSpec, Testbed
    from aoii.lab.plan import Plan

_POSITIVE = Range(1e-3, 1e9)


@click.command()
@testbed_option
@options.number("--changes-per-day", _POSITIVE, None, "How often you expect a state to change.")
@options.r()
@options.success(0.9)
@options.slot()
@options.poll_cost()
@options.mode(None)
@options.sample_cost(None)
@options.heartbeat()
@options.number("--polls-per-day", _POSITIVE, None, "Find the poll cost that polls this often.")
@options.number("--battery-days", _POSITIVE, None, "Find the poll cost that lasts this long.")
@options.number("--battery-mah", _POSITIVE, 1000, "The capacity of a node's battery.")
@options.as_json()
def command(
    testbed_path: Path,
    changes_per_day: float | None,
    r: float | None,
    success: float,
    slot_ms: int | None,
    polls_per_day: float | None,
    battery_days: float | None,
    battery_mah: float,
    as_json: bool,
    **settings: Any,
) -> None:
    """Estimate polls, airtime, AoII and battery life, or the poll cost that meets a wish."""
    from aoii.config.file import load_testbed
    from aoii.lab.plan import Assumptions, cheapest_plan, plan_node

    if settings["poll_cost"] is not None and (polls_per_day or battery_days):
        raise UserError("--polls-per-day and --battery-days find the poll cost: leave that out.")
    if r and changes_per_day:
        raise UserError("--r and --changes-per-day say the same thing. Give one of them.")
    settings |= {"slot": slot_ms and f"{slot_ms}ms", "r": r}
    testbed = load_testbed(testbed_path, settings)

    def meets(most_polls: float | None, plan: "Plan") -> bool:
        lasts = not (battery_days and plan.battery_days) or plan.battery_days >= battery_days
        return lasts and (not most_polls or plan.polls_per_day <= most_polls)

    plans = {}
    for node in testbed.nodes:
        rate = _rate(node, testbed.slot_ms, changes_per_day)
        plan_for = partial(
            plan_node, node, Assumptions(testbed.slot_ms, rate, success, battery_mah)
        )
        most_polls = polls_per_day or node.policy_options.get("polls_per_day")
        if most_polls or (battery_days and not node.is_wired):
            plan = cheapest_plan(plan_for, partial(meets, most_polls))
            if not meets(most_polls, plan):
                raise UserError(_out_of_reach(node, plan, most_polls))
            plans[node.name] = plan
        else:
            plans[node.name] = plan_for(node.poll_cost)

    if as_json:
        options.print_json({"nodes": {name: plan._asdict() for name, plan in plans.items()}})
    else:
        _print(testbed, plans, success, battery_mah)


def _rate(node: "NodeSpec", slot_ms: int, changes_per_day: float | None) -> float:
    if changes_per_day:
        if changes_per_day > DAY_MS / slot_ms:
            raise UserError(
                f"--changes-per-day may be at most {DAY_MS / slot_ms:,.6g}: once in each slot."
            )
        return changes_per_day * slot_ms / DAY_MS / (node.source.states - 1)
    if not node.policy_options["r"]:
        raise UserError(f"How often does {node.name!r} change? Give --changes-per-day, or --r.")
    return float(node.policy_options["r"])


def _out_of_reach(node: "NodeSpec", best: "Plan", most_polls: float | None) -> str:
    if most_polls and best.polls_per_day > most_polls:
        return (
            f"No poll cost can do that: heartbeats alone have {node.name!r} send "
            f"{best.polls_per_day:,.1f} times a day. Give it a longer heartbeat."
        )
    remedy = "Use a larger battery" if node.sleep == "deep" else 'Set sleep = "deep"'
    if node.sleep == "deep" and best.mode == "watch":
        remedy = 'It wakes in every slot: use a longer slot, mode = "poll" or a larger battery'
    return (
        f"No poll cost can do that: however rarely it sends, {node.name!r} lasts an estimated "
        f"{best.battery_days:,.1f} days. {remedy}."
    )


def _print(testbed: "Testbed", plans: dict[str, "Plan"], success: float, mah: float) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table("node", "mode", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in (
        "poll\ncost",
        "sends\na day",
        "airtime\na day",
        "mean\nAoII",
        "current",
        "battery",
    ):
        table.add_column(heading, justify="right")
    for name, plan in plans.items():
        table.add_row(
            name,
            plan.mode,
            f"{plan.poll_cost:g}",
            f"{plan.polls_per_day:,.1f}",
            format_duration(1000 * plan.airtime_s_per_day),
            format_duration(1000 * plan.mean_aoii_s),
            f"{plan.current_ma:.3g} mA" if plan.current_ma else "wired",
            format_duration(plan.battery_days * DAY_MS) if plan.battery_days else "",
        )
    Console(markup=False, emoji=False).print(table)
    click.echo()
    for name in (name for name, plan in plans.items() if not plan.polls_per_day):
        click.echo(f"At that poll cost it never pays to poll {name}: it changes too fast.")
    for name in (name for name, plan in plans.items() if not plan.poll_cost):
        click.echo(f"At poll cost 0, {name} sends whenever that could lower its AoII, and no more.")
    for gateway in testbed.gateways:
        if gateway.radio:
            used_s = sum(plans[node.name].airtime_s_per_day for node in testbed.nodes_of(gateway))
            share = used_s * 1e6 / DAY_MS / gateway.radio.duty_permille
            warning = " Some polls would have to wait." if share > 0.85 else ""
            click.echo(f"{gateway.name} uses {share:.1%} of the airtime it is allowed.{warning}")
    click.echo(
        f"Estimates, for a symmetric source, success {success:g} and {mah:,g} mAh. "
        "Currents are published figures for the boards."
    )
