import json
import random
import re
import tomllib
from itertools import accumulate
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from aoii.cli.main import main
from aoii.config.file import parse_testbed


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
        *("markov", "symmetric", "paper", "watch", "auto", "every_slot", "fixed", "on_change"),
        *("adaptive", "delta"),
        "timer",
    }
    assert (costs["every_slot"], costs["on_change"]) == pytest.approx((4, 4 * 35 / 1152))
    assert max(costs["markov"], costs["fixed"]) < 1


def test_a_baseline_that_wins_is_named_and_samples_can_be_priced(replay):
    assert "The baseline on_change wins" in replay("--all").stdout
    dear = json.loads(replay("--json", "--sample-cost=2").stdout)["costs"]
    assert dear["auto"] < 2 < min(dear["watch"], dear["on_change"])


def test_the_verdict_and_the_lines_come_before_a_short_table(replay):
    short, full = replay().stdout.splitlines(), replay("--all").stdout.splitlines()
    figures = json.loads(replay("--json").stdout)["figures"]["adaptive"]
    assert f"{figures['battery_days']:,.0f} days" in short[0]
    assert ("timer node" in short[1], "send-on-delta" in short[2], short[3]) == (True, True, "")
    assert short[4].startswith("# For the testbed")
    assert short[:5] == full[:5]
    assert ["every_slot" in "".join(lines) for lines in (short, full)] == [False, True]


def test_a_loss_to_the_timer_says_what_to_try(tmp_path):
    draw, path = random.Random(1), tmp_path / "log.csv"
    levels = accumulate(draw.gauss(0, 0.5) for _ in range(1500))
    rows = [f"{1_700_000_000 + 1800 * n},{level:.2f}" for n, level in enumerate(levels)]
    path.write_text("\n".join(["time,level", *rows]))
    for cost, has_lost in ((200, True), (0.01, False)):
        arguments = ["replay", str(path), "--tolerance=3", "--runs=1", f"--poll-cost={cost}"]
        said = " ".join(CliRunner().invoke(main, arguments).stdout.split())
        assert ("loses to a timer" in said, "Try --poll-cost" in said) == (has_lost, has_lost)


def test_help_groups_the_commands_with_a_newcomers_first():
    text = CliRunner().invoke(main, ["--help"]).stdout
    assert re.search(r"no boards:\n  demo .*Study the policies:\n  solve ", text, re.S)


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


def test_intervals_are_those_of_the_runs_and_periods_need_none(replay):
    one, two = (json.loads(replay("--json", f"--runs={runs}").stdout) for runs in (1, 2))
    # Two runs lie either side of their mean, so Student's margin is 12.706 times the distance.
    distance = abs(one["costs"]["paper"] - two["costs"]["paper"])
    assert two["figures"]["paper"]["cost_ci95"] == pytest.approx(12.706 * distance, rel=0.002)
    assert one["figures"]["paper"]["cost_ci95"] is None
    assert one["figures"]["fixed"] == two["figures"]["fixed"]


def test_currents_are_those_of_a_sleeping_board(replay):
    v3, v2 = (json.loads(replay("--json", f"--board=heltec-v{n}").stdout) for n in (3, 2))
    ma = {name: figures["current_ma"] for name, figures in v3["figures"].items()}
    assert 0.015 < ma["timer"] < ma["watch"] < ma["every_slot"] < 0.9
    assert ma["markov"] < ma["symmetric"] / 2, "appointments spare the probes and windows"
    assert all(figures["current_ma"] > 0.9 for figures in v2["figures"].values())
    assert v3["figures"]["timer"]["battery_days"] == pytest.approx(1000 / 24 / ma["timer"])
    timer = v3["timer_at_equal_current"]
    charge = (timer["current_ma"] - 0.015) * timer["period"]
    assert charge == pytest.approx((ma["timer"] - 0.015) * v3["timer_period"], rel=0.01)
    assert timer["current_ma"] == ma["markov"]


def test_a_link_trace_loses_what_the_node_sends(replay, tmp_path):
    trace = tmp_path / "link.csv"
    trace.write_text("frame,received\n" + "".join(f"{n},{min(n % 4, 1)}\n" for n in range(80)))
    result = json.loads(replay("--json", "--link-trace=link.csv").stdout)
    # The level changes 35 times, and a quarter of the changes fall in a lost slot.
    assert result["success"] == 1
    assert result["figures"]["every_slot"]["share_wrong"] == pytest.approx(35 / 4 / 1152, rel=0.02)
    trace.write_text("frame,received\n1,0\n2,0\n")
    assert "delivers no frame" in replay("--link-trace=link.csv").stderr


