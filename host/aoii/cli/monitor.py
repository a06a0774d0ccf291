"""`aoii monitor`"""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aoii.cli import options
from aoii.cli.testbed_option import port_option, testbed_option
from aoii.durations import format_duration
from aoii.errors import UserError

if TYPE_CHECKING:
    from aoii.core.score import Score
    from aoii.service.monitor import Monitor
    from aoii.transport.tasks import Task


@click.command()
@testbed_option
@port_option
@click.option(
    "--store",
    "store_path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Where to keep readings and learning. [default: the testbed file's name, with .db]",
)
@options.policy(None)
@options.poll_cost()
@options.polls_per_day()
@options.mode(None)
@options.sample_cost(None)
@options.heartbeat()
@options.success()
@options.period()
@options.slot()
@options.slots()
@click.option("--json-lines", is_flag=True, help="Print each event as a line of JSON.")
@options.as_json()
def command(
    testbed_path: Path,
    port: str | None,
    store_path: Path | None,
    slot_ms: int | None,
    slots: int | None,
    json_lines: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Monitor the nodes of a testbed until Ctrl-C. Options override the file's settings."""
    from aoii.config.file import load_testbed
    from aoii.config.keys import load_keys
    from aoii.core.score import Score
    from aoii.service.monitor import Monitor
    from aoii.service.stopping import StoppableClock
    from aoii.store.locks import lock_network_port
    from aoii.store.recorder import Recorder
    from aoii.store.store import Store

    if json_lines and as_json:
        raise UserError("--json prints one object and --json-lines many. Give one of them.")
    testbed = load_testbed(testbed_path, settings | {"slot": slot_ms and f"{slot_ms}ms"}, port)
    clock = StoppableClock()
    scores: dict[str, Score] = {}
    with ExitStack() as cleanup:
        monitor = cleanup.enter_context(Monitor(testbed, load_keys(testbed), clock, horizon=slots))
        for url in (each.gateway.port.url for each in monitor.dispatchers):
            if "://" in url:
                cleanup.enter_context(lock_network_port(url))
        store = cleanup.enter_context(Store(store_path or testbed_path.with_suffix(".db")))
        with clock.until_signalled():
            recorder = Recorder(store, monitor)
            beside = _attach_outputs(monitor, cleanup, json_lines)
            monitor.start()
            for node in testbed.nodes:
                scores[node.name] = Score(node, monitor.truth_of(node), monitor.next_slot)
            monitor.listeners += scores.values()
            monitor.run(slots, beside)
        recorder.save_learners()
    for score in scores.values():
        score.advance(monitor.next_slot)
    _conclude(monitor, scores, as_json)


def _attach_outputs(monitor: "Monitor", cleanup: ExitStack, json_lines: bool) -> list["Task[None]"]:
    """Returns the tasks that must run beside the monitor."""
    from rich.console import Console

    from aoii.outputs.live_view import live_view
    from aoii.outputs.log_lines import json_line, plain_line

    testbed = monitor.testbed
    if testbed.broker:
        from aoii.outputs.mqtt import Publisher

        cleanup.enter_context(Publisher(testbed.broker, monitor))
    if json_lines:
        monitor.listeners.append(lambda event: click.echo(json_line(event)))
    elif sys.stderr.isatty() and (console := Console(stderr=True)).is_interactive:
        return [cleanup.enter_context(live_view(monitor, console))]
    else:
        monitor.listeners.append(lambda e: click.echo(plain_line(e, testbed.slot_ms), err=True))
    return []


def _conclude(monitor: "Monitor", scores: dict[str, "Score"], as_json: bool) -> None:
    from aoii.outputs.log_lines import sent_text

    if as_json:
        slots = max((score.slots for score in scores.values()), default=0)
        nodes = {name: score.figures() for name, score in scores.items()}
        options.print_json({"slots": slots, "nodes": nodes})
        return
    slot_ms = monitor.testbed.slot_ms
    for name, score in scores.items():
        line = f"{name}: {sent_text(score.polls, score.replies, score.reports)}"
        line += f" in {format_duration(score.slots * slot_ms)}."
        if score.truth:
            line += (
                f" True mean AoII {score.mean_aoii:.3f} slots "
                f"({format_duration(score.mean_aoii * slot_ms)}), cost {score.cost:.3f}."
            )
        station = monitor.stations[name]
        if station.trouble:
            line += f" It {station.trouble.text}"
        elif station.peer.session is None:
            line += " It never joined."
        click.echo(line, err=True)
