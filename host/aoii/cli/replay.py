"""`aoii replay`"""

from pathlib import Path
from textwrap import fill

import click

from aoii.cli import options
from aoii.cli.progress import progress_bar
from aoii.cli.recording_options import recording_options
from aoii.errors import UserError
from aoii.model.parameters import Range
from aoii.recordings import ReadOptions

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_TEXT_COLUMNS = 80
# A short recording is run on more links, since luck counts for more in it.
_DEFAULT_TOTAL_SLOTS = 100_000
_MOST_DEFAULT_RUNS = 8
_MOST_TOTAL_SLOTS = 100_000_000


@click.command()
@click.argument("files", metavar="FILES...", nargs=-1, type=click.Path(path_type=Path))
@recording_options
@options.states()
@options.slot()
@options.success(0.8)
@options.poll_cost(8)
@options.polls_per_day()
@options.sample_cost()
@options.heartbeat()
@options.policy(None)
@options.number(
    "--runs",
    Range(1, 1000, whole=True),
    None,
    f"How many links to average over.  [default: 1 to {_MOST_DEFAULT_RUNS}, by the files' length]",
)
@options.seed()
@click.option(
    "--plot",
    "plot_path",
    type=click.Path(dir_okay=False, path_type=Path),
    is_flag=False,
    flag_value="replay.png",
    help="Draw AoII against transmissions, as PNG, PDF or SVG.  [FILE if left out: replay.png]",
)
@options.as_json()
def command(
    files: tuple[Path, ...],
    read_options: ReadOptions,
    states: int | None,
    slot_ms: int | None,
    success: float,
    poll_cost: float,
    polls_per_day: float | None,
    sample_cost: float,
    heartbeat: str | None,
    policy: str | None,
    runs: int | None,
    seed: int,
    plot_path: Path | None,
    as_json: bool,
) -> None:
    """See what each policy would have done for a recorded sensor."""
    _check_request(polls_per_day, policy, plot_path)

    from aoii.lab.replay import table
    from aoii.lab.replay.contest import Contest, Terms
    from aoii.lab.replay.verdict import verdict
    from aoii.recordings import load_recording

    recording = load_recording(files, read_options, slot_ms=slot_ms, states=states)
    click.echo("\n".join(recording.summary()), err=True)
    terms = Terms(
        slot_ms=recording.slot_ms,
        success=success,
        poll_cost=poll_cost,
        polls_per_day=polls_per_day,
        sample_cost=sample_cost,
        heartbeat_slots=options.heartbeat_slots(heartbeat, recording.slot_ms),
        runs=_runs(runs, len(recording.states)),
        seed=seed,
    )
    contest = Contest(recording.states, recording.state_count, terms, policy)
    with progress_bar("Replaying", contest.steps(plot_path is not None)) as advance:
        results = contest.run(plot_path is not None, advance)

    if as_json:
        read = {
            "readings": recording.readings,
            "readings_per_state": recording.readings_per_state,
            "states": recording.state_names,
            "edges": recording.edges,
            "gaps": recording.gaps,
            "skipped_rows": sum(recording.skipped.values()),
        }
        options.print_json(read | table.as_json(results))
    else:
        click.echo("\n".join(["", *table.table_lines(results)]))
        for paragraph in (table.legend(results), *verdict(results)):
            click.echo("\n" + fill(paragraph, _TEXT_COLUMNS, break_on_hyphens=False))
    if plot_path is not None:
        from aoii.lab.replay.plot import draw_trade_off

        first, *others = (Path(name).name for name in recording.file_names)
        draw_trade_off(plot_path, results, f"{first} and {len(others)} more" if others else first)
        click.echo(f"Drew {click.format_filename(plot_path)}.", err=True)


def _check_request(polls_per_day: float | None, policy: str | None, plot_path: Path | None) -> None:
    if polls_per_day is not None and options.was_given("poll_cost"):
        raise UserError("--polls-per-day takes the place of --poll-cost. Leave one of them out.")
    if policy == "genie":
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
        return min(max(_DEFAULT_TOTAL_SLOTS // slots, 1), _MOST_DEFAULT_RUNS)
    if given * slots > _MOST_TOTAL_SLOTS:
        raise UserError(
            f"--runs may be at most {_MOST_TOTAL_SLOTS // slots} for {slots:,} slots. "
            "Give fewer, or a longer --slot."
        )
    return given
