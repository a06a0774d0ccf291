"""The results of a contest as a table, as a verdict in sentences, and as JSON values."""

from statistics import mean
from typing import Any

from aoii.config.boards import built_in_boards
from aoii.config.cells import Cells
from aoii.config.energy import PULL_MA
from aoii.durations import format_duration
from aoii.lab.display import paragraph, table_lines
from aoii.lab.replay.contest import ADAPTIVE, BASELINES, WATCHING_MODES, Entry, Results
from aoii.lab.simulation.rivals import RIVALS
from aoii.lab.simulation.statistics import Estimate
from aoii.recordings.recording import Numbers
from aoii.wording import counted, printable, quoted

_HEADINGS = (
    ("", "", "mean", "", "sent", "samples", "AoII", "battery"),
    ("", "cost", "AoII", "wrong", "a day", "a day", "asleep", "days"),
)
_TIE_SHARE = 0.005
_BUDGET_TOLERANCE = 0.05
# With fewer, the count of changes alone is uncertain by over a third, at 95% confidence.
_FEW_CHANGES = 30
_FEW_POLLS = 100


def verdict(results: Results) -> list[str]:
    """Three lines: how an adaptive node would have done, and how that compares with each rival."""
    ours = results.entries[ADAPTIVE]
    days = results.battery_days(ours.asleep.current_ma)
    caution = ", before self-discharge" if Cells().caution(days) else ""
    lines = [
        f"An adaptive node is wrong {ours.outcome.wrong:.1%} of the time, and lasts an estimated "
        f"{days:,.0f} days on {results.terms.battery_mah:,g} mAh{caution}."
    ]
    for name, title in (("timer", "a timer node"), ("delta", "send-on-delta")):
        rival = results.at_equal_current(name, ADAPTIVE)
        title += f" on the same battery ({_how_often(results, rival)})"
        lines.append(f"{_compare_aoii('It', ours.asleep.aoii, title, rival.asleep.aoii)}.")
    return lines


def in_short(results: Results, as_numbers: Results | None = None) -> list[str]:
    """A table of the nodes in the verdict, and of the best that the host can poll."""
    results = as_numbers or results
    entries = {ADAPTIVE: results.entries[ADAPTIVE]}
    for name in RIVALS:
        rival = results.at_equal_current(name, ADAPTIVE)
        entries[f"{name}, {_how_often(results, rival)}"] = rival
    entries[f"polled by {results.learner}"] = results.entries[results.learner]
    rows = [("", "mean AoII", "mA", "battery days")]
    for name, entry in entries.items():
        aoii, current_ma = entry.asleep
        days = results.battery_days(current_ma)
        rows.append((name, _duration(results, aoii), f"{current_ma:.2g}", f"{days:,.0f}"))
    legend = (
        "AoII is how long the picture has been wrong. --all shows every contender and its cost."
    )
    notes = [legend, *_suggestion(as_numbers), *_after_a_loss(results)]
    notes += _on_a_pin(results) + _too_short(results)
    return ["", *table_lines(rows), *map(paragraph, notes)]


def in_full(results: Results, as_numbers: Results | None = None) -> list[str]:
    """Every contender. `as_numbers` is the same recording at a suggested tolerance."""
    notes = [_legend(results), *_headlines(results), *_other_winners(results), *_on_a_pin(results)]
    lines = [*_table(results), *map(paragraph, notes + _cautions(results))]
    if as_numbers:
        change = "That table is for states, and its costs do not compare with those of the next."
        lines += [paragraph(" ".join([change, *_suggestion(as_numbers)])), *_table(as_numbers)]
        lines += map(paragraph, _headlines(as_numbers) + _cautions(as_numbers))
    return lines


def of_alarms(results: Results, show_all: bool) -> list[str]:
    """For each alarm, a table of how late the contenders told of it."""
    lines = []
    names = results.entries if show_all else (ADAPTIVE, *RIVALS, results.learner)
    for place, spells, delays in results.lateness:
        title = f"The alarm on {quoted(_column(results, place))}"
        if not spells:
            lines.append(paragraph(f"{title} is never raised in this recording."))
            continue
        rows: list[tuple[str, ...]] = [("", "mean delay", "longest", "missed")]
        for name in names:
            told = [slots for slots in delays[name] if slots is not None]
            times = [_duration(results, each(told)) if told else "" for each in (mean, max)]
            rival = name in RIVALS and results.at_equal_current(name, ADAPTIVE)
            shown = f"{name}, {_how_often(results, rival)}" if rival else label(results, name)
            rows.append((shown, *times, f"{len(spells) - len(told):,}"))
        title += f" is raised {counted(len(spells), 'time')}. The host would hear of it this late:"
        lines += [paragraph(title), "", *table_lines(rows)]
    return lines


