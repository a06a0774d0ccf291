"""The options of commands that read a store."""

from pathlib import Path

import click

from aoii.cli.options import was_given


def _live_or_simulated(_: click.Context, __: click.Parameter, path: Path) -> Path:
    """Someone who has only rehearsed so far means the rehearsal's store."""
    from aoii.store.schema import simulated_store

    if was_given("store_path") or path.exists() or not simulated_store(path).exists():
        return path
    click.echo(f"There is no {path}, so this is from {simulated_store(path)}.", err=True)
    return simulated_store(path)


store_option = click.option(
    "--store",
    "store_path",
    type=click.Path(dir_okay=False, path_type=Path),
    default="testbed.db",
    show_default=True,
    callback=_live_or_simulated,
    help="The monitor's store.",
)
node_option = click.option(
    "--node", "names", metavar="NAME", multiple=True, help="Only this node. May be repeated."
)
run_option = click.option(
    "--run",
    "run_ids",
    type=int,
    metavar="ID",
    multiple=True,
    help="Only this run. May be repeated.",
)
