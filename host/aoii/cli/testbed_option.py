"""The options of commands that read a testbed file."""

from pathlib import Path

import click

testbed_option = click.option(
    "--testbed",
    "testbed_path",
    type=click.Path(dir_okay=False, path_type=Path),
    default="testbed.toml",
    show_default=True,
    help="The testbed file.",
)

port_option = click.option(
    "--port",
    metavar="PORT",
    help="The gateway's serial port or pyserial URL, if there is one gateway.",
)