def _column(results: Results, place: int) -> str:
    recording = results.subject.recording
    return recording.names[place] if isinstance(recording, Numbers) else "state"


def _suggestion(as_numbers: Results | None) -> list[str]:
    return [
        f"With --tolerance {tolerance:g}, which suits this file's range and gave the verdict, the "
        "picture is wrong while it is off by more than that. Give the error that matters to you."
        for tolerance in (as_numbers and as_numbers.subject.tolerances) or ()
    ]


def _after_a_loss(results: Results) -> list[str]:
    ours, timer = results.entries[ADAPTIVE], results.at_equal_current("timer", ADAPTIVE)
    if not _beats(timer.asleep.aoii, ours.asleep.aoii):
        return []
    is_priced = results.terms.polls_per_day is None
    more = f"--poll-cost {results.poll_cost / 20:.2g}" if is_priced else "more --polls-per-day"
    return [
        "A timer wins where values jump without warning, or where a node wakes so seldom that its "
        f"heartbeat and its larger code count for much. Try {more} to see what more wakes buy."
    ]


def _on_a_pin(results: Results) -> list[str]:
    if not results.subject.may_be_a_switch:
        return []
    return [
        "If the sensor is a switch on a pin, a watching node sleeps until it changes, and "
        f"lasts about {results.battery_days(results.on_pin_ma):,.0f} days. That leaves out "
        f"a pull resistor, which draws {PULL_MA:g} mA while the switch is closed."
    ]


def _table(results: Results) -> list[str]:
    names, speaking = list(results.entries), (ADAPTIVE, *WATCHING_MODES)
    baselines = [*BASELINES, *(name for name in names if name.startswith(("timer(", "delta(")))]
    groups = {
        "The node speaks first": [name for name in speaking if name in names],
        "The host polls": [name for name in names if name not in (*speaking, *baselines)],
        "Baselines": baselines,
    }
    rows: list[tuple[str, ...]] = [*_HEADINGS]
    for title, members in groups.items():
        rows += [(title,), *(_row(results, name) for name in members)]
    return ["", *table_lines(rows)]


def _row(results: Results, name: str) -> tuple[str, ...]:
    terms, entry, cost = results.terms, results.entries[name], results.cost(name)
    mark = "*" if cost.mean == results.cost(results.ranking()[0]).mean else " "
    outcome = entry.outcome
    sent = outcome.transmissions * terms.slots_per_day
    return (
        f"{mark} {label(results, name)}",
        Estimate(cost.mean, round(cost.margin or 0, 12) or None).rounded(),
        _duration(results, outcome.aoii),
        f"{outcome.wrong:.1%}",
        f"{sent:,.{0 if sent >= 100 else 1}f}",
        f"{outcome.samples * terms.slots_per_day:,.0f}",
        _duration(results, entry.asleep.aoii),
        f"{results.battery_days(entry.asleep.current_ma):,.0f}",
    )


def label(results: Results, name: str) -> str:
    if name in ("fixed", *RIVALS):
        return f"{name}, {_how_often(results, results.entries[name]).removeprefix('every ')}"
    return printable(name)


def _legend(results: Results) -> str:
    terms = results.terms
    samples = f" + {terms.sample_cost:g} × samples" if terms.sample_cost else ""
    link = f"a link where {100 * terms.success:.4g}% of polls are answered"
    if terms.link_trace is not None:
        link = f"the traced link, which delivers {terms.link_trace.mean():.0%} of its frames"
        link += f", and {100 * terms.success:.4g}% of those" if terms.success < 1 else ""
    interval = "± is the 95% interval for the luck of the link."
    return (
        f"* is the cheapest. Cost is AoII in slots of {format_duration(terms.slot_ms)} + "
        f"{results.poll_cost:.4g} × transmissions{samples}, per slot, learning included. "
        f"Figures are means over {counted(terms.runs, 'run')} on {link}. "
        f"{interval if terms.runs > 1 else 'More --runs would give intervals.'} "
        "Periods are averaged over every phase. The last two columns are for a "
        f"{built_in_boards()[terms.board]['title']} in deep sleep on "
        f"{terms.battery_mah:,g} mAh, with appointments in place of polls where the policy "
        "allows. Battery life is an estimate."
    )


