"""`aoii report`"""

from pathlib import Path

import click

from aoii.cli.store_options import node_option, run_option, store_option


@click.command()
@store_option
@node_option
@run_option
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    default="report.html",
    show_default=True,
    help="The page to write.",
)
def command(store_path: Path, names: tuple[str, ...], run_ids: tuple[int, ...], out: Path) -> None:
    """Write what the monitor saw and learned as one HTML page. It may still be running."""
    from aoii.outputs.files import replacing
    from aoii.outputs.report.page import render
    from aoii.store.history import read_history

    with read_history(store_path) as history, replacing(out) as file:
        chosen = history.series(names)
        title = store_path.stem.removesuffix(".simulated")
        file.write(render(history, chosen, title, run_ids))
    if not chosen:
        click.echo(f"{store_path} has no polls or reports: no node has been reached yet.", err=True)
    click.echo(f"Wrote {out}.", err=True)
