"""The learner of mode `auto`.

It sums what the other mode would have saved, never letting the sum fall below 0, and changes mode
when that would have paid for the change. Each change raises the bar for the next, so a node whose
modes cost much the same settles in one of them.
"""

from dataclasses import asdict, dataclass
from math import exp
from typing import Any

from aoii.model.watching import price_of_poll
from aoii.policies.interface import Leasing, Policy, Reply
from aoii.policies.watch_interface import STOP_WATCHING, Belief
from aoii.policies.watching.comparison import Comparison
from aoii.policies.watching.summary import MIDDLE, Summary
from aoii.policies.watching.watch import Watch

# The other mode's saving counts only beyond this share of the present cost.
_MARGIN = 0.03
# The first change must save this many exchanges, and each recent one multiplies that.
_FIRST_BAR_EXCHANGES = 2
_BAR_GROWTH = 4
_CHANGES_MEMORY_SLOTS = 100_000


@dataclass
class _Progress:
    watching: bool = False
    saving: float = 0.0
    recent_changes: float = 0.0
    weighed_slot: int | None = None
    sample_slot: int | None = None
    sample_state: int | None = None
    """The last sample that a poll took, or would have taken."""
    report_state: int | None = None


class Auto:
    def __init__(
        self,
        polling: Policy,
        states: int,
        poll_cost: float,
        sample_cost: float,
        success: float | None,
        heartbeat_slots: int,
    ) -> None:
        self.polling = polling
        self._states = states
        self._poll_cost = poll_cost
        self._sample_cost = sample_cost
        self._watch = Watch(states, poll_cost, success, heartbeat_slots)
        self._comparison = Comparison(states, poll_cost, sample_cost, heartbeat_slots)
        self._now = _Progress()

    @property
    def watching(self) -> bool:
        return self._now.watching

    @property
    def patience_slots(self) -> list[int]:
        return self._watch.patience_slots

    @property
    def success(self) -> float:
        return self._watch.success

    def next_poll(self, slot: int) -> int | None:
        return None if self.watching else self.polling.next_poll(slot)

    def least_threshold(self, slot: int) -> int:
        return self.polling.least_threshold(slot) if isinstance(self.polling, Leasing) else 0

    def observe(self, slot: int, reply: Reply | None) -> None:
        self.polling.observe(slot, reply)
        self._watch.observe(slot, reply)
        if reply is None:
            return
        if (probe := reply.probe) is not None:
            self._add_sample(probe.slot, probe.before)
            self._add_sample(probe.slot + 1, probe.after)
        self._add_sample(slot, reply.state)
        self._weigh(slot)

    def hear(self, slot: int, state: int | None, summary: int) -> int:
        told = Summary.unpack(summary)
        news = self._watch.is_news(told)
        patience_slots = self._watch.hear(slot, state, summary)
        if self.watching:
            if news:
                self._imagine_polls(slot, state, told)
                self._weigh(slot)
            self._now.report_state = state
        return patience_slots if self.watching else STOP_WATCHING

    def belief(self, slot: int) -> Belief | None:
        return self._watch.belief(slot) if self.watching else None

    def snapshot(self) -> dict[str, Any]:
        """Leaves out `polling`, which its owner restores as in mode "poll"."""
        return {
            "watch": self._watch.snapshot(),
            "comparison": self._comparison.snapshot(),
            "progress": asdict(self._now),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._watch.restore(snapshot["watch"])
        self._comparison.restore(snapshot["comparison"])
        self._now = _Progress(**snapshot["progress"])

    def _add_sample(self, slot: int, state: int) -> None:
        now = self._now
        if now.sample_slot is not None:
            if slot <= now.sample_slot:
                return
            self._comparison.add_pairs(slot - now.sample_slot, 1, state != now.sample_state)
        now.sample_slot, now.sample_state = slot, state

    def _imagine_polls(self, slot: int, state: int | None, told: Summary) -> None:
        now = self._now
        assert now.sample_slot is not None
        assert now.weighed_slot is not None
        price = price_of_poll(self._poll_cost, self._sample_cost, self.success)
        cost = self._comparison.costs(self.success).polling
        gap_slots = max(round(1.5 * price / self.success / max(cost, 1e-9)), 1)
        slots = max(slot - now.weighed_slot, 1)
        blips = sum(count for _, count in told.blips())
        wrong = min(sum(count * MIDDLE[code] for code, count in told.blips()) / slots, 1)
        changes = min((2 * blips + (state != now.report_state)) / slots, 1)
        self._comparison.add_pairs(1, slots / gap_slots, changes * slots / gap_slots)
        if (polls := (slot - now.sample_slot) // gap_slots) > 0:
            by_blips = 2 * wrong * (1 - wrong)
            first = (
                1 - by_blips / (self._states - 1)
                if now.report_state != now.sample_state
                else by_blips
            )
            self._comparison.add_pairs(gap_slots, polls, first + (polls - 1) * by_blips)
            now.sample_slot += polls * gap_slots
            now.sample_state = now.report_state

    def _weigh(self, slot: int) -> None:
        now = self._now
        slots = 0 if now.weighed_slot is None else max(slot - now.weighed_slot, 0)
        now.weighed_slot = slot
        now.recent_changes *= exp(-slots / _CHANGES_MEMORY_SLOTS)
        self._comparison.forget(slots)

        polling, watching = self._comparison.costs(self.success)
        present, other = (watching, polling) if now.watching else (polling, watching)
        now.saving = max(now.saving + slots * (present * (1 - _MARGIN) - other), 0)
        exchanges = _FIRST_BAR_EXCHANGES * _BAR_GROWTH**now.recent_changes
        if now.saving > exchanges * self._poll_cost / self.success:
            now.watching = not now.watching
            now.saving = 0
            now.recent_changes += 1