def _headlines(results: Results) -> list[str]:
    on_budget = results.terms.polls_per_day is not None
    sentences = _on_budget(results) if on_budget else [_against_fixed(results)]
    return [*sentences, _against_timer(results)]


def _too_short(results: Results) -> list[str]:
    if results.changes >= _FEW_CHANGES:
        return []
    return [
        f"This recording has only {counted(results.changes, 'change')}, which is too few to "
        f"judge by. Record until it has at least {_FEW_CHANGES}."
    ]


def _cautions(results: Results) -> list[str]:
    if caution := _too_short(results):
        return caution
    polls = results.entries[results.learner].outcome.transmissions * results.slots
    if polls < _FEW_POLLS:
        return [
            f"{results.learner} sent only about {polls:.0f} polls and had little to learn from. "
            "A longer recording would say more."
        ]
    return []


def _against_fixed(results: Results) -> str:
    learner = results.learner
    (ours, margin), theirs = results.cost(learner), results.cost("fixed").mean
    fixed = f"best fixed period ({_how_often(results, results.entries['fixed'])})"
    doubt = " That is within the luck of the link." if abs(ours - theirs) < (margin or 0) else ""
    if _beats(ours, theirs):
        saving = _saving(ours, theirs)
        return f"{learner} costs {saving} less than the {fixed}, with no tuning.{doubt}"
    if _beats(theirs, ours):
        return (
            f"The {fixed} wins: it costs {_saving(theirs, ours)} less than {learner}, "
            f"though it was picked in hindsight.{doubt}"
        )
    return f"{learner} ties with the {fixed}, with no tuning."


def _on_budget(results: Results) -> list[str]:
    terms, learner, entries = results.terms, results.learner, results.entries
    assert terms.polls_per_day is not None
    sent = entries[learner].outcome.transmissions * terms.slots_per_day
    spending = (
        f"{learner} sent {sent:,.1f} polls a day of the {terms.polls_per_day:,g} allowed, "
        f"and found that a poll costs about {results.poll_cost:.3g}."
    )
    if terms.polls_per_day >= terms.slots_per_day:
        spending = "The budget allows a poll in every slot, so polls count as free."
    elif sent > (1 + _BUDGET_TOLERANCE) * terms.polls_per_day:
        spending += " It polls more at first, and this recording is too short to make that up."
    fixed = f"the best fixed period within the budget ({_how_often(results, entries['fixed'])})"
    ours, theirs = entries[learner].outcome.aoii, entries["fixed"].outcome.aoii
    return [spending, f"{_compare_aoii(learner, ours, fixed, theirs)}."]


def _against_timer(results: Results) -> str:
    ours, timer = (
        results.entries[results.learner].asleep,
        results.at_equal_current("timer", results.learner),
    )
    rival = f"a timer node that lasts as long ({_how_often(results, timer)})"
    return (
        f"Asleep, {_compare_aoii(results.learner, ours.aoii, rival, timer.asleep.aoii)}. "
        f"{results.learner} draws about {ours.current_ma:.2g} mA."
    )


def _compare_aoii(name: str, aoii: float, rival: str, rival_aoii: float) -> str:
    if _beats(aoii, rival_aoii):
        return f"{name} has {_saving(aoii, rival_aoii)} less AoII than {rival}"
    if _beats(rival_aoii, aoii):
        return f"{name} loses to {rival}, which has {_saving(rival_aoii, aoii)} less AoII"
    return f"{name} ties with {rival}"


