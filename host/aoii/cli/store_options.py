"""The options of commands that read a store."""

from pathlib import Path

import click

store_option = click.option(
    "--store",
    "store_path",
    type=click.Path(dir_okay=False, path_type=Path),
    default="testbed.db",
    show_default=True,
    help="The monitor's store.",
)
node_option = click.option(
    "--node", "names", metavar="NAME", multiple=True, help="Only this node. May be repeated."
)
