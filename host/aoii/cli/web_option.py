"""The option that says where a monitor's page is."""

from typing import TYPE_CHECKING

import click

from aoii.cli.options import Decorator
from aoii.errors import UserError

if TYPE_CHECKING:
    from aoii.config.web import Address


def web_option(text: str) -> Decorator:
    """Reaches the command as `web`, an address."""
    return click.option("--web", metavar="[HOST:]PORT", callback=_address, help=text)


def _address(_: click.Context, __: click.Parameter, text: str | None) -> "Address | None":
    from aoii.config.web import parse_address

    try:
        return None if text is None else parse_address(text)
    except UserError as error:
        raise click.BadParameter(str(error)) from error
