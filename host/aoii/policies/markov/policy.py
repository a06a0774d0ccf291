"""The policy `markov`."""

from copy import copy
from math import ceil, inf
from typing import Any

from aoii.errors import UserError
from aoii.model.parameters import MAX_SLOTS, label
from aoii.policies.interface import Learner, Outlook, Reply, count_slots
from aoii.policies.markov.forecast import (
    Calibration,
    Cycle,
    Forecast,
    ForecastTable,
    at_age,
    best_cycle,
    shortest_cycle_slots,
    trusted_slots,
)
from aoii.policies.markov.source import Source
from aoii.policies.pacing import Budget, Link
from aoii.policies.snapshots import Stored, fitting, number, slot_number

# However still a source seems, it is looked at this often, so that a dead node is noticed.
_DEFAULT_MAX_SILENCE_SLOTS = 10_000
# On a budget, no silence is longer than this many times the mean time between deliveries.
_LONGEST_BUDGET_CYCLES = 8
# A node that comes back is found within this, at the cost of one poll in so many slots.
_LONGEST_RETRY_SLOTS = 256
# One reply can make the source look livelier than ever before, so a lease leaves room.
_LEASED_SHARE = 0.8
_SNAPSHOT_FORMAT = 1


class Markov(Learner):
    """Learns any source with a few states, and polls when a delivery is worth its cost."""

    has_model = keeps_budget = True

    def __init__(
        self,
        states: int,
        poll_cost: float | None = None,
        success: float | None = None,
        slots_per_day: float | None = None,
        polls_per_day: float | None = None,
        max_silence: int | None = None,
    ) -> None:
        """`polls_per_day` overrides `poll_cost`. Polls are at most `max_silence` slots apart."""
        if polls_per_day is None and poll_cost is None:
            raise UserError(
                f"Policy 'markov' needs {label('poll_cost')} or {label('polls_per_day')}."
            )
        self._states = states
        self._slots_per_day = slots_per_day
        self._given_poll_cost = poll_cost or 0.0
        self._max_silence = max_silence
        self._default_max_silence = max(_DEFAULT_MAX_SILENCE_SLOTS, ceil(slots_per_day or 0))
        self._source = Source(states, slots_per_day)
        self._calibration = Calibration()
        self._link = Link(success)
        self._usual: Cycle | None = None
        self._due_slot = 0
        self._table: ForecastTable | None = None
        self._budget: Budget | None = None
        if polls_per_day is not None:
            self.set_budget(polls_per_day)

    @property
    def poll_cost(self) -> float:
        """The poll cost as given, or as the budget now sets it."""
        return self._given_poll_cost if self._budget is None else self._budget.poll_cost

    @property
    def success(self) -> float:
        """The chance that a poll is answered, as learned so far."""
        return self._link.success

    def next_poll(self, slot: int) -> int:
        return max(slot, self._due_slot)

    def observe(self, slot: int, reply: Reply | None) -> None:
        promised = self.least_threshold(slot)
        if self._budget is not None:
            self._budget.spend(slot, answered=reply is not None)
        if reply is None:
            self._due_slot = slot + 1 + min(self._link.missed(slot), self._longest_retry_wait())
            return
        self._learn(slot, reply)
        self._link.answered()
        self._table = None
        tries = 1 / self._link.success
        longest_wait = self._longest_wait()
        delivery_cost = self.poll_cost * tries
        most_slots = min(longest_wait + tries, trusted_slots(self._source.slots, delivery_cost))
        cycle = best_cycle(self._forecast(), delivery_cost, self._usual, most_slots)
        self._usual = cycle if self._usual is None else self._usual.towards(cycle)
        self._due_slot = slot + 1 + max(min(ceil(cycle.slots - tries), longest_wait), promised)

    def least_threshold(self, slot: int) -> int:
        """`observe` keeps this promise even where the reply makes a shorter wait look best."""
        tries = 1 / self._link.success
        most_leaving = self._source.most_leaving * self._calibration.scale
        cycle_slots = shortest_cycle_slots(most_leaving, self.poll_cost * tries)
        return min(max(int(_LEASED_SHARE * cycle_slots - tries), 0), self._longest_wait())

    def outlook(self, slot: int) -> Outlook:
        """Before the first reply, each state is taken to be as likely as any other."""
        if (last := self._source.last) is None:
            return Outlook(1 / self._states, 0.0)
        table = self._table or self._tabulate()
        age = min(slot - last.slot, MAX_SLOTS)
        wrong = min(max(at_age(table.wrong, age), 0.0), 1.0)
        return Outlook(1 - wrong, at_age(table.aoii, age))

    def matrix(self) -> list[list[float]]:
        """The matrix at the source's present pace, and at an average time of day."""
        return [*self._source.matrix.tolist()]

    def index(self, slot: int) -> float:
        """The Whittle index. It is infinite before the first reply, which is worth any price."""
        if (last := self._source.last) is None:
            return inf
        success = self._link.success
        cycle_slots = slot - last.slot - 1 + 1 / success
        return success * at_age((self._table or self._tabulate()).worth, cycle_slots)

    def explain(self, slot: int) -> str:
        if self._link.misses:
            return "The last poll went unanswered, so it tries again."
        if (last := self._source.last) is None:
            return "It has had no reading yet."
        wait_slots = self._due_slot - last.slot
        wait = count_slots(wait_slots, self._slots_per_day)
        if wait_slots > self._longest_wait():
            return f"It waits {wait}, which is the longest that it leaves a node unread."
        wrong = 1 - self.outlook(self._due_slot).chance_right
        reason = "a poll is worth its cost" if self._budget is None else "the budget allows a poll"
        return f"It waits {wait} until {reason}, when the state is {wrong:.0%} likely to be wrong."

    def set_budget(self, polls_per_day: float) -> None:
        if self._slots_per_day is None:
            raise UserError("Policy 'markov' needs slots_per_day to keep to polls_per_day.")
        if self._budget is None:
            self._budget, self._usual = Budget(polls_per_day, self._slots_per_day), None
        self._budget.change(polls_per_day)

    def restart_budget(self) -> None:
        if self._budget is not None:
            self._budget.restart()
            self._usual = None

    def snapshot(self) -> Stored:
        return self._heading() | {
            "due_slot": self._due_slot,
            "usual_cycle": self._usual and self._usual._asdict(),
            "link": self._link.snapshot(),
            "budget": self._budget and self._budget.snapshot(),
            "source": self._source.snapshot(),
            "calibration": self._calibration.snapshot(),
        }

    def restore(self, snapshot: Any) -> None:
        """Raises ValueError, and changes nothing, if the snapshot does not fit."""
        with fitting(snapshot, self._heading(), "markov policy"):
            self._restore(snapshot)

    def _heading(self) -> Stored:
        return {
            "format": _SNAPSHOT_FORMAT,
            "states": self._states,
            "slots_per_day": self._slots_per_day,
        }

    def _restore(self, stored: Stored) -> None:
        source = Source(self._states, self._slots_per_day)
        source.restore(stored["source"])
        calibration = Calibration()
        calibration.restore(stored["calibration"])
        link, budget = copy(self._link), copy(self._budget)
        link.restore(stored["link"])
        if budget is not None and stored["budget"] is not None:
            budget.restore(stored["budget"])
        if (usual := stored["usual_cycle"]) is not None:
            usual = Cycle(number(usual["slots"], 1e-9), number(usual["summed_aoii"], -1e38))
        self._due_slot = slot_number(stored["due_slot"])
        self._source, self._link, self._budget, self._usual = source, link, budget, usual
        self._calibration, self._table = calibration, None

    def _forecast(self) -> Forecast:
        return self._source.forecast().scaled(self._calibration.scale)

    def _tabulate(self) -> ForecastTable:
        self._table = ForecastTable(self._forecast())
        return self._table

    def _learn(self, slot: int, reply: Reply) -> None:
        samples = [(slot, reply.state)]
        if (probe := reply.probe) is not None and probe.slot < slot:
            samples = [(probe.slot, probe.before), (probe.slot + 1, probe.after), *samples]
        for _, state in samples:
            if not 0 <= state < self._states:
                raise UserError(
                    f"A reply has state {state}, but the states are 0 to {self._states - 1}."
                )
        if (held := self._source.last) and slot > held.slot:
            chance_wrong = self._source.forecast().chance_wrong(slot - held.slot)
            self._calibration.learn(reply.state != held.state, chance_wrong)
        for sample in samples:
            self._source.add_sample(*sample)
        self._source.learn_if_due()

    def _longest_wait(self) -> int:
        if self._budget is None:
            return (self._max_silence or self._default_max_silence) - 1
        cycle_slots = 1 / (self._budget.polls_per_slot * self._link.success)
        return min(ceil(_LONGEST_BUDGET_CYCLES * cycle_slots), self._max_silence or MAX_SLOTS) - 1

    def _longest_retry_wait(self) -> int:
        affordable = 0 if self._budget is None else ceil(1 / self._budget.polls_per_slot)
        return min(max(_LONGEST_RETRY_SLOTS, affordable) - 1, self._longest_wait())
