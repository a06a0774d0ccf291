"""The results as a table for people, and as JSON values."""

from typing import Any

from aoii.durations import format_duration
from aoii.lab.replay.contest import BASELINES, LEARNERS, WATCHING_MODES, Results
from aoii.lab.replay.verdict import period_in_words
from aoii.recordings.wording import counted, printable

_HEADINGS = ("", "cost", "mean AoII", "wrong", "sent a day", "samples a day")
_GROUPS = ("The host polls", "The node may watch", "Baselines")


def table_lines(results: Results) -> list[str]:
    known = (*LEARNERS, *WATCHING_MODES, *BASELINES)
    own = [name for name in results.outcomes if name not in known]
    rows: list[tuple[str, ...]] = [_HEADINGS]
    for title, names in zip(_GROUPS, ([*LEARNERS, *own], WATCHING_MODES, BASELINES), strict=True):
        rows += [(title,), *(_row(results, name) for name in names)]
    widths = [max(len(row[n]) for row in rows if len(row) > 1) for n in range(len(_HEADINGS))]
    return [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for label, *cells in rows
    ]


def legend(results: Results) -> str:
    terms = results.terms
    samples = f" + {terms.sample_cost:g} × samples" if terms.sample_cost else ""
    return (
        f"* is the cheapest. Cost is AoII in slots of {format_duration(terms.slot_ms)} + "
        f"{results.poll_cost:.4g} × transmissions{samples}, per slot, learning included. "
        f"Figures are means over {counted(terms.runs, 'run')} on a link where "
        f"{100 * terms.success:.4g}% of polls are answered."
    )


def as_json(results: Results) -> dict[str, Any]:
    terms = results.terms
    return {
        "slots": results.slots,
        "slot_ms": terms.slot_ms,
        "success": terms.success,
        "poll_cost": results.poll_cost,
        "sample_cost": terms.sample_cost,
        "polls_per_day": terms.polls_per_day,
        "runs": terms.runs,
        "best_period": results.best_period if results.best_period <= results.slots else None,
        "cheapest": min(results.outcomes, key=results.cost),
        "costs": {name: results.cost(name) for name in results.outcomes},
        "figures": {
            name: {
                "mean_aoii": outcome.aoii,
                "share_wrong": outcome.wrong,
                "transmissions_per_day": outcome.transmissions * terms.slots_per_day,
                "samples_per_day": outcome.samples * terms.slots_per_day,
            }
            for name, outcome in results.outcomes.items()
        },
    }


def _row(results: Results, name: str) -> tuple[str, ...]:
    terms, outcome, cost = results.terms, results.outcomes[name], results.cost(name)
    mark = "*" if cost == min(map(results.cost, results.outcomes)) else " "
    label = f"fixed, {period_in_words(results)}" if name == "fixed" else printable(name)
    return (
        f"{mark} {label}",
        f"{cost:,.3f}" if 0.01 <= cost < 1e7 else f"{cost:.3g}",
        format_duration(outcome.aoii * terms.slot_ms) if outcome.aoii else "0",
        f"{outcome.wrong:.2%}",
        f"{outcome.transmissions * terms.slots_per_day:,.1f}",
        f"{outcome.samples * terms.slots_per_day:,.1f}",
    )
