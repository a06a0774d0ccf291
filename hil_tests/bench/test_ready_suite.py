"""The ready suite passes the firmware as it is, and catches each fault that is planted in it."""

import shlex
import shutil
import sys
import xml.etree.ElementTree as ET
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import serial
from click.testing import CliRunner

import aoii_firmware
import aoii_protocol
from aoii.cli.check import _expression, pytest_arguments
from aoii.cli.main import main
from aoii.config.file import load_testbed
from aoii.errors import UserError
from aoii.lab.controls import real_controls, simulated_controls
from aoii.lab.virtual.rig import Rig

pytestmark = pytest.mark.usefixtures("aoii_virtual_bench")


class Fault(NamedTuple):
    """A change to one file, the check that must catch it, and a part of what that must say."""

    file: str
    right: str
    wrong: str
    check: str
    complaint: str


FAULTS = {
    "never sleeps": Fault(
        "conversation.py",
        "self.node.rest(until_ms, early_ms)",
        "wait(self.clock, select.poll(), until_ms)",
        "test_processor_and_radio_sleep[poll-light]",
        "ms awake for a reading",
    ),
    "never sleeps, as real boards would show it": Fault(
        "conversation.py",
        "self.node.rest(until_ms, early_ms)",
        "wait(self.clock, select.poll(), until_ms)",
        "test_a_node_sleeps_by_its_own_count",
        "time awake in ms",
    ),
    "never sleeps deeply": Fault(
        "node.py",
        'self.tuning["sleep"] != "deep"',
        "True",
        "test_processor_and_radio_sleep[poll-deep]",
        "ms of light sleep",
    ),
    "radio left on": Fault(
        "radio.py",
        "self._idle_modem().sleep()",
        "self._idle_modem()",
        "test_processor_and_radio_sleep[watch-deep]",
        "ms of listening",
    ),
    "duty cycle ignored by a node": Fault(
        "radio.py",
        "return HELD_FOR_DUTY_CYCLE",
        "pass",
        "test_a_node_keeps_to_the_duty_cycle[never]",
        "ms on the air in an hour",
    ),
    "duty cycle ignored by a gateway": Fault(
        "gateway.py",
        "outcome = self._radio.send(",
        "self._radio.airtime_spent = 0, [0] * 62\n            outcome = self._radio.send(",
        "test_a_gateway_keeps_to_the_duty_cycle",
        "ms on the air in an hour",
    ),
    "duty cycle forgotten in deep sleep": Fault(
        "radio.py",
        '"airtime_spent", ',
        "",
        "test_a_node_keeps_to_the_duty_cycle[deep]",
        "ms on the air in an hour",
    ),
    "a stale reading": Fault(
        "node.py",
        "self.first_slot + counter",
        "self.first_slot + max(counter - 1, 0)",
        "test_each_reading_is_the_truth_of_its_slot[listening]",
        "state in slot",
    ),
    "a replay accepted": Fault(
        "keyring.py",
        " or session.kinds_seen >> frame.KIND & 1",
        "",
        "test_a_replayed_poll_is_not_answered",
        "answers to a replayed poll",
    ),
    "a forgery accepted": Fault(
        "ccm.py",
        "None if sum(_xor(tag, sealed[length:])) else plain",
        "None if sum(_xor(tag[:2], sealed[length:])) else plain",
        "test_a_poll_with_a_wrong_tag_is_not_answered",
        "answers to a forged poll",
    ),
    "nonces repeat after a power cut": Fault(
        "cold_start.py",
        "int(file.read()) + 1",
        "int(file.read())",
        "test_no_nonce_is_used_again_after_a_power_cut",
        "nonces that were used twice",
    ),
    "no second try": Fault(
        "speaking.py",
        "return TRIES_PER_WAKE",
        "return 1",
        "test_a_lost_sample_is_sent_again_in_the_same_wake",
        "lost samples",
    ),
    "the clock's rate not learned": Fault(
        "turns.py",
        "clock.rate_ppm += error_ms *",
        "clock.rate_ppm += 0 *",
        "test_a_poor_clock_is_learned[light-0.02]",
        "lateness",
    ),
    "calls never back off": Fault(
        "calls.py",
        "(at_ms - self._lost_since_ms) // 8",
        "60_000",
        "test_a_node_with_no_host_calls_rarely_but_goes_on[light]",
        "calls in the first minute",
    ),
    "the flash written at each wake": Fault(
        "node.py",
        "put_back(self, kept[0])",
        'put_back(self, kept[0])\n        load(".cold_start", "_count_boot")()',
        "test_processor_and_radio_sleep[poll-deep]",
        "files written",
    ),
    "no watchdog": Fault(
        "clock.py",
        "machine.WDT(timeout=self.watchdog_ms)",
        "machine.WDT(timeout=1 << 40)",
        "test_the_watchdog_ends_a_hang[node]",
        "3 readings should come",
    ),
    "a deaf radio never reset": Fault(
        "conversation.py",
        "self.link.restart()",
        "pass",
        "test_a_hung_radio_is_reset[never-node]",
        "2 readings should come",
    ),
    "ticks subtracted": Fault(
        "clock.py",
        "time.ticks_diff(ticks, self._ticks)",
        "ticks - self._ticks",
        "test_ticks_may_wrap[awake]",
        "readings in 12 slots",
    ),
    "ticks subtracted across a light sleep": Fault(
        "light_sleep.py",
        "time.ticks_diff(time.ticks_ms(), ticks)",
        "time.ticks_ms() - ticks",
        "test_ticks_may_wrap[asleep]",
        "readings in 12 slots",
    ),
    "a leak": Fault(
        "radio.py",
        "return bytes(packet)",
        "self._settings[self.heard_at_ms] = bytes(packet)\n        return bytes(packet)",
        "test_the_heap_does_not_grow[poll-never]",
        "heap's growth",
    ),
    "a number's sign lost": Fault(
        "sensors.py",
        "code = int(value)",
        "code = abs(int(value))",
        "test_each_value_is_true_and_its_sensor_rests[sht4x]",
        "it.temperature of the sht4x",
    ),
    "a failed sensor read as a value": Fault(
        "sensors.py",
        'load(".faults", "code_of")(error, each, key)',
        "0",
        "test_a_failed_sensor_gives_a_fault_and_no_value[sht4x]",
        "fault from a stuck sht4x",
    ),
    "a probe taken in the wrong slot": Fault(
        "polled.py",
        "self._node.read(self._polled + 1)",
        "self._node.read(self._polled)",
        "test_each_probe_is_true[never]",
        "the probe of slot",
    ),
    "new settings not saved": Fault(
        "joining.py",
        "transfer.write(TUNING_FILE)",
        "pass",
        "test_new_settings_arrive_by_air_and_outlast_a_power_cut[never]",
        "On node",
    ),
    "a watcher ignores tolerances": Fault(
        "watching.py",
        '= node.tuning["tolerances"],',
        '= [0 for _ in node.tuning["tolerances"]],',
        "test_a_watcher_reports_a_number_only_beyond_its_tolerance",
        "[1000, 1025,",
    ),
    "a pulse that wakes the node is not counted": Fault(
        "pulses.py",
        "if woke_it or (",
        "if False or (",
        "test_each_pulse_counts_once[deep-poll]",
        "rain should be 11",
    ),
    "a switch does not wake the node": Fault(
        "pins.py",
        "rule and rule.on_pins and now_ms >= self._may_look_ms()",
        "False",
        "test_a_brief_opening_is_reported_at_once[watch-deep]",
        "the reports should be",
    ),
    "the wrong power": Fault(
        "modem.py",
        '"output_power": radio["power_dbm"]',
        '"output_power": 22',
        "test_the_radio_is_told_what_the_file_says[sx1262-EU868]",
        "power_dbm should be 14, but came out as 22",
    ),
    "a profile's wrong divider": Fault(
        "boards.toml",
        "battery_percent = 490",
        "battery_percent = 390",
        "test_a_board_works_on_its_true_wiring[heltec-v3]",
        "battery in mV",
    ),
    "a supply left on": Fault(
        "sensors.py",
        "_attempt(power, node, False)",
        "pass",
        "test_each_value_is_true_and_its_sensor_rests[adc-pin]",
        "supply on in sleep",
    ),
    "a backlog out of time": Fault(
        "aoii_firmware/backlog.py",
        "age_s + age_s * stretch_ppm",
        "age_s - age_s * stretch_ppm",
        "test_times_stay_true_when_the_clock_changes_its_rate_and_the_host_restarts",
        "temperature of slot",
    ),
}


