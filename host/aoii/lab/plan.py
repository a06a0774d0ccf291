"""From a poll cost to what it buys, and from a goal back to the poll cost that meets it.

A node that keeps appointments, or has numbers, is planned by running its own learner on a made-up
source. For the others the model gives the best policy in closed form, which their learners reach.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aoii.config import energy
from aoii.config.behaviour import Behaviour, behaviour_of
from aoii.config.spec import Battery, NodeSpec
from aoii.config.values import ValueSpec
from aoii.core.battery import Steward
from aoii.core.learner import make_node_learner
from aoii.durations import DAY_MS
from aoii.errors import UserError
from aoii.lab.simulation.loop import appointment_success, run_transmissions
from aoii.lab.simulation.outcome import play, score
from aoii.lab.simulation.worlds import RecordedWorld
from aoii.model.averages import averages
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem, Schedule
from aoii.model.watching import Watching, best_watching, price_of_poll
from aoii.policies.interface import Learner
from aoii_protocol.frames import Ack, Advice, Appointment, Frame, Poll
from aoii_protocol.limits import MAX_STATES

# Three figures from 0.001 to 1e15: costs that can be typed back into the file.
_COSTS = [0.0] + [float(f"{m}e{e}") for e in range(-5, 13) for m in range(100, 1000)]
DEAREST_COST = _COSTS[-1]
# A learner is run only at this cost times a power of two, and interpolated in between. The result
# is then smooth, where one run for each cost would be ragged and a search would need dozens.
_ANCHOR_COST = 5.0
_SEARCH_GROWTH = 16
_DEAREST_RUN_COST = _ANCHOR_COST * 2**32  # no learner polls any less above this
_RUN_POLLS = 1200
_MOST_RUN_SLOTS = 400_000
_ADAPTIVE_RUN_MS, _MOST_ADAPTIVE_SLOTS = 20 * DAY_MS, 60_000
_WARM_UP_SHARE = 0.25
# A random walk that is looked at in steps passes a bound by this many of them, on average.
_OVERSHOOT_STEPS = 0.583


class Assumptions(NamedTuple):
    slot_ms: int
    change_chance: float
    """The chance in each slot that the state changes, or that a number leaves its tolerance."""
    success: float
    battery_mah: float


class Plan(NamedTuple):
    """What a poll cost buys for one node. Each figure is an estimate."""

    mode: str
    poll_cost: float
    polls_per_day: float
    """Or reports, from a node that watches."""
    airtime_s_per_day: float
    """The gateway's, for this node."""
    mean_aoii_s: float
    current_ma: float | None
    battery_days: float | None


class _Traffic(NamedTuple):
    """Means per slot."""

    rate: float
    aoii: float


