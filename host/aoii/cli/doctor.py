"""`aoii doctor`"""

from collections.abc import Callable
from pathlib import Path

import click

from aoii import __version__
from aoii.cli import options
from aoii.cli.testbed_option import port_option, testbed_option
from aoii.errors import UserError
from aoii.model.parameters import Range


@click.command()
@click.argument("names", metavar="[NODE]...", nargs=-1)
@testbed_option
@port_option
@options.number("--wait-s", Range(0, 86_400), 30, "How long to wait for nodes to join.")
@click.option(
    "--scan", is_flag=True, help="Find the sensor chips on one node's board, which is on USB."
)
@options.as_json()
def command(
    names: tuple[str, ...],
    testbed_path: Path,
    port: str | None,
    wait_s: float,
    scan: bool,
    as_json: bool,
) -> None:
    """Check the ports, the gateways and each node. Exits with 1 if anything is wrong."""
    from aoii.config.file import load_testbed
    from aoii.config.keys import load_keys
    from aoii.devices.checkup import Finding, check_gateway
    from aoii.devices.ports import likely_ports

    def say(text: str) -> None:
        click.echo(text, err=as_json)

    if scan:
        _scan(names, testbed_path, port, say, as_json)
        return
    ports = likely_ports()
    say(f"aoii {__version__}")
    say("Likely ports:" if ports else "No likely port. Some USB cables carry only power.")
    for likely in ports:
        say(f"  {likely.device}  {likely.description}")

    findings: list[Finding] = []
    if testbed_path.exists() or names or testbed_path != Path("testbed.toml"):
        testbed = load_testbed(testbed_path, port=port)
        keys = load_keys(testbed)
        chosen = [testbed.node(name) for name in names] or testbed.nodes
        for gateway in testbed.gateways:
            if nodes := [node for node in testbed.nodes_of(gateway) if node in chosen]:
                for finding in check_gateway(testbed, gateway, nodes, keys, int(1000 * wait_s)):
                    findings.append(finding)
                    say(f"{'ok  ' if finding.ok else 'FAIL'}  {finding.name}: {finding.text}")
    else:
        say(f"There is no {testbed_path} to check. `aoii init` writes one.")

    say("`aoii doctor --scan NODE` finds the sensors on a board that is plugged in here.")
    ok = all(finding.ok for finding in findings)
    if as_json:
        boards = {f.name: {"ok": f.ok, "text": f.text, **f.figures} for f in findings}
        options.print_json({"ok": ok, "ports": [p.device for p in ports], "boards": boards})
    if not ok:
        raise SystemExit(1)


def _scan(
    names: tuple[str, ...], path: Path, port: str | None, say: Callable[[str], None], as_json: bool
) -> None:
    from aoii.config.file import load_testbed
    from aoii.devices.scan import scan_board

    testbed = load_testbed(path)
    nodes = [testbed.node(name) for name in names] or testbed.nodes
    if len(nodes) != 1:
        raise UserError(f"--scan takes one node, as in: aoii doctor --scan {nodes[0].name!r}")
    scan = scan_board(testbed, nodes[0], port, say)
    say("\n".join(scan.report()))
    if as_json:
        found = [each._asdict() for each in scan.found]
        facts = {"found": found, "missing": scan.missing, "lines": scan.suggestions()}
        options.print_json({"ok": not scan.missing} | facts)
    if scan.missing:
        raise SystemExit(1)