@pytest.fixture
def firmware(tmp_path):
    """A copy of the two packages that a board runs."""
    for package in (aoii_firmware, aoii_protocol):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(package.__path__[0], tmp_path / "copy" / package.__name__, ignore=ignored)
    return tmp_path / "copy"


def plant(fault, folder):
    (path,) = folder.rglob(fault.file)
    source = path.read_text(encoding="utf-8")
    assert source.count(fault.right) == 1, f"{fault.file} has changed: plant this fault anew"
    path.write_text(source.replace(fault.right, fault.wrong), encoding="utf-8")


def cases_in(junit):
    """The outcome of each check, by its name: None if it passed, and else the element."""
    cases = ET.parse(junit).iter("testcase")
    kinds = ("failure", "error", "skipped")
    return {c.get("name"): next((each for each in c if each.tag in kinds), None) for c in cases}


def check(*arguments):
    return CliRunner().invoke(main, ["check", *map(str, arguments)])


@pytest.mark.long
def test_the_unchanged_firmware_passes_every_check(firmware, tmp_path):
    result = check("--firmware", firmware, "--junit-xml", tmp_path / "junit.xml")
    cases = cases_in(tmp_path / "junit.xml")
    assert {n: e.text for n, e in cases.items() if e is not None} == {}
    assert {fault.check for fault in FAULTS.values()} <= cases.keys()
    assert result.exit_code == 0


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.long
def test_a_planted_fault_is_caught(firmware, tmp_path, monkeypatch, name):
    """Only the check that should catch it is run, and in this process, to keep the proof cheap."""
    fault, junit = FAULTS[name], tmp_path / "junit.xml"
    plant(fault, firmware)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    status = pytest.main(pytest_arguments(firmware, only=fault.check, junit_xml=junit))
    assert status == pytest.ExitCode.TESTS_FAILED
    outcome = cases_in(junit)[fault.check]
    assert outcome.tag == "failure"
    assert fault.complaint in outcome.get("message")
    assert outcome.get("message").startswith("On "), "a mere crash proves nothing"


