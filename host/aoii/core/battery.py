"""Steers a node's learner so that its battery lasts the days that the testbed file asks for."""

import math
from collections.abc import Iterator
from dataclasses import replace

from aoii.config import energy
from aoii.config.energy import Hardware, Usage, mean_current_ma
from aoii.config.spec import Battery, NodeSpec
from aoii.core.events import Contact, Reported
from aoii.core.gauge import Gauge, Tally, Visit
from aoii.core.turns import LONGEST_WAIT_MS
from aoii.durations import DAY_MS, HOUR_MS
from aoii.model.parameters import PLANNED_SUCCESS
from aoii.policies.interface import Learner
from aoii.policies.registry import split_policy
from aoii_protocol.timing import IDLE_TURNS_WORTH_A_SYNC

# Steering aims this far past the days asked for, since to fall short is the worse mistake.
_RESERVE = 1.03
# A debt or a saving is spread over the days that are left, but over no less than this share of all.
_LEAST_SPREAD = 0.05
# However short its battery, a node is left this share of its resting current to be polled with.
_LEAST_POLLING_SHARE = 0.1
# The share of its days below which a battery is said to fall short, and above which that is over.
_SHORT, _SUFFICIENT = 0.95, 1.0
# An adaptive node's first days say little of its mean current, since it spends by the hour.
_SETTLED_MS = 3 * DAY_MS


class Steward:
    """Looks after one node's battery: it gauges it, and steers the learner to make it last."""

    def __init__(self, node: NodeSpec, slot_ms: int) -> None:
        self._node = node
        self._hardware = Hardware.of(node)
        self._mah, self._days = node.battery or Battery(0)
        self.gauge = Gauge(self._hardware, slot_ms, self._mah or None)
        self.gauge.tally.cells = node.cells
        max_silence_ms = node.policy_options.get("max_silence", math.inf) * slot_ms
        self._waits_ms = float(slot_ms), max(min(max_silence_ms, LONGEST_WAIT_MS), slot_ms)
        self._steered_ma: float | None = None
        self._falls_short = False

    def resume(self, tally: Tally, learner: Learner) -> None:
        """Takes up an earlier run's tally. Another capacity in the file means another battery."""
        if tally.mah not in (None, self.gauge.tally.mah):
            tally.start_battery()
        self.gauge.tally = replace(tally, mah=self.gauge.tally.mah, cells=self._node.cells)
        self.steer(learner)

    def continue_from(self, last_heard: Contact | None) -> None:
        """Starts from an earlier run's last contact, so that the time since then is counted too."""
        self.gauge.last_heard = self._visit(last_heard) if last_heard else None

    def allowed_ma(self) -> float:
        """The mean current that empties the battery on its last day, but no less than a floor."""
        assert self._days
        tally, resting_ma, is_adaptive = self.gauge.tally, self._least_ma(), self._is_adaptive()
        goal_ma = self._mah / (24 * self._days)
        allowed_ma, life_hours = goal_ma / _RESERVE, 24 * self._days * _RESERVE
        age_hours = tally.age_ms / HOUR_MS
        # Later than that, the battery has most likely been replaced unseen.
        if age_hours < life_hours and not tally.is_supplied:
            saved_mah = allowed_ma * age_hours - tally.used_mah
            if is_adaptive:  # it lasts at least that long, and does not burn what it saves
                saved_mah = min(saved_mah, 0)
            allowed_ma += saved_mah / max(life_hours - age_hours, _LEAST_SPREAD * life_hours)
        allowed_ma, goal_ma = allowed_ma - tally.loss_ma, goal_ma - tally.loss_ma
        least_ma = resting_ma * (1 + _LEAST_POLLING_SHARE)
        # That least must not be the reason why a battery falls short.
        return max(allowed_ma, min(least_ma, goal_ma) if goal_ma > resting_ma else least_ma)

    def steer(self, learner: Learner) -> None:
        """Gives the learner the polls a day that make the battery last, if it can keep to them."""
        if not (self._days and learner.keeps_budget) or self._node.is_wired:
            return
        if self._is_adaptive():
            self._steered_ma = None  # it may draw less than it is allowed, or be woken by pins
            learner.set_budget(self.gauge.reports_per_day_at(self.allowed_ma()))
        else:
            wait_ms = self._affordable_wait_ms()
            self._steered_ma = self.gauge.current_at(wait_ms)
            learner.set_budget(DAY_MS / wait_ms)

    def take(self, contact: Contact, learner: Learner) -> Iterator[tuple[str, bool]]:
        """Counts a contact and steers anew. Yields each notice, and whether it is trouble."""
        if self._node.is_wired:
            return
        visit = self._visit(contact)
        if visit.kind == "poll" and visit.threshold and self._hardware.sleep != "never":
            idle_turns = max(visit.threshold - learner.least_threshold(visit.slot), 0)
            # A Sync in the first of them lengthens the lease, if they would be many.
            visit = visit._replace(
                idle_turns=idle_turns if idle_turns <= IDLE_TURNS_WORTH_A_SYNC else 1
            )
        was_supplied = self.gauge.tally.is_supplied
        if self.gauge.add(visit) and self._mah and not was_supplied:
            yield "has a new or recharged battery, by its voltage. It counts as full.", False
        if self._days and contact.answered:
            self.steer(learner)
            yield from self._outlook(self._days, isinstance(contact, Reported))

    def _is_adaptive(self) -> bool:
        """Whether the node really is adaptive. With old firmware it is polled instead."""
        last = self.gauge.last_heard
        return self._node.mode == "adaptive" and (last is None or last.kind == "report")

    def _least_ma(self) -> float:
        """The current that no steering can go below."""
        if not self._is_adaptive():
            return self.gauge.resting_ma
        _, report_mc = energy.wake_charges_mc(self._hardware, PLANNED_SUCCESS)
        return self.gauge.resting_ma + 1000 * report_mc / self._node.heartbeat_ms

    def _visit(self, contact: Contact) -> Visit:
        return Visit(
            contact.slot,
            contact.kind,
            contact.answered,
            contact.threshold,
            contact.awake_ms,
            contact.battery_mv,
            contact.summary if isinstance(contact, Reported) else None,
            self._hardware.closed_share(contact.reading.values) if contact.reading else 0.5,
        )

    def _outlook(self, days: float, is_watching: bool) -> Iterator[tuple[str, bool]]:
        if (tally := self.gauge.tally).is_supplied:
            return
        # The first hours say little, since the node joins and its learner finds its feet.
        seen_ma = tally.current_ma if tally.recent_ms > DAY_MS / 4 else None
        current_ma = self._steered_ma or seen_ma or self.gauge.resting_ma
        if self._is_adaptive() and tally.recent_ms < _SETTLED_MS:
            current_ma = max(
                min(current_ma, self.allowed_ma()), energy.least_adaptive_ma(self._node)
            )
        left_days = energy.battery_days(
            current_ma + tally.loss_ma, max(self._mah - tally.used_mah, 0)
        )
        life_days, fell_short = tally.age_ms / DAY_MS + left_days, self._falls_short
        self._falls_short = life_days < days * (_SUFFICIENT if fell_short else _SHORT)
        goal = f"{days:,g} days on {self._mah:,g} mAh"
        if fell_short and not self._falls_short:
            yield f"is now expected to last {goal}.", False
        elif self._falls_short and not fell_short:
            life = f"at an estimated {current_ma:.3g} mA it lasts {life_days:,.1f} days"
            yield f"cannot last {goal}: {life}. {remedy(self._node, is_watching)}", True

    def _affordable_wait_ms(self) -> float:
        """The shortest mean wait between polls that keeps to the current allowed."""
        gauge, allowed_ma = self.gauge, self.allowed_ma()
        short_ms, long_ms = self._waits_ms
        while long_ms > 1.002 * short_ms:
            middle_ms = math.sqrt(short_ms * long_ms)
            is_enough = gauge.current_at(middle_ms) <= allowed_ma
            short_ms, long_ms = (short_ms, middle_ms) if is_enough else (middle_ms, long_ms)
        return float(long_ms)


