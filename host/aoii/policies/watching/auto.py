"""The learner of mode `auto`.

It sums what the other mode would have saved, never letting the sum fall below 0, and changes mode
when that would have paid for the change. Each change raises the bar for the next, so a node whose
modes cost much the same settles in one of them.
"""

from copy import copy
from dataclasses import asdict, dataclass
from math import exp
from typing import Any

from aoii.model.watching import price_of_poll
from aoii.policies.interface import STOP_WATCHING, Learner, Outlook, Reply
from aoii.policies.markov.stored import number, slot_number, whole
from aoii.policies.watching.comparison import Comparison
from aoii.policies.watching.skill import Skill
from aoii.policies.watching.snapshots import heading, reading
from aoii.policies.watching.summary import MIDDLE, Summary
from aoii.policies.watching.watch import Watch

# The other mode's saving counts only beyond this share of the present cost.
_MARGIN = 0.03
# The first change must save this many exchanges, and each recent one multiplies that.
_FIRST_BAR_EXCHANGES = 2
_BAR_GROWTH = 4
_MOST_RECENT_CHANGES = 100
_CHANGES_MEMORY_SLOTS = 100_000
# A silence counts for no more than this, or an outage would wipe the evidence and then decide.
_MOST_WEIGHED_SLOTS = 1000
# On a slow source, the best schedule spends two thirds of its cost on polls.
_POLLS_SHARE = 2 / 3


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
    reply_slot: int | None = None
    reply_state: int | None = None
    """The last reply since the node last watched."""
    polls_since_reply: int = 0

    @classmethod
    def restored(cls, stored: dict[str, Any], states: int) -> "_Progress":
        def slot(name: str) -> int | None:
            return None if stored[name] is None else slot_number(stored[name])

        def state(name: str) -> int | None:
            return None if stored[name] is None else whole(stored[name], 0, states - 1)

        if not isinstance(stored["watching"], bool):
            raise ValueError("its 'watching' is neither true nor false")
        if stored["watching"] and None in (slot("weighed_slot"), slot("sample_slot")):
            raise ValueError("it is watching a node that has never answered")
        return cls(
            watching=stored["watching"],
            saving=number(stored["saving"]),
            recent_changes=number(stored["recent_changes"], 0, _MOST_RECENT_CHANGES),
            weighed_slot=slot("weighed_slot"),
            sample_slot=slot("sample_slot"),
            sample_state=state("sample_state"),
            report_state=state("report_state"),
            reply_slot=slot("reply_slot"),
            reply_state=state("reply_state"),
            polls_since_reply=whole(stored["polls_since_reply"]),
        )


