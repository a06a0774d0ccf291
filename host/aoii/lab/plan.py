"""From a poll cost to what it buys, and from a wish back to the poll cost that meets it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from aoii.config.spec import NodeSpec
from aoii.core.energy import Hardware, battery_days, mean_current_ma, polled_usage, watching_usage
from aoii.durations import DAY_MS
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.model.watching import best_watching, price_of_poll
from aoii_protocol.frames import Ack, Poll
from aoii_protocol.packets import packet_bytes

# Three figures from 0.001 to 1e15: costs that can be typed back into the file.
_COSTS = [0.0] + [float(f"{m}e{e}") for e in range(-5, 13) for m in range(100, 1000)]


class Assumptions(NamedTuple):
    slot_ms: int
    r: float
    success: float
    battery_mah: float


class Plan(NamedTuple):
    """Each figure is an estimate for the best policy on a symmetric source."""

    mode: str
    poll_cost: float
    polls_per_day: float
    """Or reports, from a node that watches."""
    airtime_s_per_day: float
    """The gateway's, for this node."""
    mean_aoii_s: float
    current_ma: float | None
    battery_days: float | None


def plan_node(node: NodeSpec, assumed: Assumptions, poll_cost: float) -> Plan:
    """In mode `auto`, that of the cheaper mode."""
    hardware, slot_ms, success = Hardware.of(node), assumed.slot_ms, assumed.success
    price, sample_cost = poll_cost / node.weight, node.sample_cost / node.weight
    problem = Problem(node.source.states, assumed.r, success, price)
    polling = problem
    if node.mode == "auto":
        polling = replace(problem, poll_cost=price_of_poll(price, sample_cost, success))
    cost, mean_aoii, rate = averages(polling, optimal_schedule(polling))
    mode, usage = "poll", polled_usage(hardware, slot_ms, rate, success)
    if node.mode != "poll":
        watching = best_watching(problem, node.heartbeat_slots)
        if node.mode == "watch" or watching.cost + sample_cost < cost:
            mean_aoii, rate = watching.mean_aoii, watching.report_rate
            mode, usage = "watch", watching_usage(hardware, slot_ms, rate, success)
    current_ma = None if node.is_wired else mean_current_ma(hardware, usage)
    polls_per_day = rate * DAY_MS / slot_ms
    return Plan(
        mode,
        poll_cost,
        polls_per_day,
        polls_per_day * hardware.airtime_ms(packet_bytes(Poll if mode == "poll" else Ack)) / 1000,
        mean_aoii * slot_ms / 1000,
        current_ma,
        current_ma and battery_days(current_ma, assumed.battery_mah),
    )


def cheapest_plan(plan_for: Callable[[float], Plan], meets: Callable[[Plan], bool]) -> Plan:
    """The plan at the lowest poll cost that `meets` the wish, or else at the highest there is."""
    low, high = 0, len(_COSTS) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if meets(plan_for(_COSTS[middle])) else (middle + 1, high)
    return plan_for(_COSTS[low])