def remedy(node: NodeSpec, is_watching: bool) -> str:
    """What would make a node last longer, where fewer polls will not."""
    hardware = Hardware.of(node)
    if node.sleep != "deep":
        return 'Set sleep = "deep".'
    mah, days = node.battery or Battery(0)
    if days and 24 * days * node.cells.loss_ma(mah) > mah / 2:
        return "Most of its charge is lost to self-discharge. A lisocl2 cell loses far less."
    if node.mode == "adaptive" and hardware.sleep_ma < 0.5 * energy.least_adaptive_ma(node):
        return "Lengthen `within` or `heartbeat`, widen a tolerance, or use a larger battery."
    is_watching &= node.mode != "adaptive"
    if is_watching and node.watches_pins and not hardware.wakes_on_pins:
        return "It wakes in every slot: move its switches to pins that can wake the chip."
    if is_watching and not hardware.wakes_on_pins:
        return 'It wakes in every slot: use a longer slot, mode = "adaptive" or a larger battery.'
    if not is_watching and split_policy(node.policy)[0] not in ("markov", "drift"):
        return "Use a policy that keeps to a budget, as the default does, or a larger battery."
    if not is_watching and "max_silence" in node.policy_options:
        return "Lengthen max_silence, or use a larger battery."
    assumed = "an assumed " if hardware.is_sleep_ma_assumed else ""
    resting_ma = mean_current_ma(hardware, Usage(1, 0, 0, 0, 0))
    return f"Use a larger battery. Even asleep it draws {assumed}{resting_ma:.3g} mA."