def test_too_few_changes_are_pointed_out(replay):
    assert "too few" not in replay().stdout
    assert "only 23 changes, which is too few" in replay("--edges=20").stdout


@pytest.fixture
def replay_room(tmp_path):
    """Runs the command on 300 readings of a room."""
    walks = np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0) * [0.2, 30] + [20, 1e5]
    words = ['say ""hi"" \\ é', "OFF", "off"]
    rows = [
        f'{1_700_000_000 + 600 * n},{warmth:.2f},{pressure:.0f},"{words[n // 7 % 2]}",'
        f"{words[n // 9 % 2 + 1] * 40}{n // 9 % 2}"
        for n, (warmth, pressure) in enumerate(walks)
    ]
    path = tmp_path / "room.csv"
    path.write_text("\n".join(["time,Air temp (°C),pressure,word,long", *rows]), "utf-8")
    return lambda *arguments: CliRunner().invoke(
        main, ["replay", str(path), "--runs=1", *arguments]
    )


def test_tolerances_go_with_their_columns_by_order_or_by_name(replay_room):
    by_order = "--column=2 --column=pressure --tolerance=0.5 --tolerance=100 --json"
    by_name = "--tolerance=2=0.5 --tolerance=pressure=100 --json"
    result = json.loads(replay_room(*by_order.split()).stdout)
    assert result == json.loads(replay_room(*by_name.split()).stdout)
    assert (result["columns"], result["tolerances"]) == (["Air temp", "pressure"], [0.5, 100])
    assert result["costs"].keys() == {
        "drift",
        "watch",
        "adaptive",
        "fixed",
        "timer",
        "delta",
        "every_slot",
        "on_change",
    }
    alone = json.loads(replay_room("--column=pressure", "--tolerance=2=0.5", "--json").stdout)
    assert alone["tolerances"] == [None, 0.5]
    assert 0 < alone["changes"] < result["changes"]


def test_numbers_with_no_options_are_also_replayed_at_a_suggested_tolerance(replay_room):
    suggested = json.loads(replay_room("--column=2", "--json").stdout)
    asked = json.loads(replay_room("--column=2", "--json", "--tolerance=0.5").stdout)
    assert suggested["as_numbers"]["costs"] == asked["costs"]
    assert "markov" in suggested["costs"]
    assert "With --tolerance 0.5" in " ".join(replay_room("--column=2").stdout.split())
    assert (
        json.loads(replay_room("--column=2", "--json", "--states=3").stdout)["as_numbers"] is None
    )


def suggested_lines_as_testbed(result):
    content = tomllib.loads(
        re.search(r"# For the testbed.*(?=\n\n +mean AoII)", result.stdout, re.S)[0]
    )
    rest = {"radio": {"region": "US915"}, "gateways": {"hub": {"board": "heltec-v3"}}}
    return parse_testbed(content | rest)


def test_the_suggested_lines_describe_the_numbers_that_were_replayed(replay_room):
    options = "--tolerance=2=0.5 --tolerance=pressure=2.5 --polls-per-day=20 --board=t-beam"
    testbed = suggested_lines_as_testbed(replay_room(*options.split()))
    (node,) = testbed.nodes
    assert (testbed.slot_ms, node.policy, node.sleep) == (600_000, "drift", "deep")
    assert node.policy_options["polls_per_day"] == 20
    described = [(value.name, value.unit, value.tolerance) for value in node.values]
    assert described == [("air_temp", "°C", 0.5), ("pressure", "", 2.5)]
    assert node.values[1].encode(110_000) < node.values[1].most_code


@pytest.mark.parametrize(
    ("options", "states"),
    [
        (
            "--column=2 --edges=19.5 --heartbeat=1h --sample-cost=1",
            {"below 19.5", "19.5 and above"},
        ),
        ("--column=word", {'say "hi" \\ é', "off"}),
        ("--column=long", {"0", "1"}),
    ],
)
def test_the_suggested_lines_describe_the_states_that_were_replayed(replay_room, options, states):
    (node,) = suggested_lines_as_testbed(replay_room(*options.split())).nodes
    assert (set(node.state_names), node.poll_cost) == (states, 8)


def test_the_suggested_lines_offer_a_pin_for_a_switch(replay_room):
    result = replay_room("--column=word")
    assert "leaves out a pull resistor" in " ".join(result.stdout.split())
    edited = re.sub(r"(?m)^# (?=mode|source)", "", re.sub(r"(?m)^source.*", "", result.stdout))
    testbed = suggested_lines_as_testbed(SimpleNamespace(stdout=edited))
    assert testbed.nodes[0].watches_pins
    assert testbed.warnings == ()


