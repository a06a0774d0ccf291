import json

import pytest
from click.testing import CliRunner

from aoii.cli.main import main
from aoii.config.template import starter_text


@pytest.fixture
def plan(tmp_path):
    def run(*arguments, edit=("", "")):
        path = tmp_path / "testbed.toml"
        path.write_text(starter_text("EU868", "heltec-v3", None).replace(*edit))
        result = CliRunner().invoke(main, ["plan", "--testbed", str(path), "--json", *arguments])
        if result.exit_code:
            assert result.exit_code == 2
            return result.stderr
        return json.loads(result.stdout)["nodes"]["first"]

    return run


def test_the_figures_of_a_known_optimum(plan):
    five_states = ('["low", "middle", "high"]', "5")
    figures = plan("--r", "0.1", "--success", "0.5", "--poll-cost", "8", edit=five_states)
    assert figures["polls_per_day"] == pytest.approx(2880 / (6 * 0.5 + 1))
    assert figures["airtime_s_per_day"] == pytest.approx(720 * 0.041216)
    assert figures["mean_aoii_s"] == pytest.approx(30 * (3.8903707576 - 8 / 4))


def test_changes_a_day_are_a_rate(plan):
    assert plan("--changes-per-day", "57.6") == pytest.approx(plan("--r", "0.01"))


@pytest.mark.parametrize(
    ("wish", "figure", "sign"),
    [("--polls-per-day", "polls_per_day", 1), ("--battery-days", "battery_days", -1)],
)
def test_the_cost_found_meets_the_wish_and_a_lower_one_does_not(plan, wish, figure, sign):
    found = plan("--changes-per-day", "10", wish, "200")
    assert sign * found[figure] <= sign * 200
    assert plan("--changes-per-day", "10", "--poll-cost", str(found["poll_cost"])) == found
    lower = plan("--changes-per-day", "10", "--poll-cost", str(0.98 * found["poll_cost"]))
    assert sign * lower[figure] > sign * 200


def test_what_cannot_be_planned_says_why(plan):
    assert 'Set sleep = "deep"' in plan("--battery-days", "365", edit=('= "deep"', '= "light"'))
    assert "at most 2,880" in plan("--changes-per-day", "3000")
    assert "r (--r) is the chance" in plan("--r", "0.9")
    adc = ('kind = "synthetic", r = 0.02, seed = 1', 'kind = "adc", pin = 2, edges_mv = [1, 2]')
    assert "Give --changes-per-day" in plan(edit=adc)


def test_auto_plans_the_cheaper_mode(plan):
    slow = ("--changes-per-day", "10", "--mode")
    watching, polled = plan(*slow, "watch"), plan(*slow, "poll")
    assert watching["polls_per_day"] < polled["polls_per_day"] / 4
    assert plan(*slow, "auto") == watching
    assert plan(*slow, "auto", "--sample-cost", "2")["mode"] == "poll"
    assert "heartbeats alone" in plan(*slow, "watch", "--polls-per-day", "1")
