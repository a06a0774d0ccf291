"""The settings of a node's learner. Each may stand at the top of the file, or in a node's table."""

from typing import Any, NamedTuple

from aoii.config.table import Table
from aoii.durations import format_duration
from aoii.model.parameters import RANGES
from aoii.policies import BUILT_IN, DEFAULT_POLICY
from aoii.policies.modes import DEFAULT_MODE, MODES
from aoii_protocol.frames import MAX_HEARTBEAT_SLOTS
from aoii_protocol.watch import DEFAULT_HEARTBEAT_SLOTS

DEFAULT_POLL_COST = 5
PRICES = {"poll_cost", "polls_per_day"}
"""Two ways to say one thing, so either takes the place of the other."""
_NUMBERS = ("poll_cost", "polls_per_day", "success", "r", "period", "horizon")
LEARNING_KEYS = ("policy", "mode", "sample_cost", "heartbeat", "max_silence", *_NUMBERS)


class Learning(NamedTuple):
    policy: str
    policy_options: dict[str, Any]
    mode: str
    sample_cost: float
    heartbeat_slots: int


def read_learning(top: Table, own: Table, slot_ms: int, r: float | None) -> Learning:
    """`r` is that of a synthetic source."""
    policy, mode, sample_cost = DEFAULT_POLICY, DEFAULT_MODE, 0.0
    heartbeat_slots = DEFAULT_HEARTBEAT_SLOTS
    options: dict[str, Any] = {"poll_cost": DEFAULT_POLL_COST, "r": r}
    for level in (top, own):
        if all(key in level for key in PRICES):
            level.refuse("polls_per_day", "takes the place of poll_cost. Give one of them.")
        if "poll_cost" in level:
            options.pop("polls_per_day", None)
        options |= {key: level.number(key, RANGES[key]) for key in _NUMBERS if key in level}
        policy = _policy_name(level, policy)
        mode = level.choice("mode", MODES, mode)
        sample_cost = level.number("sample_cost", RANGES["sample_cost"], sample_cost)
        if "heartbeat" in level:
            heartbeat_slots = _slots(level, "heartbeat", slot_ms, MAX_HEARTBEAT_SLOTS)
        if "max_silence" in level:
            options["max_silence"] = _slots(level, "max_silence", slot_ms, 10**9)

    for key in ("polls_per_day", "max_silence"):
        if key in options and policy in BUILT_IN and policy != "markov":
            (own if key in own else top).refuse(key, f"needs the policy markov, not {policy}.")
    if "polls_per_day" in options and mode != "poll":
        (own if "polls_per_day" in own else top).refuse(
            "polls_per_day", f"cannot bind a node in mode {mode}. Give that node a poll_cost."
        )
    return Learning(policy, options, mode, sample_cost, heartbeat_slots)


def _policy_name(table: Table, default: str) -> str:
    name = table.text("policy", default)
    return name if ":" in name else table.choice("policy", BUILT_IN, default)


def _slots(table: Table, key: str, slot_ms: int, most_slots: int) -> int:
    slots = table.duration_ms(key, 1) // slot_ms
    if not 1 <= slots <= most_slots:
        table.refuse(key, f"must be from 1 to {most_slots:,} slots of {format_duration(slot_ms)}.")
    return slots
