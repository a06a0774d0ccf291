"""`aoii plan`"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from aoii.cli import options
from aoii.durations import DAY_MS, format_duration
from aoii.errors import UserError
from aoii.model.parameters import PLANNED_SUCCESS, Range, check

if TYPE_CHECKING:
    from aoii.config.spec import NodeSpec, Testbed
    from aoii.lab.plan import Plan

_NEVER = 1e-9
_USUAL_CHANGES_PER_DAY = 20
_POSITIVE = Range(1e-3, 1e9)
_HEADINGS = (
    ("", "", "poll", "sends", "airtime", "mean", "", "", ""),
    ("node", "mode", "cost", "a day", "a day", "AoII", "current", "mAh", "battery"),
)


class _Goal(NamedTuple):
    most_polls: float | None
    least_days: float | None

    def is_met(self, plan: "Plan") -> bool:
        lasts = (plan.battery_days or math.inf) >= (self.least_days or 0)
        return lasts and plan.polls_per_day <= (self.most_polls or math.inf)

    def excuse(self, node: "NodeSpec", best: "Plan") -> str:
        """Why the goal is missed, and what to do. `best` is the plan that comes nearest to it."""
        from aoii.core.battery import remedy

        if self.is_met(best) and node.mode == "adaptive":
            return f"{node.name!r} changes too often to last that long. Widen a tolerance."
        if self.is_met(best):
            return (
                f"The monitor cannot steer {node.name!r}, whose mode or policy keeps to no budget. "
                f"To have it last that long, give it poll_cost = {best.poll_cost:g} and no days."
            )
        if best.polls_per_day <= (self.most_polls or math.inf):
            return (
                f"No poll cost can do that: however rarely it sends, {node.name!r} lasts an "
                f"estimated {best.battery_days:,.1f} days. {remedy(node, best.mode == 'watch')}"
            )
        sends = f"{node.name!r} send {best.polls_per_day:,.1f} times a day"
        if best.mode != "poll":
            return f"No poll cost can do that: heartbeats alone have {sends}. Lengthen `heartbeat`."
        return f"No poll cost can do that: its policy, period or max_silence has {sends}."


class _Row(NamedTuple):
    node: "NodeSpec"
    plan: "Plan"
    battery_mah: float
    problem: str | None
    is_guess: bool
    """Whether the rate of changes is a default, since the user gave none."""
    is_steered: bool
    """Whether it is an adaptive node whose battery's days take the place of a poll cost."""


@click.command()
@options.testbed
@options.number(
    "--changes-per-day",
    _POSITIVE,
    None,
    "How often a state changes, or a number leaves its tolerance.",
)
@options.r()
@options.success(PLANNED_SUCCESS)
@options.slot()
@options.poll_cost()
@options.mode(None)
@options.sample_cost()
@options.heartbeat
@options.number("--polls-per-day", _POSITIVE, None, "Find the poll cost that polls this often.")
@options.number("--battery-days", _POSITIVE, None, "Find the poll cost that lasts this long.")
@options.number("--battery-mah", _POSITIVE, None, "In place of each node's `battery`, or of 1,000.")
@options.nodes
@options.as_json
def command(
    testbed_path: Path,
    changes_per_day: float | None,
    r: float | None,
    success: float,
    slot_ms: int | None,
    polls_per_day: float | None,
    battery_days: float | None,
    battery_mah: float | None,
    names: tuple[str, ...],
    as_json: bool,
    **settings: Any,
) -> None:
    """Estimate polls, airtime, AoII and battery life.

    Given a budget of polls or of days, it finds the poll cost that meets it.
    """
    from aoii.config.energy import BATTERY_MAH
    from aoii.config.file import load_testbed
    from aoii.config.spec import Battery
    from aoii.lab.plan import Assumptions, Planner

    if settings["poll_cost"] is not None and (polls_per_day or battery_days):
        raise UserError("--polls-per-day and --battery-days find the poll cost: leave that out.")
    if r and changes_per_day:
        raise UserError("--r and --changes-per-day say the same thing. Give one of them.")
    settings |= {"slot": slot_ms and f"{slot_ms}ms", "r": r}
    testbed = load_testbed(testbed_path, settings)

    rows = []
    for node in [testbed.node(name) for name in dict.fromkeys(names)] or testbed.nodes:
        battery = node.battery or Battery(BATTERY_MAH)
        mah = battery_mah or battery.mah
        chance = _change_chance(node, testbed.slot_ms, changes_per_day)
        planner = Planner(node, Assumptions(testbed.slot_ms, chance, success, mah))
        goal = _Goal(polls_per_day, battery_days)
        if is_own_budget := not any(goal):
            goal = _Goal(node.policy_options.get("polls_per_day"), battery.days)
        if node.mode == "adaptive" and goal.most_polls and is_own_budget:
            plan, goal = planner.plan(node.poll_cost), _Goal(None, None)
        elif goal.most_polls or (battery_days and not node.is_wired):
            plan = planner.cheapest_plan(goal.is_met)
        elif goal.least_days:
            plan = planner.lasting_plan(goal.least_days)
        else:
            plan = planner.plan(node.poll_cost)
        problem = None
        if not goal.is_met(plan):
            problem = goal.excuse(node, planner.cheapest_plan(goal.is_met))
        is_guess = not (changes_per_day or node.policy_options["r"]) and chance > _NEVER
        is_steered = is_own_budget and plan.mode == "adaptive" and bool(goal.least_days)
        rows.append(_Row(node, plan, mah, problem, is_guess, is_steered and not node.is_wired))

    if all(row.problem for row in rows):
        raise UserError("\n".join(str(row.problem) for row in rows))
    if as_json:
        nodes = {
            row.node.name: row.plan._asdict()
            | {"problem": row.problem, "alarms": _alarms(row.node)}
            for row in rows
        }
        options.print_json({"nodes": nodes})
    else:
        _print(testbed, rows, success)


