import json

import pytest
from click.testing import CliRunner
from PIL import Image

from aoii.cli.main import main


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """Runs the command on four days of a tank, read every five minutes."""
    monkeypatch.chdir(tmp_path)
    levels = ([10] * 70 + [20] * 20 + [30] * 6) * 12
    rows = [f"{1_700_000_000 + 300 * n},{level}" for n, level in enumerate(levels)]
    (tmp_path / "tank.csv").write_text("\n".join(["time,level", *rows]))
    command = ["replay", "tank.csv", "--edges=20,30", "--runs=2"]
    return lambda *arguments: CliRunner().invoke(main, [*command, *arguments])


def test_json_has_the_recording_and_every_contender(replay):
    result = json.loads(replay("--json", "--success=1", "--poll-cost=4").stdout)
    assert (result["readings"], result["slots"]) == (1152, 1152)
    assert result["readings_per_state"] == [840, 240, 72]
    costs = result["costs"]
    assert costs.keys() == {
        *("markov", "symmetric", "paper", "watch", "auto", "every_slot", "fixed", "on_change")
    }
    assert (costs["every_slot"], costs["on_change"]) == pytest.approx((4, 4 * 35 / 1152))
    assert max(costs["markov"], costs["fixed"]) < 1


def test_a_baseline_that_wins_is_named_and_samples_can_be_priced(replay):
    assert "on_change" in replay().stdout.split("\n\n")[-1]
    dear = json.loads(replay("--json", "--sample-cost=2").stdout)["costs"]
    assert dear["auto"] < 2 < min(dear["watch"], dear["on_change"])


def test_a_seed_gives_the_same_result(replay):
    first, again, other = (replay("--json", f"--seed={seed}").stdout for seed in (1, 1, 2))
    assert first == again != other


def test_a_budget_binds_markov_and_the_fixed_period(replay):
    figures = json.loads(replay("--json", "--polls-per-day=60").stdout)["figures"]
    assert figures["markov"]["transmissions_per_day"] == pytest.approx(60, rel=0.1)
    assert figures["fixed"]["transmissions_per_day"] < 66


def test_edges_that_miss_the_values_are_pointed_out(replay):
    assert "run from 10 to 30, so they are all in one state" in replay("--edges=50").stderr


def test_a_recording_taken_for_the_plot_is_pointed_out():
    assert "before --plot" in CliRunner().invoke(main, ["replay", "--plot", "tank.csv"]).stderr


def test_a_plot_is_drawn(replay):
    assert replay("--plot").exit_code == 0
    with Image.open("replay.png") as image:
        assert len(image.convert("RGB").getcolors(1 << 24)) > 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--polls-per-day=5", "--poll-cost=8"], "takes the place of --poll-cost"),
        (["--policy=genie"], "a recording lacks"),
        (["--plot=plot.txt"], "takes a .png"),
        (["--plot=absent/plot.png"], "no folder"),
        (["--slot=1s", "--runs=1000"], "--runs may be at most"),
    ],
)
def test_mistakes_are_named(replay, arguments, message):
    result = replay(*arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
