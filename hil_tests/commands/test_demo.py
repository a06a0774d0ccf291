"""`aoii demo`, and the fixtures as a user's own tests meet them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from aoii.cli.main import main
from aoii.config.file import load_testbed
from aoii.config.keys import load_keys
from aoii.lab.virtual.rig import Rig
from aoii.lab.virtual.runtime import CPYTHON

ROOT = Path(__file__).parents[2]


@pytest.fixture
def demo(aoii_virtual_bench):
    def run(arguments, *files):
        result = CliRunner().invoke(main, ["demo", *arguments.split(), *map(str, files)])
        assert result.exit_code in (0, 2), result.exception
        is_json = "--json" in arguments and not result.exit_code
        return json.loads(result.stdout) if is_json else result.output

    return run


@pytest.mark.long
def test_the_genie_costs_what_the_model_says(demo):
    result = demo(
        "--policy genie --states 5 --r 0.1 --success 0.5 --poll-cost 8 --slots 20000 --json"
    )
    assert (result["runtime"], result["slots"]) == ("micropython", 20_000)
    assert result["cost"] == pytest.approx(3.890, rel=0.05)
    assert result["cost"] == pytest.approx(result["mean_aoii"] + 8 * result["polls"] / 20_000)
    assert result["replies"] == pytest.approx(result["polls"] / 2, rel=0.05)


def test_a_recording_is_played_to_its_end(demo, shared_file):
    reading = "--column value --edges 68,72,75 --slot 1h --poll-cost 5 --success 0.8"
    result = demo(f"{reading} --json --trace", shared_file("data/office_temperature.csv"))
    assert result["slots"] == 7888
    assert result["cost"] < 2


def test_a_recording_is_played_as_numbers_to_a_sleeping_node(demo, shared_file):
    path = shared_file("data/tower_weather.csv")
    common = "--slot 30min --slots 150 --success 1 --sleep light --json"
    both = "--tolerance temperature=2 --tolerance humidity=10"
    learned = demo(f"{common} {both} --trace", path)
    always = demo(f"{common} {both} --policy fixed --period 1 --trace", path)
    assert always["mean_aoii"] == 0 < learned["mean_aoii"]
    assert learned["cost"] < always["cost"] / 2
    assert learned["nodes"]["node1"]["radio_on_share"] < 0.01


@pytest.mark.parametrize("mode", ["poll", "watch"])
def test_without_micropython_the_same_firmware_runs_on_cpython(demo, monkeypatch, mode):
    expected = demo(f"--mode {mode} --slots 300 --json")
    monkeypatch.setattr("aoii.lab.virtual.rig.find_runtime", lambda: CPYTHON)
    result = demo(f"--mode {mode} --slots 300 --json")
    # Without a bundle it loads other bytes, which shifts its start by some milliseconds.
    ours, theirs = (each.pop("nodes")["node1"] for each in (result, expected))
    assert ours.pop("loaded_kb") == pytest.approx(theirs.pop("loaded_kb"), rel=0.25)
    # So its first call may come before the host's Join, or not at all.
    assert ours.pop("airtime_s") == pytest.approx(theirs.pop("airtime_s"), abs=0.057)
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert result == expected | {"runtime": "cpython"}
    assert "on CPython, for want of MicroPython" in demo("--slots 5")


def test_eight_nodes(demo):
    assert len(re.findall(r"node\d +0\.\d+", demo("--nodes 8 --slots 100"))) == 8


def test_a_budget(demo):
    result = demo("--polls-per-day 72 --slots 6000 --json")
    assert result["polls"] == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--r 0.5", "with 5 states it must be"),
        ("--trace", "give --trace and then its files"),
        ("--tolerance 1", "give --trace and then its files"),
        ("--policy fixed", "needs period"),
        ("--slot 10ms", "must be at least"),
        ("--poll-cost 1 --polls-per-day 9", "Give one of them"),
        ("--policy symmetric --polls-per-day 9", "cannot keep to polls_per_day"),
        ("--mode watch --heartbeat 1s", "must be from 1 to 65,535 slots"),
    ],
)
def test_a_mistake_is_named(demo, arguments, complaint):
    assert complaint in demo(arguments)


@pytest.mark.parametrize("on_ports", [False, pytest.param(True, marks=pytest.mark.real_time)])
@pytest.mark.long
def test_the_manuals_example_of_a_regression_test(aoii_virtual_bench, tmp_path, on_ports):
    """With --testbed, simulated boards in real time play the real ones."""
    manual = (ROOT / "docs" / "hil.md").read_text(encoding="utf-8")
    (tmp_path / "test_mine.py").write_text(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1])
    path = tmp_path / "testbed.toml"
    CliRunner().invoke(main, ["init", "--region", "US915", "--testbed", str(path)])
    testbed = load_testbed(path)
    with Rig(testbed, keys=load_keys(testbed), real_time=True) as rig:
        if on_ports:
            rig.start()
            port = f'port = "{rig.ports["gateway"]}"'
            path.write_text(path.read_text().replace('# port = "/dev/ttyUSB0"', port))
        command = [sys.executable, "-m", "pytest", "-q", *["--testbed", path] * on_ports]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert ("1 passed, 1 skipped" if on_ports else "2 passed") in result.stdout, result.stdout