class Planner:
    """Plans one node, at any poll cost."""

    def __init__(self, node: NodeSpec, assumed: Assumptions) -> None:
        self._node = node
        self._assumed = assumed
        self._hardware = energy.Hardware.of(node)
        # A value that has left its tolerance seldom comes back, like a state among many.
        self._states = len(node.state_names) or MAX_STATES
        self._r = assumed.change_chance / (self._states - 1)
        self._runs: dict[float, _Traffic] = {}
        self._polling, self._can_be_steered = Behaviour.POLLED, False
        if node.mode != "adaptive":
            self._ask_policy()

    def _ask_policy(self) -> None:
        """Finds out how the node behaves while it is polled, and whether it keeps to a budget."""
        node = self._node
        try:
            learner = self._learner(_ANCHOR_COST, _MOST_RUN_SLOTS)
            self._polling = behaviour_of(learner, node.sleep != "never")
            keeps_budget = learner.keeps_budget
        except UserError:
            if node.followed is None and node.mode == "poll":
                raise
            # A user's policy that is not at hand is taken to be the best one.
            keeps_budget = False
        self._can_be_steered = keeps_budget and node.mode == "poll" and not node.is_wired
        self._is_booked = self._polling is Behaviour.BOOKED

    def plan(self, poll_cost: float) -> Plan:
        """The plan at this poll cost. In mode `auto` it is that of the cheaper mode."""
        node, (slot_ms, _, success, _) = self._node, self._assumed
        price, sample_cost = poll_cost / node.weight, node.sample_cost / node.weight
        if node.mode == "adaptive":
            return self.adaptive_plan(poll_cost)
        if node.mode == "watch":
            return self._watching_plan(poll_cost, self._watching(price))
        if node.mode == "auto":
            watching = self._watching(price)
            price = price_of_poll(price, sample_cost, success)
            problem = self._problem(price, success)
            if watching.cost + sample_cost < averages(problem, optimal_schedule(problem)).cost:
                return self._watching_plan(poll_cost, watching)
        if self._is_booked or node.followed is None:
            traffic = self._learned(price * node.weight)
        else:
            problem = self._problem(price, success)
            best = averages(problem, optimal_schedule(problem))
            traffic = _Traffic(best.poll_rate, best.mean_aoii)
        heard_rate = traffic.rate * (1 if self._is_booked else success)
        usage = energy.usage_of(self._polling, self._hardware, slot_ms, heard_rate, success)
        return self._plan(
            "poll", poll_cost, traffic, usage, Appointment if self._is_booked else Poll
        )

    def lasting_plan(self, days: float) -> Plan:
        """What the monitor does for a battery that is to last so long, whether it will or not."""
        node = replace(self._node, battery=Battery(self._assumed.battery_mah, days))
        if node.mode == "adaptive" and not node.is_wired:
            return self.adaptive_plan(node.poll_cost, Steward(node, self._assumed.slot_ms))
        if not self._can_be_steered:
            return self.plan(node.poll_cost)
        allowed_ma = Steward(node, self._assumed.slot_ms).allowed_ma()
        return self.cheapest_plan(lambda plan: (plan.current_ma or 0) <= allowed_ma)

    def adaptive_plan(self, poll_cost: float, steward: Steward | None = None) -> Plan:
        """Runs the node's own rule and learner at this poll cost, or as the steward steers them."""
        node, (slot_ms, change_chance, success, _) = self._node, self._assumed
        slots = int(min(max(_ADAPTIVE_RUN_MS // slot_ms, _RUN_POLLS), _MOST_ADAPTIVE_SLOTS))
        paced = node.paced_tolerances
        counting = sum(value.slack is not None for value in node.values)
        # Switches and chips report by themselves. They have their share of the changes.
        pin_rate = min(change_chance * _unasked_reports(node) / max(counting, 1), 1)
        options = node.policy_options | {"poll_cost": poll_cost}
        learner = make_node_learner(replace(node, policy_options=options), slot_ms, slots)
        if steward:
            budget = steward.gauge.reports_per_day_at(steward.allowed_ma())
            learner.set_budget(max(budget - pin_rate * DAY_MS / slot_ms, budget / 10))
        world = self._world(slots)
        world = RecordedWorld(world.truth.reshape(slots, -1), success, 0, tolerances=paced)
        path = play(learner, world, slot_ms=slot_ms)
        settled = slice(int(_WARM_UP_SHARE * slots), None)
        aoii, sent, looks = (
            float(each[settled].mean()) for each in (path.aoii, path.sent, path.sampled)
        )
        if all(node.is_watched):
            sent = looks = max(slot_ms / node.heartbeat_ms - pin_rate / 2, 0)
        else:  # with a long slot, it looks and reports between its turns too
            sent = max(sent, slot_ms / node.heartbeat_ms)
            looks = max(looks, sent, slot_ms / (node.within_ms or node.heartbeat_ms))
        rate = sent + pin_rate
        usage = energy.usage_of(
            Behaviour.ADAPTIVE, self._hardware, slot_ms, rate, success, looks - sent
        )
        return self._plan("adaptive", poll_cost, _Traffic(rate, aoii), usage, Advice)

    def cheapest_plan(self, meets: Callable[[Plan], bool]) -> Plan:
        """The plan at the lowest poll cost that `meets` a goal, or else at the highest there is."""
        # It starts among the usual costs, since a run at a vast one is slow and seldom needed.
        low, high, last = 0, _COSTS.index(_ANCHOR_COST), len(_COSTS) - 1
        while high < last and not meets(self.plan(_COSTS[high])):
            low, high = high + 1, min(bisect_left(_COSTS, _COSTS[high] * _SEARCH_GROWTH), last)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if meets(self.plan(_COSTS[middle])) else (middle + 1, high)
        return self.plan(_COSTS[low])

    def _problem(self, price: float, success: float) -> Problem:
        return Problem(self._states, self._r, success, price)

    def _watching(self, price: float) -> Watching:
        node, success = self._node, self._assumed.success
        if self._hardware.wakes_on_pins:
            price, success = 0 if node.every_change else price, appointment_success(success)
        return best_watching(self._problem(price, success), node.heartbeat_slots)

    def _watching_plan(self, poll_cost: float, watching: Watching) -> Plan:
        hardware, (slot_ms, change_chance, success, _) = self._hardware, self._assumed
        rate = watching.report_rate
        # On pins, each change wakes it. If it is to be patient, so does the end of its patience.
        looks = change_chance * (watching.patience_slots > 1)
        heard_rate = rate * (1 if hardware.wakes_on_pins else success)
        usage = energy.usage_of(Behaviour.WATCHING, hardware, slot_ms, heard_rate, success, looks)
        return self._plan("watch", poll_cost, _Traffic(rate, watching.mean_aoii), usage, Ack)

    def _plan(
        self, mode: str, poll_cost: float, traffic: _Traffic, usage: energy.Usage, sent: type[Frame]
    ) -> Plan:
        hardware, (slot_ms, _, _, battery_mah) = self._hardware, self._assumed
        current_ma = None if self._node.is_wired else energy.mean_current_ma(hardware, usage)
        loss_ma = self._node.cells.loss_ma(battery_mah)
        polls_per_day = traffic.rate * DAY_MS / slot_ms
        return Plan(
            mode,
            poll_cost,
            polls_per_day,
            polls_per_day * hardware.frame_ms(sent) / 1000,
            traffic.aoii * slot_ms / 1000,
            current_ma,
            current_ma and energy.battery_days(current_ma + loss_ma, battery_mah),
        )

    def _learned(self, poll_cost: float) -> _Traffic:
        doublings = math.log2(min(max(poll_cost, _COSTS[1]), _DEAREST_RUN_COST) / _ANCHOR_COST)
        below, above = (
            self._run(_ANCHOR_COST * 2.0 ** bound(doublings)) for bound in (math.floor, math.ceil)
        )
        share = doublings % 1
        rate, aoii = (
            low ** (1 - share) * high**share for low, high in zip(below, above, strict=True)
        )
        if self._node.followed is None:
            return _Traffic(rate, aoii)
        # A run has too few changes to give the AoII well, but the rate fixes it.
        problem = self._problem(0, appointment_success(self._assumed.success))
        threshold = max((1 / max(rate, 1e-9) - 1) / problem.success, 0)
        whole, part = int(threshold), threshold % 1
        shorter, longer = (
            averages(problem, Schedule.from_threshold(whole + more)).mean_aoii for more in (0, 1)
        )
        return _Traffic(rate, shorter + part * (longer - shorter))

    def _learner(self, poll_cost: float, horizon: int) -> Learner:
        """The node's polling learner, but at this poll cost and with no budget."""
        options = self._node.policy_options | {"poll_cost": poll_cost, "r": self._r}
        options.pop("polls_per_day", None)
        node = replace(self._node, mode="poll", policy_options=options)
        return make_node_learner(node, self._assumed.slot_ms, horizon)

    def _run(self, poll_cost: float) -> _Traffic:
        if poll_cost in self._runs:
            return self._runs[poll_cost]
        node, (slot_ms, change_chance, _, _) = self._node, self._assumed
        # A learner waits less than this on average, so the source outlasts the run.
        wait_slots = 2 + 2 * (3 * poll_cost / node.weight / max(change_chance, 1e-9)) ** (1 / 3)
        slots = int(min(_RUN_POLLS * wait_slots, _MOST_RUN_SLOTS))
        world = self._world(slots)
        transmissions = run_transmissions(
            self._learner(poll_cost, slots),
            world,
            slots,
            slot_ms=slot_ms,
            sleeps=node.sleep != "never",
        )
        polls = list(islice(transmissions, _RUN_POLLS))
        counted = polls[int(_WARM_UP_SHARE * len(polls)) :]
        start, end = (counted[0].slot, counted[-1].slot) if len(counted) > 1 else (0, slots)
        aoii = 0.0
        if node.followed is None:
            aoii = float(score(world, polls, np.zeros(slots, bool)).aoii[start:end].mean())
        self._runs[poll_cost] = _Traffic(max(len(counted) - 1, 0) / (end - start), aoii)
        return self._runs[poll_cost]

    def _world(self, slots: int) -> RecordedWorld:
        """A seeded source, whose values that count share the changes evenly."""
        node, (_, change_chance, success, _) = self._node, self._assumed
        random = np.random.default_rng(0)
        slacks = [value.slack for value in node.values]
        counting = [index for index, slack in enumerate(slacks) if slack is not None]
        truth = np.zeros((slots, len(slacks)), np.float32)
        for index in counting:
            truth[:, index] = _series(
                node.values[index], change_chance / len(counting), slots, random
            )
        if node.followed is not None and node.mode != "adaptive":
            return RecordedWorld(truth[:, node.followed], success, random)
        return RecordedWorld(truth, success, random, tolerances=slacks)


def _unasked_reports(node: NodeSpec) -> float:
    """The reports that one change of each watched value makes.

    A chip's coarse limits narrow its window, and a random walk leaves that sooner by the square.
    """
    steps = [
        finest * (not each.alert.is_exact) if each.alert else 0
        for each in node.sensors
        for finest in each.finest
    ]
    return sum(
        (1 - step / 2 / value.slack) ** -2 if value.slack else 1
        for value, step, is_watched in zip(node.values, steps, node.is_watched, strict=True)
        if is_watched and value.slack is not None
    )


def _series(
    value: ValueSpec, change_chance: float, slots: int, random: np.random.Generator
) -> NDArray[Any]:
    """A random walk for a number with a tolerance. A state jumps, exactly as often as assumed."""
    if value.slack:
        step = value.slack / (change_chance**-0.5 - _OVERSHOOT_STEPS)
        return random.normal(0, step, slots).cumsum()
    states = len(value.states) or MAX_STATES
    moves = np.zeros(slots, np.int32)
    changes = random.choice(slots, round(change_chance * slots), replace=False)
    moves[changes] = random.integers(1, states, len(changes))
    return np.asarray(moves.cumsum() % states)
