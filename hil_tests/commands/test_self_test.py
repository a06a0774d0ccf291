"""`aoii doctor` and its self-test on simulated boards, whose true figures the tests set."""

import json
import math

import pytest
from click.testing import CliRunner

from aoii.cli.main import main
from aoii.config.behaviour import Behaviour
from aoii.config.energy import BOOT_MS, LOAD_MS_PER_KB, Hardware
from aoii.config.file import load_testbed, parse_testbed
from aoii.config.settings import tuning
from aoii.devices.checkup import check_gateway
from aoii.lab.channel import Channel
from aoii.lab.rehearsal.boards import Rehearsal
from aoii.lab.virtual.oscillator import Oscillator
from aoii.transport.tasks import run_one, sleep
from aoii_protocol.files import TUNING_FILE
from aoii_protocol.timing import UNTIMED_BOOT_MS

HOUR_MS = 3_600_000
AIR = {"kind": "bme280", "sda": 41, "scl": 42, "tolerance": {"temperature": 0.3}}
DOOR = {"kind": "pin", "pin": 4, "pull": "up"}


def check(boards, self_test=True, wait_ms=30_000):
    """The findings for the nodes, by name."""
    bed = boards.testbed
    found = check_gateway(bed, bed.gateways[0], bed.nodes, boards.monitor, wait_ms, self_test)
    return {each.name: each for each in found if each.name != "hub"}


def measures_of(finding):
    return {each.name: each for each in finding.measures}


def loading_ms(node):
    return LOAD_MS_PER_KB * Hardware.of(node).radio_kb(Behaviour.POLLED)


def worse(finding):
    return [each.name for each in finding.measures if each.is_worse]


@pytest.fixture
def boards_of(describe):
    def make(channel=None, **described):
        return Rehearsal(parse_testbed(describe(**described)), channel or Channel())

    return make


def test_the_command_reports_healthy_boards_and_no_key(tmp_path):
    path = tmp_path / "testbed.toml"
    common = ["--testbed", str(path)]
    CliRunner().invoke(main, ["init", "--region", "EU868", "--example", "greenhouse", *common])
    result = CliRunner().invoke(main, ["doctor", "--simulate", "--self-test", "--json", *common])
    assert result.exit_code == 0, result.stderr
    report = json.loads(result.stdout)
    node = report["boards"]["greenhouse"]
    assert report["simulated"]
    assert node["setup"]["sensors"] == ["bme280", "adc", "pin"]
    assert {each["verdict"] for each in node["self_test"].values()} == {"ok"}
    boot_ms = round(BOOT_MS + loading_ms(load_testbed(path).node("greenhouse")))
    assert node["self_test"]["boot_time"]["assumed"] == boot_ms
    assert f"| about {boot_ms} ms" in result.stderr
    assert "say nothing of real ones" in result.stderr
    key = path.with_suffix(".keys").read_text().split('"')[-2]
    assert len(key) == 32
    assert key not in result.output


@pytest.mark.parametrize(
    ("board", "boot_ms", "drift", "expected"),
    [
        ("heltec-v3", 400, 0.004, []),
        ("heltec-v3", UNTIMED_BOOT_MS, 0, []),
        ("heltec-v3", 1500, -0.02, ["boot_time"]),
        ("heltec-v2", 2500, 0.045, ["boot_time", "sleep_clock"]),
        # The node cannot learn a clock this bad, and misses its window after each nap.
        ("heltec-v3", BOOT_MS, -0.1, ["sleep_clock"]),
    ],
)
def test_boot_and_clock_follow_the_truth(boards_of, board, boot_ms, drift, expected):
    with boards_of(sleep="deep", board=board) as boards:
        device = boards.rig.devices["node"]
        device.boot_ms, device.oscillator = boot_ms, Oscillator(drift)
        device.load_ms_per_kb = 0
        finding = check(boards)["node"]
    found = measures_of(finding)
    assert found["boot_time"].measured == pytest.approx(boot_ms, abs=3)
    assert found["sleep_clock"].measured == pytest.approx(100 * drift, abs=0.02)
    assert (worse(finding), finding.ok) == (expected, not expected)


@pytest.mark.parametrize("board", ["heltec-v3", "heltec-v2"])
def test_the_boot_time_includes_the_loading_of_code(boards_of, board):
    with boards_of(sleep="deep", board=board) as boards:
        measured_ms = measures_of(check(boards)["node"])["boot_time"].measured
    assert measured_ms - BOOT_MS == pytest.approx(loading_ms(boards.testbed.nodes[0]), rel=0.1)


def test_a_poor_and_slow_link_is_measured_and_hides_nothing_else(boards_of):
    with boards_of(Channel(success=0.5, late=1, delay_ms=150), sleep="deep") as boards:
        boards.rig.devices["node"].oscillator = Oscillator(0.01)
        finding = check(boards)["node"]
    found = measures_of(finding)
    assert found["link"].measured == pytest.approx(0.5, abs=3 * math.sqrt(0.25 / 60))
    assert found["turnaround"].measured == pytest.approx(2 * 150, abs=15)
    assert found["sleep_clock"].measured == pytest.approx(1, abs=0.02)
    assert worse(finding) == ["link", "turnaround"]


def test_an_uneven_link_shows_as_jitter(boards_of):
    with boards_of(Channel(late=0.2, delay_ms=70)) as boards:
        finding = check(boards)["node"]
    assert measures_of(finding)["jitter"].measured in (70, 140)
    assert worse(finding) == ["jitter"]