def test_a_planting_that_does_not_apply_fails(firmware):
    with pytest.raises(AssertionError, match="plant this fault anew"):
        plant(FAULTS["a leak"]._replace(right="no such code"), firmware)


def test_a_failure_says_what_broke_and_how_to_repeat_it(firmware, tmp_path):
    plant(Fault("node.py", "hold_pins(self.board, True)", "1 // 0", "", ""), firmware)
    junit, said = tmp_path / "junit.xml", []
    arguments = ["--firmware", firmware, "--seed", 5, "--only", "own count"]
    for _ in range(2):
        assert check(*arguments, "--junit-xml", junit).exit_code == 1
        (failure,) = cases_in(junit).values()
        said.append(lines := failure.text.splitlines())
        arguments = shlex.split(lines[-1].removeprefix("To repeat it: aoii check "))
    assert lines[0].startswith("The firmware of node crashed with ZeroDivisionError")
    assert 'File "aoii_firmware/node.py", line' in failure.text
    assert said[0][0] == lines[0]
    assert "seed 5" in failure.text


@pytest.mark.parametrize(
    ("only", "expression"),
    [
        ("duty cycle", "test_duty_cycle.py"),
        ("power", "test_power.py"),
        ("duty cycle or not power cut and sensor", "duty_cycle or not power_cut and sensor"),
    ],
)
def test_a_group_is_picked_by_its_name_in_the_manual(only, expression):
    assert _expression(only) == expression


@pytest.fixture
def rigged(tmp_path):
    """Writes a testbed of a sleeping node with a switch, and this text at its end."""

    def write(text=""):
        (path := tmp_path / "testbed.toml").write_text(
            'slot = "1min"\nradio = { region = "US915" }\n'
            '[nodes.first]\nid = 1\nboard = "heltec-v3"\nsleep = "light"\n'
            'source = { kind = "pin", pin = 4 }\n[gateways.hub]\nboard = "heltec-v3"\n' + text
        )
        return path

    return write


def test_a_users_own_sensors_are_checked_on_simulated_boards(firmware, tmp_path):
    path, junit = tmp_path / "testbed.toml", tmp_path / "junit.xml"
    CliRunner().invoke(
        main, ["init", "--region", "EU868", "--example", "greenhouse", "--testbed", str(path)]
    )
    only = "each_value or each_mode or file_says or watchdog"
    arguments = ["--testbed", path, "--simulate", "--firmware", firmware, "--junit-xml", junit]
    assert check(*arguments, "--only", only).exit_code == 0
    assert [each is None for each in cases_in(junit).values()] == [True] * 3 + [False] * 2
    plant(FAULTS["a number's sign lost"], firmware)
    assert check(*arguments, "--only", "each_value").exit_code == 1


