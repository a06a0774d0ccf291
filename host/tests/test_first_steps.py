"""What someone meets before they have boards, or know the commands."""

import re

import pytest
from click.testing import CliRunner

from aoii.cli.main import COMMANDS, main
from aoii.devices import ports


def run(line):
    return CliRunner().invoke(main, line.split(), terminal_width=78)


def test_the_help_sums_up_each_command_in_a_whole_sentence():
    summaries = dict(re.findall(r"^  (\w+)  +(.*)$", run("--help").stdout, re.MULTILINE))
    assert list(summaries) == COMMANDS
    assert [name for name, text in summaries.items() if text.endswith("...")] == []


def test_a_mistyped_command_gets_a_suggestion():
    result = run("moniter")
    assert result.exit_code == 2
    assert "Did you mean 'monitor'?" in result.stderr


@pytest.mark.parametrize(
    "command", ["monitor", "doctor", "check", "compare --policy markov --on boards"]
)
@pytest.mark.parametrize(
    ("found", "advice"), [([], "Plug in 'gateway'"), (["a", "b"], "Likely ports: a, b.")]
)
def test_a_gateway_that_is_not_found_gets_advice_that_suits_every_command(
    tmp_path, monkeypatch, command, found, advice
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ports, "likely_ports", lambda: [ports.LikelyPort(x, "") for x in found])
    assert "aoii monitor --simulate" in run("init --region EU868").stdout
    result = run(f"{command} --testbed testbed.toml")
    assert result.exit_code == (1 if command == "doctor" else 2)
    assert advice in result.output
    assert "its `port` in testbed.toml" in result.output
    assert "--port" not in result.output