def _other_winners(results: Results) -> list[str]:
    learner, ranking = results.learner, results.ranking()
    ours = results.cost(learner).mean
    savings = {
        name: f"{printable(name)} ({_saving(results.cost(name).mean, ours)} less)"
        for name in ranking
        if name != "fixed" and _beats(results.cost(name).mean, ours)
    }
    sensing = [name for name in savings if name in ("on_change", *WATCHING_MODES)]
    sentences = []
    if others := [savings[name] for name in savings if name not in sensing]:
        sentences.append(f"Others that cost less than {learner}: {', '.join(others)}.")
    if sensing:
        sentences.append(
            f"A node that may sense in every slot costs less than {learner}: "
            f"{', '.join(savings[name] for name in sensing)}.{_break_even(results, sensing)}"
        )
    if (cheapest := ranking[0]) in BASELINES and cheapest in savings:
        alarm = " It has no heartbeat, so a dead node looks like a quiet one."
        sentences.append(
            f"The baseline {cheapest} wins on cost.{alarm * (cheapest == 'on_change')}"
        )
    return sentences


def _break_even(results: Results, sensing: list[str]) -> str:
    """A sentence on the sample cost above which polling beats sensing in every slot, or ""."""
    extra_samples = 1 - results.entries[results.learner].outcome.samples
    costs = [results.cost(name).mean for name in sensing if name != "auto"]
    if not costs or extra_samples <= 0:
        return ""
    saved = results.cost(results.learner).mean - min(costs)
    sample_cost = results.terms.sample_cost + saved / extra_samples
    return f" Polling is cheaper once --sample-cost is over about {sample_cost:.2g}."


def _beats(figure: float, other: float) -> bool:
    return figure < other * (1 - _TIE_SHARE)


def _saving(figure: float, other: float) -> str:
    share = 1 - figure / other
    return f"{share:.0%}" if 0.1 <= share <= 0.99 else f"{share:.1%}"


def _duration(results: Results, slots: float) -> str:
    return format_duration(slots * results.terms.slot_ms) if slots else "0"


def _period(results: Results, entry: Entry) -> float | None:
    """The period in slots, or None for never."""
    return entry.period if entry.period and entry.period <= results.slots else None


def _how_often(results: Results, entry: Entry) -> str:
    period = _period(results, entry)
    return "never" if period is None else f"every {_duration(results, period)}"


def _rival_json(results: Results, rival: str, name: str) -> dict[str, float | None]:
    entry = results.at_equal_current(rival, name)
    aoii, current_ma = entry.asleep
    return {"period": _period(results, entry), "mean_aoii": aoii, "current_ma": current_ma}


def as_json(results: Results) -> dict[str, Any]:
    terms, entries = results.terms, results.entries
    recording, binned = results.subject.recording, results.subject.binned
    return {
        "readings": recording.readings,
        "readings_per_state": binned and binned.readings_per_state,
        "states": binned and binned.state_names,
        "edges": binned and binned.edges,
        "columns": recording.names if isinstance(recording, Numbers) else None,
        "tolerances": results.subject.tolerances,
        "gaps": recording.gaps,
        "skipped_rows": sum(recording.skipped.values()),
        "slots": results.slots,
        "slot_ms": terms.slot_ms,
        "success": terms.success,
        "poll_cost": results.poll_cost,
        "sample_cost": terms.sample_cost,
        "polls_per_day": terms.polls_per_day,
        "runs": terms.runs,
        "board": terms.board,
        "battery_mah": terms.battery_mah,
        "changes": results.changes,
        "too_few_changes": results.changes < _FEW_CHANGES,
        "best_period": _period(results, entries["fixed"]),
        "timer_period": _period(results, entries["timer"]),
        "timer_at_equal_current": _rival_json(results, "timer", results.learner),
        "delta_period": _period(results, entries["delta"]),
        "rivals_of_adaptive": {name: _rival_json(results, name, ADAPTIVE) for name in RIVALS},
        "alarms": {
            _column(results, place): {"starts": [each.start for each in spells], "delays": delays}
            for place, spells, delays in results.lateness
        },
        "cheapest": results.ranking()[0],
        "costs": {name: results.cost(name).mean for name in entries},
        "figures": {
            name: {
                "cost_ci95": results.cost(name).margin,
                "mean_aoii": entry.outcome.aoii,
                "share_wrong": entry.outcome.wrong,
                "transmissions_per_day": entry.outcome.transmissions * terms.slots_per_day,
                "samples_per_day": entry.outcome.samples * terms.slots_per_day,
                "mean_aoii_asleep": entry.asleep.aoii,
                "current_ma": entry.asleep.current_ma,
                "battery_days": results.battery_days(entry.asleep.current_ma),
            }
            for name, entry in entries.items()
        },
    }
