"""From a poll cost to what it buys, and from a wish back to the poll cost that meets it."""

from collections.abc import Callable
from typing import NamedTuple

from aoii.durations import DAY_MS
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.planning.energy import battery_days, mean_current_ma, polled_usage
from aoii.testbed.spec import NodeSpec
from aoii_protocol.frames import Poll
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
    airtime_s_per_day: float
    """The gateway's, for this node."""
    mean_aoii_s: float
    current_ma: float | None
    battery_days: float | None


def plan_node(node: NodeSpec, assumed: Assumptions, poll_cost: float) -> Plan:
    problem = Problem(node.source.states, assumed.r, assumed.success, poll_cost / node.weight)
    _, mean_aoii, poll_rate = averages(problem, optimal_schedule(problem))
    current_ma = None
    if not node.is_wired:
        usage = polled_usage(node, assumed.slot_ms, poll_rate, assumed.success)
        current_ma = mean_current_ma(node, usage)
    polls_per_day = poll_rate * DAY_MS / assumed.slot_ms
    return Plan(
        "poll",
        poll_cost,
        polls_per_day,
        polls_per_day * node.gateway.airtime_ms(packet_bytes(Poll)) / 1000,
        mean_aoii * assumed.slot_ms / 1000,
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