class Auto(Learner):
    def __init__(
        self,
        polling: Learner,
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
        self._skill = Skill()
        self._now = _Progress()

    @property
    def watching(self) -> bool:
        return self._now.watching

    @property
    def needs_probe(self) -> bool:
        return self.polling.needs_probe

    @property
    def has_model(self) -> bool:
        return self.polling.has_model

    @property
    def patience_slots(self) -> list[int]:
        return self._watch.patience_slots

    @property
    def success(self) -> float:
        return self._watch.success

    def next_poll(self, slot: int) -> int | None:
        return None if self.watching else self.polling.next_poll(slot)

    def least_threshold(self, slot: int) -> int:
        """A node that should be watching gets no leave to sleep, since it must hear the order."""
        return 0 if self.watching else self.polling.least_threshold(slot)

    def observe(self, slot: int, reply: Reply | None) -> None:
        self.polling.observe(slot, reply)
        self._watch.observe(slot, reply)
        self._now.polls_since_reply += 1
        if reply is None:
            return
        self._score_cycle(slot, reply.state)
        if (probe := reply.probe) is not None:
            self._add_sample(probe.slot, probe.before)
            self._add_sample(probe.slot + 1, probe.after)
        self._add_sample(slot, reply.state)
        self._weigh(slot)

    def hear(self, slot: int, state: int | None, summary: int, least_patience: int = 1) -> int:
        told = Summary.unpack(summary)
        news, overdue = self._watch.is_news(told), self._watch.is_overdue(slot)
        repeated = self._watch.is_repeat(told)
        patience_slots = self._watch.hear(slot, state, summary, least_patience)
        now = self._now
        now.reply_slot = None
        if news and not overdue and self.watching:
            self._imagine_polls(slot, state, told)
            self._weigh(slot)
        elif overdue or not repeated:
            # Nothing vouches for the slots before this report, so they must not pass for calm.
            now.weighed_slot = now.sample_slot = slot
            now.sample_state = state
        now.report_state = state
        return patience_slots if self.watching else STOP_WATCHING

    def outlook(self, slot: int) -> Outlook | None:
        return (self._watch if self.watching else self.polling).outlook(slot)

    def matrix(self) -> list[list[float]] | None:
        return self.polling.matrix()

    def index(self, slot: int) -> float:
        return self.polling.index(slot)

    def snapshot(self) -> dict[str, Any]:
        """Leaves out `polling`, which its owner restores as in mode "poll"."""
        return heading("auto", self._states) | {
            "watch": self._watch.snapshot(),
            "comparison": self._comparison.snapshot(),
            "skill": self._skill.snapshot(),
            "progress": asdict(self._now),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Raises ValueError, and changes nothing, if the snapshot does not fit."""
        comparison, skill = copy(self._comparison), Skill()
        with reading(snapshot, "auto", self._states):
            comparison.restore(snapshot["comparison"])
            skill.restore(snapshot["skill"])
            now = _Progress.restored(snapshot["progress"], self._states)
            watch = snapshot["watch"]
        self._watch.restore(watch)
        self._comparison, self._skill, self._now = comparison, skill, now

    @property
    def _price_of_poll(self) -> float:
        return price_of_poll(self._poll_cost, self._sample_cost, self.success)

    def _score_cycle(self, slot: int, state: int) -> None:
        now = self._now
        if not self.watching and now.reply_slot is not None and slot > now.reply_slot:
            slots = slot - now.reply_slot
            measured = now.polls_since_reply * self._price_of_poll
            if state != now.reply_state:
                measured += self._comparison.aoii_per_difference(slots)
            expected = slots * self._comparison.costs(self.success).polling
            delivery = max(self._price_of_poll / self.success, 1)
            self._skill.add_cycle(measured / delivery, expected / delivery)
        now.reply_slot, now.reply_state, now.polls_since_reply = slot, state, 0

    def _add_sample(self, slot: int, state: int) -> None:
        now = self._now
        if now.sample_slot is not None:
            if slot <= now.sample_slot:
                return
            self._comparison.add_pairs(slot - now.sample_slot, 1, state != now.sample_state)
        now.sample_slot, now.sample_state = slot, state

    def _imagine_polls(self, slot: int, state: int | None, told: Summary) -> None:
        """Adds the probes, and the pairs across gaps, that polls would have seen meanwhile."""
        now = self._now
        assert now.sample_slot is not None
        assert now.weighed_slot is not None
        cost = self._comparison.costs(self.success).polling
        polls_cost = max(_POLLS_SHARE * cost, 1e-9)
        gap_slots = max(round(self._price_of_poll / self.success / polls_cost), 1)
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
        slots = min(slots, _MOST_WEIGHED_SLOTS)
        self._comparison.forget(slots)

        polling, watching = self._comparison.costs(self.success)
        polling *= self._skill.cost_ratio
        present, other = (watching, polling) if now.watching else (polling, watching)
        now.saving = max(now.saving + slots * (present * (1 - _MARGIN) - other), 0)
        exchanges = _FIRST_BAR_EXCHANGES * _BAR_GROWTH**now.recent_changes
        if now.saving > exchanges * max(self._poll_cost / self.success, 1):
            now.watching = not now.watching
            now.saving = 0
            now.recent_changes = min(now.recent_changes + 1, _MOST_RECENT_CHANGES)
