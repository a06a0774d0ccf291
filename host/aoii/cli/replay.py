"""`aoii replay`"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aoii.cli import options
from aoii.cli.progress import progress_bar
from aoii.cli.recording_options import recording_options, tolerance_option, with_tolerances
from aoii.durations import parse_duration_ms
from aoii.errors import UserError, suggest
from aoii.model.parameters import Range
from aoii.recordings import ReadOptions

if TYPE_CHECKING:
    from aoii.lab.replay.contest import Subject

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
# A short recording is run on more links, since luck counts for more in it. Four runs give a
# usable interval, and a very long recording gets fewer so that the wait stays short.
_USUAL_TOTAL_SLOTS, _LONG_TOTAL_SLOTS = 100_000, 400_000
_LEAST_USUAL_RUNS, _MOST_DEFAULT_RUNS = 4, 8
_MOST_TOTAL_SLOTS = 100_000_000
_FINITE = Range(-sys.float_info.max, sys.float_info.max)


def _alarms(texts: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    """The tables that a testbed file would have, by the column that each names."""
    alarms: dict[str, dict[str, Any]] = {}
    for text in texts:
        column = text.partition("=")[0].rpartition(":")[0]
        for pair in text.removeprefix(f"{column}:").split(","):
            key, _, value = map(str.strip, pair.partition("="))
            number = _FINITE.read(value) if key in ("below", "above", "hysteresis") else None
            if (setting := value if value and key in ("state", "for") else number) is None:
                example = "below=2, humidity:above=90,for=10min or state=open"
                raise UserError(f"{text!r} is not an alarm like {example}.")
            alarms.setdefault(column, {})[key] = setting
    return alarms


@click.command()
@click.argument("files", metavar="FILES...", nargs=-1, type=click.Path(path_type=Path))
@recording_options
@options.states()
@tolerance_option
@options.parsed(
    "--alarm",
    "alarms",
    metavar="[COLUMN:]KEY=VALUE,...",
    multiple=True,
    parse=_alarms,
    help="Show how late an alarm is told, such as below=2,for=5min or state=open. Repeatable.",
)
@click.option(
    "--within",
    metavar="DURATION",
    help="The longest time between an adaptive node's looks.  [with --alarm: 15min, or a slot]",
)
@options.slot()
@options.success(0.8)
@options.link_trace
@options.poll_cost(8)
@options.polls_per_day()
@options.sample_cost(0)
@options.heartbeat
@options.policies(
    "One more to compare, such as timer(period=10), delta(period=5) or your own module:factory. "
    "It may be repeated."
)
@click.option(
    "--board",
    metavar="NAME",
    default="heltec-v3",
    show_default=True,
    help="The board whose battery life is estimated.",
)
@options.number("--battery-mah", Range(1e-3, 1e9), 1000, "The capacity of its battery.")
@options.number(
    "--runs",
    Range(1, 1000, whole=True),
    None,
    f"How many links to average over.  [default: 1 to {_MOST_DEFAULT_RUNS}, by the files' length]",
)
@options.seed()
@options.file(
    "--plot",
    "plot_path",
    is_flag=False,
    flag_value="replay.png",
    help="Draw AoII against transmissions and battery life, as PNG, PDF or SVG.  "
    "[FILE if left out: replay.png]",
)
@click.option(
    "--all", "show_all", is_flag=True, help="Show every contender and its cost, as --policy does."
)
@options.as_json
def command(
    files: tuple[Path, ...],
    read_options: ReadOptions,
    states: int | None,
    tolerances: list[tuple[str, float]],
    alarms: dict[str, dict[str, Any]],
    within: str | None,
    slot_ms: int | None,
    success: float,
    link_trace: Path | None,
    heartbeat: str | None,
    policies: tuple[str, ...],
    runs: int | None,
    plot_path: Path | None,
    show_all: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """See what each policy would have done for a recorded sensor."""
    _check_request(settings["polls_per_day"], settings["board"], policies, plot_path)

    from aoii.config.alarms import IMPLIED_WITHIN_MS
    from aoii.lab.replay import advice, report
    from aoii.lab.replay.contest import Contest, Subject, Terms
    from aoii.policies.adaptive import DEFAULT_HEARTBEAT_MS
    from aoii.recordings import load_link_trace

    if not (read_options.columns or tolerances) and any(alarms):
        read_options = replace(read_options, column=[name for name in alarms if name])
    subject = load_subject(files, read_options, states, tolerances, slot_ms)
    # A replayed node looks at most once in a slot, so it would not pay for more looks.
    within_ms = max(IMPLIED_WITHIN_MS, subject.recording.slot_ms) if alarms else None
    if within and (within_ms := parse_duration_ms(within)) < max(subject.recording.slot_ms, 1000):
        raise UserError("--within must be at least a slot, and 1s. Lengthen it, or shorten --slot.")
    terms = Terms(
        slot_ms=subject.recording.slot_ms,
        success=1.0 if link_trace and not options.was_given("success") else success,
        link_trace=load_link_trace(link_trace) if link_trace else None,
        heartbeat_slots=options.heartbeat_slots(heartbeat, subject.recording.slot_ms),
        adaptive_heartbeat_ms=parse_duration_ms(heartbeat) if heartbeat else DEFAULT_HEARTBEAT_MS,
        within_ms=within_ms,
        runs=_runs(runs, len(subject.truth)),
        **settings,
    )
    entrants = [(subject, list(policies))]
    # Numbers that we, and not the user, cut into states are replayed as numbers too.
    numbers = subject.numbers_before_binning
    if alarms and subject.binned:
        numbers = (
            None if any("state" in each for each in alarms.values()) else subject.binned.numbers
        )
    if not (states or read_options.edges) and numbers:
        suggested = Subject(numbers, (advice.suggest_tolerance(numbers.values[:, 0]),))
        entrants = [(subject, [name for name in policies if name != "drift"]), (suggested, [])]
    columns = (with_tolerances(read_options, tolerances)[0] if tolerances else read_options).columns
    limits = _by_place(alarms, columns)
    if limits:
        entrants[-1] = advice.with_alarms(entrants[-1][0], terms, limits), entrants[-1][1]
    contests = [Contest(each, terms, own, plot_path is not None) for each, own in entrants]
    with progress_bar("Replaying", sum(contest.steps for contest in contests)) as advance:
        results = [contest.run(advance) for contest in contests]

    last, show_all = results[-1], show_all or bool(policies)
    lines = advice.toml(last, limits)
    click.echo(err=True)
    if as_json:
        first, *others = map(report.as_json, results)
        extras = {"as_numbers": others[0] if others else None, "testbed": lines}
        options.print_json(first | extras | {"alarms": [first, *others][-1]["alarms"]})
    else:
        tables = report.in_full(*results) if show_all else report.in_short(*results)
        tables += report.of_alarms(last, show_all)
        click.echo("\n".join([*report.verdict(last), "", lines, *tables]))
    if plot_path is not None:
        from aoii.lab.replay.plot import draw_trade_offs

        draw_trade_offs(plot_path, results)
        click.echo(
            f"Drew {click.format_filename(plot_path)}, which shows the tables of --all.", err=True
        )


def load_subject(
    files: tuple[Path, ...],
    read_options: ReadOptions,
    states: int | None,
    tolerances: list[tuple[str, float]],
    slot_ms: int | None,
) -> "Subject":
    """Reads the files, as numbers if there are tolerances or else as states. Prints a summary."""
    from aoii.lab.replay.contest import Subject
    from aoii.recordings import load_numbers, load_recording

    if not tolerances:
        subject = Subject(load_recording(files, read_options, slot_ms=slot_ms, states=states))
    elif states is None:
        read_options, by_column = with_tolerances(read_options, tolerances)
        subject = Subject(load_numbers(files, read_options, slot_ms=slot_ms), by_column)
    else:
        raise UserError("--states cuts numbers into states. Leave it out to use --tolerance.")
    click.echo("\n".join(subject.recording.summary()), err=True)
    return subject


def _by_place(alarms: dict[str, dict[str, Any]], columns: tuple[str, ...]) -> dict[int, Any]:
    places = {column.casefold(): place for place, column in enumerate(columns)}
    places |= {"": 0} if len(columns) <= 1 else {}
    by_place: dict[int, Any] = {}
    for name, alarm in alarms.items():
        if name.casefold() not in places:
            raise UserError(
                "--alarm must name its column as a --column or a --tolerance does, as in "
                "--tolerance humidity=2 --alarm humidity:above=90."
            )
        by_place.setdefault(places[name.casefold()], {}).update(alarm)
    return by_place


def _check_request(
    polls_per_day: float | None, board: str, policies: tuple[str, ...], plot_path: Path | None
) -> None:
    from aoii.config.boards import built_in_boards

    boards = [name for name, profile in built_in_boards().items() if "chip" in profile]
    if board not in boards:
        raise UserError(f"--board cannot be {board!r}. {suggest(board, boards)}")
    options.refuse_two_prices(polls_per_day, options.was_given("poll_cost"))
    if "genie" in policies:
        raise UserError("genie must know the source's r, which a recording lacks. Leave it out.")
    if plot_path is None:
        return
    if plot_path.suffix.lower() not in _PLOT_SUFFIXES:
        raise UserError(
            f"--plot takes a .png, .pdf or .svg file, not {str(plot_path)!r}. "
            "If that is the recording, put it before --plot."
        )
    if not plot_path.parent.is_dir():
        raise UserError(f"--plot: there is no folder {str(plot_path.parent)!r}. Create it first.")


def _runs(given: int | None, slots: int) -> int:
    if given is None:
        least = max(min(_LONG_TOTAL_SLOTS // slots, _LEAST_USUAL_RUNS), 1)
        return min(max(_USUAL_TOTAL_SLOTS // slots, least), _MOST_DEFAULT_RUNS)
    if given * slots > _MOST_TOTAL_SLOTS:
        raise UserError(
            f"--runs may be at most {_MOST_TOTAL_SLOTS // slots} for {slots:,} slots. "
            "Give fewer, or a longer --slot."
        )
    return given
