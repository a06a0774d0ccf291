"""`aoii monitor`"""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aoii.cli import options
from aoii.cli.testbed_option import port_option, testbed_option
from aoii.durations import format_duration
from aoii.errors import UserError

if TYPE_CHECKING:
    from aoii.config.spec import GatewaySpec
    from aoii.core.score import Score
    from aoii.service.status import Status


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
    from aoii.devices.ports import gateway_port
    from aoii.outputs import wanted_outputs
    from aoii.service.monitor import Monitor
    from aoii.service.service import Service
    from aoii.store.locks import lock_network_port
    from aoii.transport.port import Port
    from aoii.transport.tasks import RealClock

    if json_lines and as_json:
        raise UserError("--json prints one object and --json-lines many. Give one of them.")
    testbed = load_testbed(testbed_path, settings | {"slot": slot_ms and f"{slot_ms}ms"}, port)

    with ExitStack() as cleanup:

        def port_of(gateway: "GatewaySpec") -> Port:
            url = gateway_port(testbed, gateway)
            if "://" in url:
                cleanup.enter_context(lock_network_port(url))
            return Port(url)

        monitor = Monitor(testbed, load_keys(testbed), RealClock(), port_of, horizon=slots)
        cleanup.enter_context(monitor)
        outputs = wanted_outputs(testbed, {"json_lines": json_lines})
        service = Service(monitor, store_path or testbed_path.with_suffix(".db"), outputs)
        with service.stopped_by_signals():
            scores = service.run(slots)
    _conclude(service.status, scores, as_json)


def _conclude(status: "Status", scores: dict[str, "Score"], as_json: bool) -> None:
    from aoii.outputs.log_lines import sent_text

    if as_json:
        slots = max((score.slots for score in scores.values()), default=0)
        nodes = {name: score.figures() for name, score in scores.items()}
        options.print_json({"slots": slots, "nodes": nodes})
        return

    slot_ms = status.testbed.slot_ms
    for name, score in scores.items():
        line = f"{name}: {sent_text(score.polls, score.replies, score.reports)}"
        line += f" in {format_duration(score.slots * slot_ms)}."
        if score.knows_truth:
            line += (
                f" True mean AoII {score.mean_aoii:.3f} slots "
                f"({format_duration(score.mean_aoii * slot_ms)}), cost {score.cost:.3f}."
            )
        if trouble := status.nodes[name].trouble:
            line += f" It {trouble.text}"
        elif status.nodes[name].firmware is None:
            line += " It never joined."
        click.echo(line, err=True)