def test_a_slow_sensor_is_timed(boards_of, tmp_path):
    file = tmp_path / "slow.py"
    file.write_text("import time\n\ndef read():\n    time.sleep_ms(400)\n    return 0\n")
    source = {"kind": "function", "file": str(file), "function": "read", "read_time": "100ms"}
    with boards_of(states=2, source=source) as boards:
        finding = check(boards)["node"]
    assert measures_of(finding)["read_time"].measured == pytest.approx(400, abs=10)
    assert worse(finding) == ["read_time"]


def test_free_heap_follows_the_heap(boards_of):
    with boards_of(nodes={"small": {}, "large": {}}) as boards:
        boards.rig.devices["large"].heap_kib = boards.rig.devices["small"].heap_kib + 100
        free = {
            name: measures_of(each)["free_heap"].measured for name, each in check(boards).items()
        }
    # The collector's tables take a few percent.
    assert free["large"] - free["small"] == pytest.approx(100, abs=5)


def test_what_a_kind_of_sleep_cannot_show_is_said(boards_of):
    with boards_of(nodes={"never": {}, "light": {"sleep": "light"}}) as boards:
        boards.rig.devices["light"].oscillator = Oscillator(-0.01)
        findings = check(boards)
    assert all(each.ok for each in findings.values())
    never, light = (measures_of(findings[name]) for name in ("never", "light"))
    for unknown in (never["boot_time"], never["sleep_clock"], light["boot_time"]):
        assert (unknown.verdict, unknown.note[:14]) == ("not measured", "it needs sleep")
    assert light["sleep_clock"].measured == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_power_cut_in_a_nap_gives_no_false_clock(boards_of, restarts):
    with boards_of(sleep="deep") as boards:
        device = boards.rig.devices["node"]
        boards.rig.agenda.at(100_000, device.power_on if restarts else device.power_off)
        finding = check(boards)["node"]
    assert measures_of(finding)["sleep_clock"].measured == (0 if restarts else None)
    assert ("stopped answering" in finding.text) != restarts


@pytest.mark.parametrize("self_test", [False, True])
def test_nodes_in_service_are_checked_as_they_wake_and_are_left_asleep(boards_of, self_test):
    nodes = {
        "numbers": {"sleep": "deep", "period": 4, "sensors": {"air": AIR, "door": DOOR}},
        "booked": {"sleep": "deep", "period": 13},
        "watching": {"sleep": "deep", "mode": "watch", "heartbeat": "9min", "source": DOOR},
    }
    with boards_of(nodes=nodes) as boards:
        rig, testbed = boards.rig, boards.testbed
        with boards.monitor(testbed) as monitor:
            monitor.connect()
            monitor.join()
            monitor.run(5)
        findings = check(boards, self_test, wait_ms=HOUR_MS)
        assert {name: each.text for name, each in findings.items() if not each.ok} == {}
        assert {each.figures["delivery_ratio"] > 0.8 for each in findings.values()} == {True}

        run_one(rig.clock, sleep(rig.clock, rig.clock.now_ms() + HOUR_MS // 2))
        before = {name: rig.devices[name].usage().awake_ms for name in nodes}
        run_one(rig.clock, sleep(rig.clock, rig.clock.now_ms() + HOUR_MS // 2))
        for node in testbed.nodes:
            device = rig.devices[node.name]
            assert device.usage().awake_ms - before[node.name] < 0.01 * HOUR_MS / 2
            assert device.resets.count("power") == 1
            assert (device.folder / TUNING_FILE).read_bytes() == tuning(node)

        with boards.monitor(testbed) as monitor:
            monitor.connect()
            monitor.join()
            monitor.run(9)
            states = [each.state.name for each in monitor.sessions.values()]
        assert states == ["BOOKED", "BOOKED", "WATCHING"]


def test_new_settings_reach_a_node_and_new_wiring_is_told(boards_of, describe):
    def nodes(edge_mv, pin):
        return {
            "tuned": {"source": {"kind": "adc", "pin": 2, "edges_mv": [edge_mv]}, "sleep": "deep"},
            "rewired": {"source": DOOR | {"pin": pin}, "sleep": "deep"},
        }

    with boards_of(nodes=nodes(1000, 4)) as boards:
        for node in parse_testbed(describe(nodes(2000, 5))).nodes:
            boards.rig.flash(node)
        findings = check(boards, self_test=False)
        kept = (boards.rig.devices["tuned"].folder / TUNING_FILE).read_bytes()
    assert findings["tuned"].ok
    assert kept == tuning(boards.testbed.node("tuned"))
    assert not findings["rewired"].ok
    assert "`aoii flash rewired`" in findings["rewired"].text


def test_a_faulty_sensor_is_named(boards_of):
    with boards_of(sensors={"air": AIR, "door": DOOR}, sleep="deep") as boards:
        boards.rig.devices["node"].sensors.fail("air", "missing")
        finding = check(boards, self_test=False)["node"]
    assert not finding.ok
    assert "air.temperature: missing" in finding.text


def test_the_slowest_radio_keeps_within_the_duty_cycle(boards_of):
    with boards_of(sleep="deep", radio={"region": "EU868", "spreading_factor": 12}) as boards:
        finding = check(boards)["node"]
    assert {each.verdict for each in finding.measures} == {"ok"}


def test_a_wired_node(boards_of):
    with boards_of(port="/dev/ttyUSB0") as boards:
        found = measures_of(check(boards)["node"])
    assert found["link"].measured == 1
    assert found["free_heap"].verdict == "ok"