def test_a_values_name_keeps_the_letters_of_its_column(tmp_path):
    rows = [f"{1_700_000_000 + 60 * n},{n % 7},{n % 5}" for n in range(40)]
    (path := tmp_path / "air.csv").write_text("\n".join(["time,CO₂,Température", *rows]), "utf-8")
    arguments = ["replay", str(path), "--runs=1", "--tolerance=2=1", "--tolerance=3=1"]
    (node,) = suggested_lines_as_testbed(CliRunner().invoke(main, arguments)).nodes
    assert [value.name for value in node.values] == ["co2", "temperature"]


def test_suggested_lines_that_no_testbed_can_run_say_so(replay):
    result = replay("--heartbeat=300d")
    assert "# This needs a change before it can run" in result.stdout


@pytest.fixture
def replay_frost(tmp_path):
    """Runs the command on ten nights, each with 100 minutes of frost and one minute of a blip."""
    night = [3.0] * 100 + [1.9] * 100 + [3.0] * 50 + [1.9] + [3.0] * 52
    rows = [f"{1_700_000_000 + 60 * n},{value},{value < 2}" for n, value in enumerate(10 * night)]
    (path := tmp_path / "frost.csv").write_text("\n".join(["time,air,icy", *rows]))
    command = ["replay", str(path), "--runs=1", "--success=1"]
    return lambda *arguments: CliRunner().invoke(main, [*command, *arguments])


@pytest.mark.parametrize(
    ("options", "column"),
    [
        ("--tolerance=air=5 --alarm=air:below=2,hysteresis=0.5,for=5min", "air"),
        ("--alarm=air:below=2 --alarm=air:for=5min", "air"),
        ("--column=icy --alarm=state=true,for=5min", "state"),
    ],
)
def test_an_adaptive_node_tells_an_alarm_within_its_time(replay_frost, options, column):
    result = json.loads(replay_frost(*options.split(), "--within=10min", "--json").stdout)
    alarm = result["alarms"][column]
    assert alarm["starts"] == [105 + 303 * night for night in range(10)]
    assert max(alarm["delays"]["adaptive"]) <= 10
    assert alarm["delays"]["every_slot"] == [0] * 10
    assert alarm["delays"].keys() == (result["as_numbers"] or result)["costs"].keys()


def test_a_frost_inside_the_tolerance_is_missed_by_those_that_report_changes(replay_frost):
    options = "--tolerance=air=5", "--alarm=below=2,hysteresis=0.5", "--policy=timer(period=50)"
    delays = json.loads(replay_frost(*options, "--json").stdout)["alarms"]["air"]["delays"]
    assert delays["on_change"] == [None] * 20
    assert delays["timer(period=50)"][::2] == [-(100 + 303 * night) % 50 for night in range(10)]
    result = replay_frost(*options[:2])
    assert "'air' is raised 20 times" in result.stdout
    (node,) = suggested_lines_as_testbed(result).nodes
    assert (node.values[0].alarm.below, node.within_ms) == (2, 900_000)


@pytest.mark.parametrize(
    ("alarm", "message"),
    [
        ("under=2", "is not an alarm like"),
        ("below=nan", "is not an alarm like"),
        ("below=3,above=2", "Swap them"),
        ("soil:below=2", "must name its column"),
    ],
)
def test_a_wrong_alarm_is_refused(replay_frost, alarm, message):
    result = replay_frost("--tolerance=air=1", f"--alarm={alarm}")
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_a_plot_is_drawn(replay):
    assert replay("--plot").exit_code == 0
    with Image.open("replay.png") as image:
        assert len(image.convert("RGB").getcolors(1 << 24)) > 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--polls-per-day=5", "--poll-cost=8"], "takes the place of --poll-cost"),
        (["--board=heltec"], "Did you mean 'heltec-v"),
        (["--tolerance=1"], "--edges cuts numbers"),
        (["--tolerance=1", "--states=3"], "--states cuts numbers"),
        (["--tolerance=nan"], "is not a size"),
        (["--tolerance=1", "--tolerance=2"], "one --tolerance for each"),
        (["--tolerance=a=1", "--tolerance=A=2"], "one --tolerance for each"),
        (["--within=1min"], "at least a slot"),
        (["--policy=genie"], "a recording lacks"),
        (["--plot=plot.txt"], "takes a .png"),
        (["--plot=absent/plot.png"], "no folder"),
        (["--slot=1s", "--runs=1000"], "--runs may be at most"),
    ],
)
def test_mistakes_are_named(replay, arguments, message):
    result = replay(*arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