@pytest.mark.real_time
@pytest.mark.long
def test_real_boards_get_what_their_rig_allows(firmware, rigged, tmp_path, monkeypatch):
    """Simulated boards in real time play the real ones, behind a rig's object and serial lines."""
    plant(Fault("timing.py", "STAY_AWAKE_MS = 60_000", "STAY_AWAKE_MS = 3000", "", ""), firmware)
    testbed, junit = load_testbed(rigged()), tmp_path / "junit.xml"
    keys = {1: bytes(16)}
    monkeypatch.setattr("aoii.lab.bench.load_keys", lambda _: keys)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    (tmp_path / "rig.py").write_text("import played_rig as first")
    with Rig(testbed, keys=keys, real_time=True, firmware={"first": firmware}) as rig:
        rig.start()

        def reasons(text, only):
            path = rigged(f'port = "{rig.ports["hub"]}"\n{text}')
            status = pytest.main(pytest_arguments(None, path, only, junit))
            found = [e if e is None else e.get("message") for e in cases_in(junit).values()]
            assert status == 0, found
            return found

        assert reasons("", "rig_moves or by_the_meter or after_power_cuts or hang[node]") == [
            *(f"needs `{key}` under [rig.first] in the testbed file" for key in ("pin", "current")),
            "needs `power` under [rig.hub] in the testbed file",
            "needs simulated boards: leave out --testbed",
        ]

        def follow_lines(port):
            if port.rts and not port.dtr:
                rig.agenda.after(0, rig.devices["hub"].power_on)

        monkeypatch.setattr(serial.Serial, "_update_rts_state", follow_lines)
        monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda port: None)
        monkeypatch.setitem(
            sys.modules, "played_rig", SimpleNamespace(**simulated_controls(rig, "first"))
        )
        only = "rig_moves or by_the_meter or after_power_cuts or new_host"
        assert reasons('[rig.first]\nobject = "rig.py:first"', only) == [None] * 4
        assert [each.resets for each in rig.devices.values()] == [["power"] * 2] * 2
    assert 'name="aoii.firmware.first" value="0.3"' in junit.read_text()


def test_a_rigs_commands_get_their_arguments(rigged, tmp_path):
    (tmp_path / "tool.py").write_text(
        "import sys\nprint(*sys.argv[1:], file=open('log', 'a'))\nprint(0.25)"
    )
    lines = [
        f"{key} = ['{sys.executable}', 'tool.py', '{key}']" for key in ("power", "pin", "current")
    ]
    controls = real_controls(load_testbed(rigged("\n".join(["[rig.first]", *lines]))), "first")
    controls["power"](False)
    controls["pin"](4, 1)
    assert controls["current"]() == 0.25
    assert (tmp_path / "log").read_text() == "power off\npin 4 1\ncurrent\n"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[rig.frist]", "Did you mean 'first'"),
        ("[rig.first]\ncurrent = 'meter'", "must be a program and its arguments"),
        ("[rig.first]\nobject = 'rig'", "must be a file and a name"),
        ("[rig.first]\nobject = 'none.py:x'", "rig.first.object failed.*FileNotFoundError"),
        ("[rig.first]\ncurrent = ['false']", "rig.first.current failed.*status 1"),
        ("[rig.first]\ncurrent = ['echo', 'nan']", "nan is no current"),
    ],
)
def test_a_mistake_in_a_rig_is_named(rigged, text, complaint):
    with pytest.raises(UserError, match=complaint):
        real_controls(load_testbed(rigged(text)), "first")["current"]()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--firmware nowhere", "There is no folder nowhere"),
        ("--firmware .", "holds no aoii firmware"),
        ("--firmware copy", "calls.py is not valid Python"),
        ("--firmware copy --testbed testbed.toml", "Give one of them"),
        ("--firmware lacking --testbed testbed.toml --simulate", "no driver for the synthetic"),
        ("--firmware miswired", "boards.toml: boards.heltec-v3.sck is 27"),
        ("--testbed other.toml", "There is no other.toml"),
        ("--testbed testbed.toml", "There is no port"),
        ("--junit-xml testbed.keys", "something other than XML"),
        ("--only nothing_of_the_kind", "No check matches"),
    ],
)
def test_a_mistake_is_named(firmware, tmp_path, monkeypatch, arguments, complaint):
    monkeypatch.chdir(tmp_path)
    (
        shutil.copytree(firmware, tmp_path / "lacking") / "aoii_firmware/kinds/synthetic/driver.py"
    ).unlink()
    plant(
        Fault("boards.toml", "sck = 9", "sck = 27", "", ""),
        shutil.copytree(firmware, tmp_path / "miswired"),
    )
    (firmware / "aoii_firmware" / "calls.py").write_text("def (")
    CliRunner().invoke(main, ["init", "--region", "US915"])
    path, port = Path("testbed.toml"), f'port = "{tmp_path / "unplugged"}"'
    path.write_text(path.read_text().replace('# port = "/dev/ttyUSB0"', port))
    result = check(*arguments.split())
    assert (result.exit_code, complaint in result.stderr) == (2, True), result.stderr
