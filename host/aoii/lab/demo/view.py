"""What `aoii demo` shows while it runs and when it ends."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from rich import box
from rich.table import Table

from aoii.core.score import Score
from aoii.durations import format_duration


class Totals(NamedTuple):
    """Summed over the nodes."""

    slots: int = 0
    polls: int = 0
    replies: int = 0
    reports: int = 0
    aoii: float = 0
    cost: float = 0

    @classmethod
    def of(cls, scores: Iterable[Score]) -> Self:
        scores = list(scores)
        slots = scores[0].slots
        return cls(
            slots,
            sum(score.polls for score in scores),
            sum(score.replies for score in scores),
            sum(score.reports for score in scores),
            sum(score.mean_aoii for score in scores) * slots,
            sum(score.cost for score in scores) * slots,
        )


_STAGE = "{:>15}  {:>9}  {:>7}  {:>13}  {:>9}  {:>8}"
STAGE_HEADING = _STAGE.format("slots", "by", "sent", "one every", "mean AoII", "cost")


def stage_line(before: Totals, after: Totals, slot_ms: int, nodes: int) -> str:
    """One stretch of the run by itself, so that learning shows from line to line."""
    slots, polls, _, reports, aoii, cost = (a - b for a, b in zip(after, before, strict=True))
    sent = polls + reports
    return _STAGE.format(
        f"{before.slots:,}-{after.slots - 1:,}",
        format_duration(after.slots * slot_ms),
        f"{sent:,}",
        format_duration(slots * nodes / sent * slot_ms) if sent else "-",
        f"{aoii / slots:z.3f}",
        f"{cost / slots:z.3f}",
    )


def node_table(scores: Iterable[Score]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for heading in ("node", "r", "polls", "replies", "reports", "wrong", "mean AoII", "cost"):
        table.add_column(heading, justify="right")
    for score in scores:
        table.add_row(
            score.node.name,
            f"{score.node.sensors[0].r:.3g}",
            f"{score.polls:,}",
            f"{score.replies:,}",
            f"{score.reports:,}",
            f"{score.wrong_slots / score.slots:.0%}",
            f"{score.mean_aoii:.3f}",
            f"{score.cost:.3f}",
        )
    return table
