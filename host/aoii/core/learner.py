"""A node's policy, with every ability that the monitor needs filled in."""

import json
from numbers import Integral
from typing import Any

from aoii.config.spec import NodeSpec
from aoii.core.events import Contact, Polled, Reported
from aoii.durations import DAY_MS
from aoii.errors import UserError
from aoii.policies import make_policy_from
from aoii.policies.insight import Budgeted, Forecasting, Indexed, Modelling, Outlook, Resumable
from aoii.policies.interface import Leasing, Policy
from aoii.policies.modes import make_learner
from aoii.policies.watch_interface import STOP_WATCHING, WatchPolicy


class Learner:
    """Beside a policy with no model of its source, such as `fixed`, a `symmetric` one looks on."""

    def __init__(self, node: NodeSpec, slot_ms: int, horizon: int | None) -> None:
        self._node = node
        options: dict[str, Any] = node.policy_options | {
            "mode": node.mode,
            "policy": node.policy,
            "states": node.source.states,
            "slots_per_day": DAY_MS / slot_ms,
            # Weighting a node's AoII up is the same as making its polls and samples cheaper.
            "poll_cost": node.poll_cost / node.weight,
        }
        if node.mode != "poll":
            options["sample_cost"] = node.sample_cost / node.weight
            options["heartbeat_slots"] = node.heartbeat_slots
        self.settings = json.dumps(options, sort_keys=True)
        """A snapshot fits only a learner with the same."""
        options.setdefault("horizon", horizon)
        try:
            policy: Any = make_learner(**options)
        except UserError as error:
            raise UserError(f"Node {node.name!r}: {error}") from error

        self.policy: Policy = policy
        self._parts: dict[str, Any] = {"policy": self.policy}
        self._watch = self.policy if isinstance(self.policy, WatchPolicy) else None
        self._model: Any = self.policy if node.mode == "poll" else None
        if node.mode == "auto":
            self._model = self._parts["polling"] = policy.polling
        abilities = (Forecasting, Modelling, Indexed)
        if self._model and not all(isinstance(self._model, each) for each in abilities):
            self._model = self._parts["onlooker"] = make_policy_from("symmetric", **options)
        self._leasing = self.policy if isinstance(self.policy, Leasing) else None
        self.is_resumable = all(isinstance(part, Resumable) for part in self._parts.values())

    @property
    def wants_watching(self) -> bool:
        return self._watch is not None and self._watch.watching

    def next_poll(self, slot: int) -> int | None:
        asked = self.policy.next_poll(slot)
        # `int` comes first since it is ten times as quick to check, for each node in each slot.
        if asked is not None and not (isinstance(asked, (int, Integral)) and asked >= slot):
            raise UserError(f"Policy {self._node.policy!r} gave {asked!r} for next_poll({slot}).")
        return None if asked is None else int(asked)

    def least_threshold(self, slot: int) -> int:
        return max(0, int(self._leasing.least_threshold(slot))) if self._leasing else 0

    def learn(self, contact: Contact) -> None:
        if isinstance(contact, Reported):
            self.hear(contact, contact.threshold or 1)
        elif isinstance(contact, Polled):
            self.policy.observe(contact.slot, contact.reply)
            if "onlooker" in self._parts:
                self._model.observe(contact.slot, contact.reply)

    def hear(self, report: Reported, least_patience: int) -> int:
        """Gives the patience for its acknowledgement."""
        if self._watch is None:
            return STOP_WATCHING
        return self._watch.hear(report.slot, report.state, report.summary, least_patience)

    def restart_budget(self) -> None:
        if isinstance(self.policy, Budgeted):
            self.policy.restart_budget()

    def outlook(self, slot: int) -> Outlook | None:
        if self._watch and self._watch.watching:
            return self._watch.belief(slot)
        return Outlook(*self._model.outlook(slot))

    def matrix(self) -> list[list[float]] | None:
        return list(self._model.matrix()) if self._model else None

    def index(self, slot: int) -> float:
        return float(self._node.weight * self._model.index(slot))

    def snapshot(self) -> dict[str, Any] | None:
        if not self.is_resumable:
            return None
        return {name: part.snapshot() for name, part in self._parts.items()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.restore(snapshot[name])
