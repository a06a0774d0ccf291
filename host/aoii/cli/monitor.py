"""`aoii monitor`"""

import contextlib
from pathlib import Path
from typing import Any

import click

from aoii.cli import options
from aoii.cli.testbed_option import testbed_option


@click.command()
@testbed_option
@options.policy(None)
@options.poll_cost()
@options.success()
@options.period()
@options.slot()
@options.slots()
@options.as_json()
def command(
    testbed_path: Path, slot_ms: int | None, slots: int | None, as_json: bool, **settings: Any
) -> None:
    """Monitor the nodes of a testbed, live. Options take the place of the file's settings."""
    from aoii.link.tasks import RealClock
    from aoii.monitor.monitor import Monitor
    from aoii.monitor.score import Score, synthetic_truth
    from aoii.testbed.file import load_testbed
    from aoii.testbed.keys import load_keys

    testbed = load_testbed(testbed_path, settings | {"slot": slot_ms and f"{slot_ms}ms"})
    scores = {
        node.name: Score(node, synthetic_truth(node) if node.source.is_synthetic else None)
        for node in testbed.nodes
    }
    with Monitor(testbed, load_keys(testbed), RealClock(), horizon=slots) as monitor:
        monitor.listeners += [*scores.values(), lambda event: click.echo(event, err=True)]
        with contextlib.suppress(KeyboardInterrupt):
            monitor.start()
            monitor.run(slots)
    for score in scores.values():
        score.advance(monitor.next_slot)
    if as_json:
        nodes = {name: score.figures() for name, score in scores.items()}
        options.print_json({"slots": monitor.next_slot, "nodes": nodes})
