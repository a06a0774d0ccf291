"""The live view, log lines, report and export."""

import csv
import html
import io
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from rich.console import Console

from aoii.cli.main import main
from aoii.core.events import Polled
from aoii.core.readings import Reading
from aoii.core.states import SILENT
from aoii.outputs.live_view import picture
from aoii.outputs.log_lines import json_line, plain_line
from aoii.outputs.report.charts import line_chart
from aoii.store.store import Store

NAME = "<script>document.title='[red]:smile:'</script>"
STATES = ["=1+1", '<img src=x>, "b"', "[/bold] é"]
NODES = {
    NAME: {"states": STATES, "sleep": "deep"},
    "gate": {"mode": "watch"},
    "tank": {"states": 20},
}


def aoii(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code in (0, 2), result.exception
    return result


@pytest.fixture
def path(tmp_path):
    return tmp_path / "testbed.db"


@pytest.fixture
def played(stage, path):
    """The store stays open, as it does while a monitor runs."""
    with Store(path).open() as store:
        played = stage(NODES, store).play(600)
        played.save_learners()
        yield played


def screen(played, most_rows=50, width=160):
    console = Console(file=io.StringIO(), width=width)
    console.print(picture(played.status, played.unix_ms(), most_rows, width))
    return console.file.getvalue()


def test_the_view_tells_a_quiet_node_from_a_silent_one(stage):
    nodes = {"quiet": {"policy": "fixed", "period": 30}, "dead": {}, "gate": {"mode": "watch"}}
    played = stage(nodes).play(10)
    played.sessions["dead"].trouble = SILENT
    played.monitor.dispatchers[0].gateway.port.open()
    played.monitor.dispatchers[0].gateway.ledger.spend(played.now_ms(), 1800)
    rows = {line.split()[0]: line for line in screen(played).splitlines() if line.strip()}
    assert re.search(r"\d+% .* min ago +quiet for 2\d min +\d+% +-90 +3.90", rows["quiet"])
    assert "NOT ANSWERING" in rows["dead"]
    assert "watching" in rows["gate"]
    assert "duty cycle 0.050% of 1% allowed" in rows["hub:"]
    assert re.search(r"dead .*and 2 more", screen(played, most_rows=1), re.DOTALL)
    for width in range(30, 81):
        assert re.search(r"dead +(shut|ajar|open) .*NOT ANSWERING", screen(played, width=width))


def test_names_stay_text_in_the_terminal_and_in_lines(played):
    reading = played.sessions[NAME].estimate.last_reading
    state = STATES[reading.state]
    assert NAME in screen(played)
    assert state in screen(played)
    assert f"{NAME} = {state} (-90 dBm, next poll in" in plain_line(reading, 60_000)
    assert json.loads(json_line(reading)) == {
        "event": "reading",
        "time": f"2026-01-01T{reading.slot // 60:02}:{reading.slot % 60:02}:00.000+00:00",
        "node": NAME,
        "slot": reading.slot,
        "state": state,
        "values": {"state": state},
        "faults": {},
        "rssi_dbm": -90,
        "snr_db": 5.25,
        "battery_v": 3.9,
    }


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_page_that_needs_nothing_else(played, path):
    out = path.with_name("report.html")
    assert aoii("report", "--store", path, "--out", out).exit_code == 0
    page = Page(out.read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    polls = sum(getattr(event, "node", None) is played.testbed.nodes[0] for event in played.events)
    stay = played.sessions[NAME].estimate.learner.matrix()[0][0]
    headings = [
        "State held",
        "Expected AoII",
        "until the next poll",
        "before a report",
        "Polls answered",
        "Airtime",
        "Battery life",
    ]
    for expected in (NAME, *STATES, str(polls), f"{stay:.2%}", *headings):
        assert expected in page.text


def test_a_browser_shows_the_report_and_runs_nothing(played, path, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not browser:
        pytest.skip("needs Chromium")
    aoii("report", "--store", path, "--out", out := tmp_path / "report.html")
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        f"--user-data-dir={tmp_path}/profile",
        *offline,
    ]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", out.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>testbed</title>" in shown
    assert f"<h2>{html.escape(NAME, quote=False)}</h2>" in shown
    assert shown.count("<svg") > 12


@pytest.mark.parametrize("slots", [0, 1, 2])
def test_a_report_of_next_to_nothing(stage, path, slots):
    with Store(path).open() as store:
        stage(NODES, store).play(slots)
    assert aoii("report", "--store", path, "--out", path.with_name("r.html")).exit_code == 0


@pytest.mark.parametrize("spread", [0, 1e-15, 1e-3, 0.3])
def test_the_labels_of_a_chart_differ_however_flat_its_curve(spread):
    curve = np.array([3.9, 3.9 + spread])
    chart = line_chart("Battery", {"": curve}, ["", "", ""], "{:.3g} V".format, (None, None))
    assert len(set(re.findall(r"[\d.]+ V", chart))) == 3


def test_an_export_has_every_reading_and_no_formula(played, path):
    aoii("export", "--store", path, "--out", out := path.with_name("readings.csv"))
    with out.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    readings = [event for event in played.events if getattr(event, "state", None) is not None]
    assert [(row["node"], int(row["slot"])) for row in rows] == [
        (e.node.name, e.slot) for e in readings
    ]
    assert {row["state"] for row in rows if row["node"] == NAME} == {"'=1+1", *STATES[1:]}


def test_replay_reads_an_export(played, path):
    aoii("export", "--store", path, "--node", "gate", "--out", out := path.with_name("gate.csv"))
    result = aoii("replay", out, "--column", "state", "--slot", "60s", "--json")
    reports = [event for event in played.events if getattr(event, "summary", None) is not None]
    assert json.loads(result.stdout)["readings"] == len(reports)


def test_replay_never_merges_two_nodes_or_two_series_of_one(stage, path):
    with Store(path).open() as store:
        stage({"Door": {}, "door": {"states": 4}}, store).play(300)
        latest = stage({"Door": {}, "door": {}}, store, start_slot=300).play(100)
    aoii("export", "--store", path, "--out", out := path.with_name("all.csv"))
    assert "'Door', 'door', 'door (old series 2)'" in aoii("replay", out).stderr
    assert "Spell it as one of them" in aoii("replay", out, "--entity=DOOR").stderr
    result = aoii("replay", out, "--entity=door", "--runs=1", "--json")
    readings = [e for e in latest.events if e.node.name == "door" and e.answered]
    assert json.loads(result.stdout)["readings"] == len(readings)


def test_the_report_shows_nodes_that_died_or_never_joined(stage, path):
    with Store(path).open() as store:
        played = stage({"died": {}, "absent": {}}, store)
        for slot in range(8):
            node = played.testbed.nodes[0]
            reading = Reading.of(["failed"]) if slot == 1 else None
            played.publish(
                [Polled(node=node, slot=slot, unix_ms=played.unix_ms(), reading=reading)]
            )
    aoii("report", "--store", path, "--out", out := path.with_name("report.html"))
    text = Page(out.read_text(encoding="utf-8")).text
    assert "6 polls unanswered" in text
    assert "Never reached: absent." in text


@pytest.mark.parametrize("command", ["report", "export"])
def test_mistakes_are_named_and_destroy_nothing(played, path, command):
    def complaint(*arguments):
        result = aoii(command, "--store", path, *arguments)
        assert result.exit_code == 2
        return result.stderr

    assert "Did you mean 'gate'?" in complaint("--node", "gait", "--out", path.with_name("x"))
    assert "would destroy" in complaint("--out", path)
    assert "Cannot write" in complaint("--out", path.with_name("no") / "such")
    assert "There is no store" in complaint("--store", path.with_name("other.db"))
    assert not path.with_name("other.db").exists()
