"""What the results mean, in sentences."""

from aoii.durations import format_duration
from aoii.lab.replay.contest import BASELINES, WATCHING_MODES, Results
from aoii.recordings.wording import printable

_TIE_SHARE = 0.005
_BUDGET_TOLERANCE = 0.05
_FEW_POLLS = 100


def verdict(results: Results) -> list[str]:
    on_budget = results.terms.polls_per_day is not None
    lines = _on_budget(results) if on_budget else [_against_fixed(results)]
    lines += _other_winners(results)
    if (polls := results.outcomes["markov"].transmissions * results.slots) < _FEW_POLLS:
        lines.append(
            f"markov sent only about {polls:.0f} polls and had little to learn from. "
            "A longer recording would say more."
        )
    return lines


def period_in_words(results: Results) -> str:
    if results.best_period > results.slots:
        return "never polling"
    return f"every {format_duration(results.best_period * results.terms.slot_ms)}"


def _against_fixed(results: Results) -> str:
    ours, theirs = results.cost("markov"), results.cost("fixed")
    fixed = f"best fixed period ({period_in_words(results)})"
    if _beats(ours, theirs):
        return f"markov costs {_saving(ours, theirs)} less than the {fixed}, with no tuning."
    if _beats(theirs, ours):
        return (
            f"The {fixed} wins: it costs {_saving(theirs, ours)} less than markov, "
            "though it was picked in hindsight."
        )
    return f"markov ties with the {fixed}, with no tuning."


def _on_budget(results: Results) -> list[str]:
    terms, markov = results.terms, results.outcomes["markov"]
    assert terms.polls_per_day is not None
    sent = markov.transmissions * terms.slots_per_day
    spending = (
        f"markov sent {sent:,.1f} polls a day of the {terms.polls_per_day:,g} allowed, "
        f"and found that a poll costs about {results.poll_cost:.3g}."
    )
    if terms.polls_per_day >= terms.slots_per_day:
        spending = "The budget allows a poll in every slot, so polls count as free."
    elif sent > (1 + _BUDGET_TOLERANCE) * terms.polls_per_day:
        spending += " It polls more at first, and this recording is too short to make that up."
    ours, theirs = markov.aoii, results.outcomes["fixed"].aoii
    fixed = f"best fixed period within the budget ({period_in_words(results)})"
    if _beats(ours, theirs):
        return [spending, f"markov has {_saving(ours, theirs)} less AoII than the {fixed}."]
    if _beats(theirs, ours):
        return [spending, f"The {fixed} wins: it has {_saving(theirs, ours)} less AoII."]
    return [spending, f"markov ties with the {fixed}."]


def _other_winners(results: Results) -> list[str]:
    ours = results.cost("markov")
    winners = [
        name
        for name in sorted(results.outcomes, key=results.cost)
        if name != "fixed" and _beats(results.cost(name), ours)
    ]
    savings = {
        name: f"{printable(name)} ({_saving(results.cost(name), ours)} less)" for name in winners
    }
    sensing = [name for name in winners if name in ("on_change", *WATCHING_MODES)]
    lines = []
    if polling := [savings[name] for name in winners if name not in sensing]:
        lines.append(f"Polling policies that cost less than markov: {', '.join(polling)}.")
    if sensing:
        lines.append(
            "A node that may sense in every slot costs less than markov: "
            f"{', '.join(savings[name] for name in sensing)}.{_break_even(results, sensing)}"
        )
    cheapest = min(results.outcomes, key=results.cost)
    if cheapest in BASELINES and cheapest in winners:
        alarm = " It has no heartbeat, so a dead node looks like a quiet one."
        lines.append(f"The baseline {cheapest} wins overall.{alarm * (cheapest == 'on_change')}")
    return lines


def _break_even(results: Results, sensing: list[str]) -> str:
    """Of those that always sense. `auto` would turn to polling as samples grew dear."""
    extra_samples = 1 - results.outcomes["markov"].samples
    costs = [results.cost(name) for name in sensing if name != "auto"]
    if not costs or extra_samples <= 0:
        return ""
    sample_cost = results.terms.sample_cost + (results.cost("markov") - min(costs)) / extra_samples
    return f" Polling is cheaper once --sample-cost is over about {sample_cost:.2g}."


def _beats(figure: float, other: float) -> bool:
    return figure < other * (1 - _TIE_SHARE)


def _saving(figure: float, other: float) -> str:
    share = 1 - figure / other
    return f"{share:.0%}" if 0.1 <= share <= 0.99 else f"{share:.1%}"
