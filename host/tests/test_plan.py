import json

import pytest
from click.testing import CliRunner

from aoii.cli.main import main
from aoii.config.template import starter_text

NODE = '[nodes.b]\nid = 2\nboard = "heltec-v3"\n'
LISTENER = NODE + 'states = 5\nsource = { kind = "synthetic", r = 0.1 }'
SWITCH = NODE + 'sleep = "deep"\nmode = "watch"\nsource = { kind = "pin", pin = 4 }\n'


@pytest.fixture
def plan(tmp_path):
    def run(*arguments, edit=("", ""), more="", node="first"):
        path = tmp_path / "testbed.toml"
        path.write_text(starter_text("EU868", "heltec-v3", None).replace(*edit) + more)
        result = CliRunner().invoke(main, ["plan", "--testbed", str(path), "--json", *arguments])
        if result.exit_code:
            assert result.exit_code == 2
            return result.stderr
        nodes = json.loads(result.stdout)["nodes"]
        return nodes[node] if node else nodes

    return run


def test_the_figures_of_a_known_optimum(plan):
    figures = plan("--r", "0.1", "--success", "0.5", "--poll-cost", "8", more=LISTENER, node="b")
    assert figures["polls_per_day"] == pytest.approx(2880 / (6 * 0.5 + 1))
    assert figures["airtime_s_per_day"] == pytest.approx(720 * 0.041216)
    assert figures["mean_aoii_s"] == pytest.approx(30 * (3.8903707576 - 8 / 4))


def test_changes_a_day_are_a_rate(plan):
    by_day, by_slot = plan("--changes-per-day", "57.6"), plan("--r", "0.01")
    assert by_day.pop("alarms") == by_slot.pop("alarms") == {}
    assert by_day == pytest.approx(by_slot)


@pytest.mark.parametrize(
    ("wish", "figure", "sign"),
    [("--polls-per-day", "polls_per_day", 1), ("--battery-days", "battery_days", -1)],
)
def test_the_cost_found_meets_the_wish_and_a_lower_one_does_not(plan, wish, figure, sign):
    found = plan("--changes-per-day", "10", wish, "300")
    assert sign * found[figure] <= sign * 300
    assert plan("--changes-per-day", "10", "--poll-cost", str(found["poll_cost"])) == found
    lower = plan("--changes-per-day", "10", "--poll-cost", str(0.98 * found["poll_cost"]))
    assert sign * lower[figure] > sign * 300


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


def test_a_node_on_appointments_is_planned_by_its_own_policy(plan):
    figures = plan("--changes-per-day", "20", edit=('mode = "poll"', 'policy = "fixed(period=40)"'))
    assert figures["polls_per_day"] == pytest.approx(2880 / 40, rel=0.01)


def test_each_node_has_its_own_battery_and_an_impossible_one_fails_alone(plan):
    greedy = SWITCH + "battery = { mah = 100, days = 3650 }"
    nodes = plan("--changes-per-day", "20", more=greedy, node=None)
    assert nodes["first"]["problem"] is None
    assert "Use a larger battery" in nodes["b"]["problem"]
    assert nodes["b"]["battery_days"] == pytest.approx(100 / 24 / nodes["b"]["current_ma"])
    assert "No poll cost" in plan("--changes-per-day", "20", "--node", "b", more=greedy)


def test_a_battery_in_the_file_is_planned_as_the_monitor_will_treat_it(plan):
    def planned(node):
        return plan("--changes-per-day", "20", more=node, node="b")

    polled = SWITCH.replace("watch", "poll")
    assert 375 < planned(polled + "battery = { mah = 600, days = 365 }")["battery_days"] < 380
    hopeless = planned(polled + "sleep_ma = 0.9\nbattery = { mah = 600, days = 365 }")
    assert hopeless["current_ma"] == pytest.approx(0.99, rel=0.01)
    assert "lasts an estimated 27.8 days" in hopeless["problem"]
    watching = planned(SWITCH + "battery = { mah = 600, days = 365 }")
    assert (watching["poll_cost"], watching["problem"]) == (5, None)
    probing = planned(polled + 'policy = "symmetric"\nbattery = { mah = 1200, days = 365 }')
    assert probing["poll_cost"] == 5
    assert "cannot steer 'b'" in probing["problem"]
    sleepless = SWITCH.replace("pin = 4", "pin = 47") + "battery = { mah = 600, days = 365 }"
    assert "pins that can wake the chip" in planned(sleepless)["problem"]


def test_nodes_can_be_planned_one_at_a_time(plan):
    assert [*plan("--changes-per-day", "20", "--node", "b", more=SWITCH, node=None)] == ["b"]
    assert "Did you mean 'first'?" in plan("--node", "frist")


def test_a_number_is_polled_more_the_more_often_it_leaves_its_tolerance(plan):
    number = NODE + 'sleep = "deep"\nsensors.soil = { kind = "adc", pin = 2, tolerance = 50 }'
    calm, lively = (
        plan("--changes-per-day", changes, "--node", "b", more=number, node="b")
        for changes in ("5", "100")
    )
    assert 5 < calm["polls_per_day"] < lively["polls_per_day"] / 2


@pytest.mark.parametrize(("board", "blind_ms"), [("heltec-v3", 377), ("t3-s3", 777)])
def test_a_counters_blind_time_is_stated(tmp_path, board, blind_ms):
    rain = f'[nodes.b]\nid = 2\nboard = "{board}"\nsleep = "deep"\nmode = "watch"\n'
    rain += 'sensors.rain = { kind = "counter", pin = 15, tolerance = 1 }'
    (path := tmp_path / "testbed.toml").write_text(starter_text("EU868", "heltec-v3", None) + rain)
    arguments = ["plan", "--testbed", str(path), "--node", "b", "--changes-per-day", "5"]
    assert f"second pulse in the first {blind_ms} ms" in CliRunner().invoke(main, arguments).stdout


def test_a_node_that_is_steered_by_its_days_shows_no_poll_cost(tmp_path):
    path = tmp_path / "testbed.toml"
    path.write_text(starter_text("EU868", "heltec-v3", None, "greenhouse"))
    output = CliRunner().invoke(main, ["plan", "--testbed", str(path)]).output
    assert "greenhouse adaptive by days " in " ".join(output.split())
    assert "A jump is wrong until its next look." in output


def test_it_states_how_soon_each_alarm_is_told(plan, tmp_path):
    more = NODE + (
        'sleep = "deep"\nwithin = "20min"\n'
        'sensors.soil = { kind = "adc", pin = 2, alarm = { below = 900, for = "5min" } }\n'
        'sensors.door = { kind = "pin", pin = 4, alarm = { state = "1" } }\n'
    )
    assert plan(more=more, node="b")["alarms"] == {
        "soil": {"within_s": 1500},
        "door": {"within_s": 0},
    }
    output = CliRunner().invoke(main, ["plan", "--testbed", str(tmp_path / "testbed.toml")]).output
    sentences = " ".join(output.split()).split("The alarm of b on ")[1:]
    assert "is told within 25 min, plus the tries." in sentences[0]
    assert "is told at once." in sentences[1]
