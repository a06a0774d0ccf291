"""Every contender over one recording, on the same links."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aoii.durations import DAY_MS
from aoii.lab.simulation.baselines import PeriodSweep, report_on_change
from aoii.lab.simulation.outcome import Outcome, mean_outcome, play
from aoii.lab.simulation.worlds import RecordedWorld
from aoii.model.watching import price_of_poll
from aoii.policies import make_policy_from
from aoii.policies.interface import Reply
from aoii.policies.markov import Markov
from aoii.policies.modes import make_learner

LEARNERS = ("markov", "symmetric", "paper")
WATCHING_MODES = ("watch", "auto")
BASELINES = ("fixed", "every_slot", "on_change")
_CURVE_COST_FACTORS = (1 / 16, 1 / 4, 4, 16)
# The curve is only drawn, and on every link it would take most of the time.
_CURVE_RUNS = 2


@dataclass(frozen=True, kw_only=True)
class Terms:
    slot_ms: int
    success: float
    poll_cost: float
    """Not used where there is a budget."""
    polls_per_day: float | None
    sample_cost: float
    heartbeat_slots: int
    runs: int
    seed: int

    @property
    def slots_per_day(self) -> float:
        return DAY_MS / self.slot_ms


@dataclass(frozen=True, kw_only=True)
class Results:
    terms: Terms
    slots: int
    poll_cost: float
    """As given, or as `markov` found it for the budget."""
    outcomes: dict[str, Outcome]
    best_period: int
    periods: dict[int, Outcome]
    markov_curve: list[Outcome]
    """At poll costs that rise through the one in force. Empty unless it was asked for."""

    def cost(self, name: str) -> float:
        return self.outcomes[name].cost(self.poll_cost, self.terms.sample_cost)


class Contest:
    def __init__(
        self, states: NDArray[np.uint8], state_count: int, terms: Terms, own_policy: str | None
    ) -> None:
        self._terms = terms
        self._worlds = [
            RecordedWorld(states, terms.success, terms.seed, run) for run in range(terms.runs)
        ]
        self._facts: dict[str, Any] = {
            "states": state_count,
            "success": terms.success,
            "horizon": len(states),
            "slots_per_day": terms.slots_per_day,
        }
        is_extra = own_policy is not None and own_policy not in (*LEARNERS, *BASELINES)
        # The user's own goes first, so that a fault in it shows without a wait.
        self._policies = [own_policy, *LEARNERS] if own_policy and is_extra else [*LEARNERS]

    def steps(self, with_curve: bool) -> int:
        """How many times `run` calls `advance`."""
        contenders = len(self._policies) + len(WATCHING_MODES) + 2
        return contenders + with_curve * len(_CURVE_COST_FACTORS)

    def run(self, with_curve: bool, advance: Callable[[], None]) -> Results:
        terms, poll_cost = self._terms, self._terms.poll_cost
        outcomes = {}
        if terms.polls_per_day is not None:
            outcomes["markov"], poll_cost = self._spend_budget()
            advance()
        for name in [name for name in self._policies if name not in outcomes]:
            outcomes[name] = self._poll(name, poll_cost)
            advance()
        for mode in WATCHING_MODES:
            outcomes[mode] = self._watch(mode, poll_cost)
            advance()
        sweep = PeriodSweep(self._worlds[0])
        periods = {period: sweep.fixed(period) for period in sweep.periods()}
        best_period = self._best_period(periods, poll_cost, outcomes["markov"])
        outcomes |= {"fixed": periods[best_period], "every_slot": periods[1]}
        advance()
        outcomes["on_change"] = mean_outcome([report_on_change(w).outcome() for w in self._worlds])
        advance()

        curve = []
        if with_curve:
            for factor in _CURVE_COST_FACTORS:
                curve.append(self._poll("markov", factor * poll_cost, _CURVE_RUNS))
                advance()
            curve.insert(len(curve) // 2, outcomes["markov"])
        return Results(
            terms=terms,
            slots=self._facts["horizon"],
            poll_cost=poll_cost,
            outcomes=outcomes,
            best_period=best_period,
            periods=periods,
            markov_curve=curve,
        )

    def _poll(self, name: str, poll_cost: float, runs: int | None = None) -> Outcome:
        price = price_of_poll(poll_cost, self._terms.sample_cost, self._terms.success)
        facts = self._facts | {"poll_cost": price}
        worlds = self._worlds[:runs]
        return mean_outcome(
            [play(make_policy_from(name, **facts), world).outcome() for world in worlds]
        )

    def _watch(self, mode: str, poll_cost: float) -> Outcome:
        heartbeat_slots = self._terms.heartbeat_slots
        facts: dict[str, Any] = self._facts | {
            "poll_cost": poll_cost,
            "sample_cost": self._terms.sample_cost,
            "heartbeat_slots": heartbeat_slots,
        }
        return mean_outcome(
            [
                play(make_learner(mode, "markov", **facts), world, heartbeat_slots).outcome()
                for world in self._worlds
            ]
        )

    def _spend_budget(self) -> tuple[Outcome, float]:
        """The outcome of `markov`, and the median of the poll costs that it set itself."""
        poll_costs = []

        class Watched(Markov):
            def observe(self, slot: int, reply: Reply | None) -> None:
                poll_costs.append(self.poll_cost)
                super().observe(slot, reply)

        facts = {name: value for name, value in self._facts.items() if name != "horizon"}
        outcomes = [
            play(Watched(polls_per_day=self._terms.polls_per_day, **facts), world).outcome()
            for world in self._worlds
        ]
        return mean_outcome(outcomes), median(poll_costs)

    def _best_period(self, periods: dict[int, Outcome], poll_cost: float, markov: Outcome) -> int:
        terms = self._terms
        if terms.polls_per_day is None:
            return min(periods, key=lambda n: periods[n].cost(poll_cost, terms.sample_cost))
        # If markov went over the budget, a fixed period may too.
        allowed = max(terms.polls_per_day / terms.slots_per_day, markov.transmissions)
        affordable = [n for n, outcome in periods.items() if outcome.transmissions <= allowed]
        return min(affordable, key=lambda n: (periods[n].aoii, -n))