def _alarms(node: "NodeSpec") -> dict[str, dict[str, float | None]]:
    from aoii.config.alarms import promise_ms

    times_ms = {v.name: promise_ms(node, n) for n, v in enumerate(node.values) if v.alarm}
    return {name: {"within_s": ms and ms / 1000} for name, ms in times_ms.items()}


def _change_chance(node: "NodeSpec", slot_ms: int, changes_per_day: float | None) -> float:
    if changes_per_day and changes_per_day > DAY_MS / slot_ms:
        raise UserError(
            f"--changes-per-day may be at most {DAY_MS / slot_ms:,.6g}: once in each slot."
        )
    if all(value.slack is None for value in node.values):
        return _NEVER  # its picture is never wrong
    if changes_per_day:
        return changes_per_day * slot_ms / DAY_MS
    if not (r := node.policy_options["r"]):
        # A budget fixes the current, and an adaptive node's depends little on the changes.
        has_budget = "polls_per_day" in node.policy_options or (node.battery and node.battery.days)
        if node.mode == "adaptive" or (node.mode == "poll" and has_budget):
            return min(_USUAL_CHANGES_PER_DAY * slot_ms / DAY_MS, 0.5)
        raise UserError(
            f"How often does {node.name!r} change? Give --changes-per-day, or --r. "
            "To plan one node at a time, give --node."
        )
    states = max(len(node.state_names), 2)
    check(states=states, r=r)
    return float(r) * (states - 1)


def _print(testbed: "Testbed", rows: list[_Row], success: float) -> None:
    from aoii.lab.display import table_lines

    click.echo("\n".join([*table_lines([*_HEADINGS, *map(_cells, rows)]), ""]))
    for remark in dict.fromkeys(remark for row in rows for remark in _remarks(row)):
        click.echo(remark)
    for gateway in testbed.gateways:
        served = [row.plan for row in rows if row.node.gateway is gateway]
        if gateway.radio and served:
            used_s = sum(plan.airtime_s_per_day for plan in served)
            share = used_s * 1e6 / DAY_MS / gateway.radio.duty_permille
            warning = " Some polls would have to wait." if share > 0.85 else ""
            click.echo(f"{gateway.name} uses {share:.1%} of the airtime it is allowed.{warning}")
    click.echo(
        f"Estimates, for success {success:g}, changes that come at random, "
        "and the boards' published currents."
    )


def _cells(row: _Row) -> tuple[str, ...]:
    from aoii.lab.plan import DEAREST_COST

    plan = row.plan
    cost = "any" if plan.poll_cost == DEAREST_COST else f"{plan.poll_cost:g}"
    return (
        row.node.name,
        plan.mode,
        "by days" if row.is_steered else cost,
        f"{plan.polls_per_day:,.1f}",
        format_duration(1000 * plan.airtime_s_per_day),
        format_duration(1000 * plan.mean_aoii_s),
        f"{plan.current_ma:.3g} mA" if plan.current_ma else "wired",
        f"{row.battery_mah:,g}" if plan.current_ma else "",
        format_duration(plan.battery_days * DAY_MS) if plan.battery_days else "",
    )


def _remarks(row: _Row) -> Iterator[str]:
    from aoii.config.alarms import promise_text
    from aoii.config.energy import Hardware

    node, plan, _, problem, is_guess, _ = row
    for place, value in enumerate(node.values):
        if value.alarm:
            told = promise_text(node, place)
            yield f"The alarm of {node.name} on {value.name}, {value.alarm_text}, is {told}."
    if is_guess:
        yield (
            f"{node.name} is taken to change {_USUAL_CHANGES_PER_DAY} times a day. If you know "
            "better, give --changes-per-day."
        )
    if plan.mode == "adaptive" and not plan.mean_aoii_s and not all(node.is_watched):
        yield f"{node.name} sees each slow drift in time. A jump is wrong until its next look."
    if node.cells.has_charger:
        yield f"{node.name} has a charger. Its battery's life is for a time with no supply."
    if caution := node.cells.caution(plan.battery_days or 0):
        yield caution
    if problem:
        yield problem
    elif not plan.polls_per_day:
        yield f"At that poll cost it never pays to poll {node.name}: it changes too fast."
    elif not plan.poll_cost:
        yield f"At poll cost 0, {node.name} sends whenever that could lower its AoII, and no more."
    if node.sleep == "deep" and any(sensor.facts.counts_pulses for sensor in node.sensors):
        yield (
            f"{node.name} can miss a second pulse in the first {Hardware.of(node).blind_ms:.0f} ms "
            'of a wake. If pulses come that close, set sleep = "light".'
        )
    if node.sleep != "never" and (hardware := Hardware.of(node)).is_sleep_ma_assumed:
        yield (
            f"We know no sleep current for a {node.board['title']}, and assume "
            f"{hardware.sleep_ma:g} mA. Measure it, and give it as sleep_ma."
        )
