"""Read now and reload, on simulated boards and their clock."""

import copy
import json
import math
import os
import re
import signal
import sqlite3
import threading
from concurrent.futures import wait
from contextlib import closing
from datetime import datetime

import pytest

from aoii.config.file import parse_testbed
from aoii.core.events import Contact, Notice
from aoii.errors import UserError
from aoii.lab.virtual.oscillator import Oscillator
from aoii.outputs.report.digest import digest
from aoii.outputs.web import stored
from aoii.outputs.web.api import node_json
from aoii.service import commands, reload
from aoii.service.commands import read_now
from aoii.service.monitor import Monitor
from aoii.service.service import Output, Service
from aoii.service.status import status_of
from aoii.store.history import read_history
from aoii.store.recorder import Recorder
from aoii_protocol.timing import WAITING_TURNS

SLOT_MS = 60_000
SLEEPER = {"sleep": "deep", "period": 12}
WATCHER = {"mode": "watch", "policy": "markov", "poll_cost": 0}
STILL = {"states": 2, "source": {"kind": "pin", "pin": 4}}


class Run(Output):
    """A service on the boards of `flashed`, whose file holds the nodes in `served` at first."""

    def __init__(self, rig, flashed, served, path):
        self.rig, self.file, self.path = rig, copy.deepcopy(flashed), path
        self.file["nodes"] = {name: self.file["nodes"][name] for name in served or flashed["nodes"]}
        self.events, self.answers = [], []
        rig.start()
        self.options, self.statuses = {}, []
        self.restart()

    def restart(self):
        rig = self.rig
        self.monitor = Monitor(*self.load(), rig.clock, rig.port_of, slots=rig.slots)
        self.service = Service(self.monitor, self.path, [self], self.load)

    def load(self):
        keys = dict(self.rig.keys)
        return parse_testbed(copy.deepcopy(self.file), self.options, "testbed.toml"), keys

    def look_at(self, slot):
        self.at(slot, lambda: self.statuses.append(status_of(self.monitor)))

    def show(self, event):
        self.events.append(event)

    def at(self, slot, action):
        self.rig.agenda.at((slot + 0.5) * self.rig.testbed.slot_ms, action)

    def read_at(self, slot, name):
        self.at(slot, lambda: self.answers.append(self.service.submit(read_now(name))))

    def reload_at(self, slot, edit=lambda file: None):
        """The simulated clock is held back meanwhile, since the threads take real time."""

        def begin():
            edit(self.file)
            self.answers.append(self.service.reload())

        self.rig.clock.pace(math.inf, lambda: not all(each.done() for each in self.answers))
        self.at(slot, begin)

    def run(self, slots):
        with self.monitor:
            return self.service.run(slots)

    def contacts(self, name):
        return [e for e in self.events if isinstance(e, Contact) and e.node.name == name]

    @property
    def notices(self):
        return [f"{each.subject} {each.text}" for each in self.events if isinstance(each, Notice)]

    def stored(self, query):
        with closing(sqlite3.connect(self.path)) as database:
            return database.execute(query).fetchall()


@pytest.fixture
def start(aoii_virtual_bench, tmp_path, monkeypatch):
    monkeypatch.setattr(reload, "PAUSE_S", 0)
    paths = (tmp_path / f"{number}.db" for number in range(9))
    return lambda flashed, *served: Run(
        aoii_virtual_bench(flashed).rig, flashed, served, next(paths)
    )


@pytest.mark.parametrize(
    ("node", "words"),
    [
        ({"period": 100}, "is read in its next turn"),
        (WATCHER | STILL, "is read in its next turn"),
        (SLEEPER, "It is read at its next wake"),
        (WATCHER | STILL | {"sleep": "deep", "heartbeat": "20min"}, "Its next heartbeat is in"),
    ],
)
def test_a_reading_comes_when_it_was_promised(start, describe, node, words):
    run = start(describe(**node))
    run.read_at(5, "node")
    run.run(30)
    text, asked_unix_ms, expected_unix_ms = run.answers[0].result(0)
    first = next(each for each in run.contacts("node") if each.unix_ms > asked_unix_ms)
    assert words in text
    assert text in run.notices
    assert first.has_value
    assert first.unix_ms == pytest.approx(expected_unix_ms, abs=10_000)
    assert "sleep" in node or expected_unix_ms - asked_unix_ms < 2 * SLOT_MS


def test_a_node_in_trouble_promises_no_time(start, describe):
    run = start(describe({"a": {}, "b": {}}))
    run.at(2, run.rig.devices["a"].power_off)
    run.read_at(20, "a")
    run.at(21, run.rig.cables["hub"].unplug)
    run.read_at(24, "b")
    run.run(25)
    assert [(each.result(0).text, each.result(0).expected_unix_ms) for each in run.answers] == [
        ("a is not answering. It is read as soon as it can be.", None),
        ("b cannot be read until hub works again.", None),
    ]


def test_requests_beyond_the_rate_are_refused(start, describe, monkeypatch):
    monkeypatch.setattr(commands, "MOST_REQUESTS_A_MINUTE", 2)
    run = start(describe({"a": {}, "b": {}, "c": {}}))
    for slot, name in [(1, "a"), (1.1, "a"), (1.4, "a"), (1.6, "b"), (2.3, "c"), (4, "d")]:
        run.read_at(slot, name)
    run.run(6)
    errors = [str(each.exception(0) or "") for each in run.answers]
    assert [bool(each) for each in errors] == [False, True, False, True, False, True]
    assert "Leave 10 s" in errors[1]
    assert "2 requests for a reading a minute" in errors[3]
    assert "has no node 'd'" in errors[5]


def test_a_reload_leaves_the_other_nodes_exactly_as_they_were(start, describe):
    others = {"polled": {"policy": "markov"}, "booked": SLEEPER, "watching": WATCHER}
    flashed = describe(others | {"changed": {"period": 9}, "removed": {}, "added": {}})
    served = [*others, "changed", "removed"]

    def edit(file):
        file["nodes"]["changed"]["period"] = 2
        file["nodes"]["added"] = flashed["nodes"]["added"]
        del file["nodes"]["removed"]

    plain, run = start(flashed, *served), start(flashed, *served)
    run.reload_at(20, edit)
    plain_scores, scores = plain.run(50), run.run(50)
    text = "testbed.toml was reloaded. Added: added. Changed: changed (period). Removed: removed."
    assert run.answers[0].result(0) == text
    assert text in run.notices
    for name in others:
        undisturbed, contacts = (
            [(each.slot, each.reading, each.threshold) for each in which.contacts(name)]
            for which in (plain, run)
        )
        assert contacts == undisturbed
        assert scores[name].figures() == plain_scores[name].figures()
        assert run.notices.count(f"{name} joined.") == 1

    assert [*scores] == [*run.service.status.nodes] == [*others, "changed", "added"]
    assert run.contacts("removed")[-1].slot <= 21
    assert scores["added"].replies >= 27
    assert 13 <= scores["changed"].replies <= 15
    assert scores["added"].wrong_replies == scores["changed"].wrong_replies == 0
    stored = dict(
        run.stored("SELECT name, count(*) FROM contacts JOIN series ON id = series GROUP BY id")
    )
    assert stored == {name: len(run.contacts(name)) for name in flashed["nodes"]}


def test_a_changed_sleeper_keeps_its_learning_and_is_tuned_at_its_next_wake(start, describe):
    run, matrices = start(describe(policy="markov", sleep="deep", max_silence="10min")), []

    def note():
        matrices.append(run.monitor.sessions["node"].estimate.learner.matrix())

    run.at(0, note)
    run.at(59.99, note)
    run.reload_at(60, lambda file: file["nodes"]["node"].update(sleep="light"))
    run.at(60.2, note)
    score = run.run(90)["node"]
    assert matrices[0] != matrices[1] == matrices[2]
    assert "node joined, and took its new settings." in run.notices
    assert (score.replies > 1, score.wrong_replies) == (True, 0)
    assert run.stored("SELECT count(*) FROM series") == [(1,)]


@pytest.mark.parametrize("is_dead", [False, True])
def test_reloads_do_not_put_off_the_verdict_on_a_sleeper(start, describe, is_dead):
    run = start(describe(sleep="deep", period=60))
    if is_dead:
        run.at(5, run.rig.devices["node"].power_off)
    for slot in range(15, 120, 15):
        run.reload_at(slot, lambda file, slot=slot: file["nodes"]["node"].update(weight=slot))
    run.run(120)
    assert run.notices.count("node is not answering.") == is_dead


def test_a_new_node_shares_a_turn_in_a_full_slot(start, describe):
    flashed = describe({name: {} for name in "abc"}, slot="1s", radio={"region": "US915"})
    run = start(flashed, "a", "b")
    run.reload_at(15, lambda file: file.update(nodes=flashed["nodes"]))
    scores = run.run(60)
    assert len({each.turns.offset_ms for each in run.monitor.sessions.values()}) == 2
    assert min(score.replies for score in scores.values()) > 10


def test_a_removed_battery_node_is_sent_nothing_and_sleeps(start, describe):
    run, sent, radio_ms = start(describe({"a": {"period": 999}, "b": SLEEPER})), [], []

    def note():
        radio_ms.append(run.rig.devices["b"].usage().receive_ms)

    run.reload_at(5, lambda file: file["nodes"].pop("b"))
    run.at(6, lambda: run.rig.air.taps.append(sent.append))
    run.at(6, note)
    run.at(246, note)
    run.run(248)
    assert {each.sender for each in sent} == {run.rig.devices["b"].radio}
    assert 0 < radio_ms[1] - radio_ms[0] < 0.01 * 240 * SLOT_MS


EDITS = {
    "removed": lambda nodes: nodes.pop("node"),
    "retuned": lambda nodes: nodes["node"].update(sleep="deep"),
    "rewired": lambda nodes: nodes["node"].update(states=2, source={"kind": "pin", "pin": 5}),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize(
    "node",
    [{"period": 12}, {"policy": "symmetric", "poll_cost": 20}, WATCHER | STILL],
    ids=["appointments", "polls", "watching"],
)
def test_no_reload_leaves_a_battery_node_awake(start, describe, node, edit):
    run, usages = start(describe({"node": node | {"sleep": "light"}, "other": {"period": 999}})), []
    run.reload_at(5, lambda file: EDITS[edit](file["nodes"]))
    # A polled node that is left alone first listens in vain for some turns, as in an outage.
    for slot in (5 + 2 * WAITING_TURNS, 105):
        run.at(slot, lambda: usages.append(run.rig.devices["node"].usage()))
    run.run(107)
    assert "was reloaded" in run.answers[0].result(0)
    # With no reload at all, its windows and probes keep this polled node awake for 5% of the time.
    most = 0.07 if edit == "retuned" and node.get("policy") == "symmetric" else 0.025
    before, after = usages
    assert after.awake_ms - before.awake_ms < most * (after.total_ms - before.total_ms)


def test_each_part_of_a_run_is_recorded_with_its_own_slots(start, describe):
    run = start(describe({"kept": {}, "changed": {}, "removed": {}}))

    def edit(file):
        file["nodes"]["changed"]["period"] = 2
        del file["nodes"]["removed"]

    run.reload_at(4, edit)
    run.run(10)
    query = """SELECT name, first_slot, end_slot FROM node_runs
        JOIN series ON series.id = series ORDER BY node_runs.id"""
    parts = [("kept", 0, None), ("changed", 0, 4), ("removed", 0, 4), ("changed", 5, None)]
    assert run.stored(query) == parts


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"poll_cots": 1}, "poll_cots"),
        ({"nodes": {}}, "is empty"),
        ({"policy": "no_such_module:policy"}, "no_such_module"),
        ({"slot": "30s"}, "`slot` has changed, which needs a restart"),
        ({"radio": {"region": "US915"}}, "[radio], a gateway"),
        ({"mqtt": {"host": "127.0.0.1", "site": "x"}}, "[mqtt] has changed"),
    ],
)
def test_a_bad_file_is_reported_and_the_old_one_stays(start, describe, edit, words):
    run = start(flashed := describe())
    run.reload_at(3, lambda file: file.update(edit))
    run.reload_at(6, lambda file: file.clear() or file.update(flashed))
    assert run.run(10)["node"].replies == 10
    error = run.answers[0].exception(0)
    assert isinstance(error, UserError)
    assert words in str(error)
    assert str(error) in run.notices
    assert run.answers[1].result(0).endswith("Nothing has changed.")


def test_the_others_are_served_while_the_store_is_read(start, describe, monkeypatch):
    run, freed, recall = start(describe({"a": {}, "b": {}})), threading.Event(), Recorder.recall
    begun = threading.Event()

    def reload_slowly():
        monkeypatch.setattr(
            Recorder, "recall", lambda *a: begun.set() or (freed.wait(60) and recall(*a))
        )
        run.file["nodes"]["b"]["period"] = 2
        run.answers.append(run.service.reload())

    run.at(2, reload_slowly)
    for slot in range(3, 20):
        run.at(slot, lambda: begun.wait(0.5))
    run.at(28.4, freed.set)
    assert run.run(30)["a"].replies == 30
    assert run.contacts("b")[-1].slot < 20
    assert not wait(run.answers, 60).not_done, "a reload that the end cuts short is answered too"


def test_sighup_reloads(start, describe):
    run = start(describe())
    run.at(1, lambda: os.kill(os.getpid(), signal.SIGHUP))
    run.show = lambda event: (
        isinstance(event, Notice) and "reloaded" in event.text and run.service.stop()
    )
    with run.service.stopped_by_signals():
        run.run(20_000)
    assert run.stored("SELECT count(*) FROM notices WHERE text LIKE 'was reloaded.%'") == [(1,)]


@pytest.mark.parametrize("edit", ["removed", "retuned"])
def test_no_reading_is_promised_of_a_node_that_a_reload_is_changing(start, describe, edit):
    run, asked = start(describe({"node": {}, "other": {}})), []
    suspend = run.monitor.suspend

    def suspend_and_ask(sessions):
        suspend(sessions)
        asked.extend(run.service.submit(read_now(name)) for name in ("node", "other"))

    run.monitor.suspend = suspend_and_ask
    run.reload_at(2, lambda file: EDITS[edit](file["nodes"]))
    run.run(5)
    assert "A reload is changing node" in str(asked[0].exception(0))
    assert asked[1].result(0).expected_unix_ms
    assert [name for name, _ in run.monitor.requests_ms] == ["other"], "it may ask again at once"


ROOM = {"source": {"kind": "adc", "pin": 2, "tolerance": 50}}
SLEEPERS = {
    "booked": ROOM | {"sleep": "deep", "period": 20},
    "adaptive": ROOM | {"sleep": "deep", "mode": "adaptive", "heartbeat": "20min"},
    "watching": WATCHER | STILL | {"sleep": "deep", "heartbeat": "20min"},
}


def first_after(run, name, unix_ms):
    return next(each for each in run.contacts(name) if each.unix_ms > unix_ms and each.has_value)


@pytest.mark.parametrize("kind", ["booked", "adaptive"])
def test_a_sleeper_that_a_reload_has_changed_is_read_when_it_was_promised(start, describe, kind):
    run = start(describe(**SLEEPERS[kind]))
    run.reload_at(4, lambda file: file["nodes"]["node"]["source"].update(tolerance=80))
    run.reload_at(6, lambda file: file["nodes"]["node"].update(weight=2))
    run.read_at(8, "node")
    run.look_at(8)
    run.run(25)
    assert run.answers[0].result(0).endswith("Changed: node (tolerance).")
    _, asked_unix_ms, expected_unix_ms = run.answers[2].result(0)
    assert run.statuses[0].nodes["node"].next_unix_ms == pytest.approx(expected_unix_ms, abs=2)
    read_unix_ms = first_after(run, "node", asked_unix_ms).unix_ms
    assert read_unix_ms == pytest.approx(expected_unix_ms, abs=SLOT_MS + 10_000)


def test_a_sleeper_whose_heartbeat_is_late_is_said_to_be(start, describe):
    run = start(describe(**SLEEPERS["watching"]))
    run.at(5, run.rig.devices["node"].power_off)
    run.read_at(23, "node")
    run.run(25)
    text, _, expected_unix_ms = run.answers[0].result(0)
    assert re.match(r"node is late: it was due [23] min \d+ s ago", text)
    assert expected_unix_ms is None


def test_a_listening_watcher_that_does_not_answer_shows_its_misses(start, describe):
    run = start(describe(**WATCHER | STILL))
    run.read_at(3, "node")
    run.at(8, run.rig.devices["node"].power_off)
    run.read_at(9, "node")
    for slot in (4, 7, 13, 16):
        run.look_at(slot)
    run.read_at(16, "node")
    run.run(18)
    shown = [each.nodes["node"] for each in run.statuses]
    assert [each.misses for each in shown] == [0, 0, 1, 2]
    assert [each.chance_right is None for each in shown] == [False, False, True, True]
    assert "has missed 2 tries" in run.answers[2].result(0).text


def test_a_reading_that_was_asked_for_comes_once_the_gateway_is_back(start, describe):
    run = start(describe(period=100))
    run.at(2, run.rig.cables["hub"].unplug)
    run.read_at(4, "node")
    run.at(7, run.rig.cables["hub"].plug)
    run.run(12)
    text, asked_unix_ms, expected_unix_ms = run.answers[0].result(0)
    assert (text, expected_unix_ms) == ("node cannot be read until hub works again.", None)
    assert 3 < (first_after(run, "node", asked_unix_ms).unix_ms - asked_unix_ms) / SLOT_MS < 6


@pytest.mark.parametrize("drift", [-0.02, 0.02])
def test_a_promise_holds_for_a_clock_that_drifts(start, describe, drift):
    run = start(describe(**SLEEPERS["booked"]))
    run.rig.devices["node"].oscillator = Oscillator(drift)
    run.read_at(5, "node")
    run.read_at(65, "node")
    run.run(85)
    first, learned = (
        abs(first_after(run, "node", asked).unix_ms - expected)
        for _, asked, expected in (each.result(0) for each in run.answers)
    )
    assert learned < 5000 < first < 0.02 * 20 * SLOT_MS + 5000


def test_nodes_sleep_on_while_the_monitor_restarts(start, describe):
    run = start(describe(SLEEPERS))
    run.run(5)
    before = {name: len(run.contacts(name)) for name in SLEEPERS}
    run.restart()
    run.run(25)
    assert not [each for each in run.events if isinstance(each, Notice) and each.is_trouble]
    for name, count in before.items():
        assert 19 <= run.contacts(name)[count].slot <= 23
        assert run.service.status.nodes[name].is_available


def test_a_renamed_node_keeps_its_history(start, describe):
    run = start(describe({"old": {}}))
    run.reload_at(3, lambda file: file.update(nodes={"new": file["nodes"]["old"]}))
    assert run.run(10)["new"].replies >= 4
    assert run.answers[0].result(0).endswith("Changed: new (name).")
    count = len(run.contacts("old") + run.contacts("new"))
    query = "SELECT name, count(*) FROM contacts JOIN series ON id = series GROUP BY id"
    assert run.stored(query) == [("new", count)]


def test_a_node_that_is_flashed_with_a_new_key_is_read_after_a_reload(start, describe):
    run = start(describe())
    device = run.rig.devices["node"]

    def flash():
        device.power_off()
        run.rig.keys[1] = bytes(range(16))
        run.rig.flash(run.rig.testbed.nodes[0])
        device.power_on()

    run.at(2, flash)
    run.reload_at(6)
    score = run.run(12)["node"]
    assert run.answers[0].result(0).endswith("Changed: node (key).")
    assert not any(each.answered for each in run.contacts("node") if 3 <= each.slot <= 6)
    assert (score.replies >= 3, score.wrong_replies) == (True, 0)


def test_a_reload_tells_of_warnings_and_of_what_an_option_overrides(start, describe):
    run = start(describe())
    run.options["poll_cost"] = 3
    run.restart()
    run.reload_at(1, lambda file: file["nodes"]["node"].update(poll_cost=9, within="5min"))
    run.run(3)
    text = run.answers[0].result(0)
    assert "overridden by the monitor's options: nodes.node.poll_cost." in text
    assert "Warning: testbed.toml: nodes.node.within does nothing in mode poll." in text
    assert ("Changed:" in text, "Nothing has changed" in text) == (False, False)


def test_a_doors_report_in_mid_slot_is_drawn_at_its_stored_time(start, describe):
    door = STILL | {"mode": "adaptive", "every_change": True, "states": ["shut", "open"]}
    run = start(describe({"other": {}, "door": door}))
    sensors = run.rig.devices["door"].sensors
    run.at(3.3, lambda: sensors.set("state", lambda: 1))
    run.at(5.1, lambda: sensors.set("state", lambda: 0))
    run.run(8)
    values = {"door": run.monitor.testbed.node("door").values}
    html = stored.history_html(stored.Query(run.path, SLOT_MS, 7, values), "hour")
    readouts = json.loads(re.search("data-readouts='(.*?)'", html)[1])
    contacts = run.contacts("door")
    assert [text for _, text in readouts] == [
        f"{state}, from {datetime.fromtimestamp(each.unix_ms / 1000):%d %b %H:%M:%S}"
        for state, each in zip(["shut", "open", "shut"], contacts, strict=True)
    ]
    with read_history(run.path) as history:
        found = digest(history, history.series(("door",))[0], 100)
    on_axis = found.origin_unix_ms + found.heard_slots * SLOT_MS
    assert on_axis == pytest.approx([each.unix_ms for each in contacts], abs=100)
    assert (found.heard_slots[1:] % 1 > 0.1).all()


def test_a_falling_battery_is_drawn_and_called_low(start, describe):
    run = start(describe(slot="1h", sleep="deep"))
    board, agenda = run.monitor.testbed.nodes[0].board, run.rig.agenda
    run.rig.devices["node"].pins[board["battery_pin"]] = lambda: int(
        max(4100 - 25 * agenda.now_ms / 3_600_000, 3300) * 100 / board["battery_percent"]
    )
    run.look_at(5)
    run.look_at(58)
    run.run(60)
    full, flat = (node_json(each.nodes["node"], each) for each in run.statuses)
    assert (full["battery_low"], flat["battery_low"]) == (False, True)
    assert flat["condition"] == "battery low"
    with read_history(run.path) as history:
        volts = digest(history, history.series()[0], 500).battery_v.values
    assert (volts[0], volts[-1]) == pytest.approx((4.1, 3.3), abs=0.05)


def test_an_output_reloads_its_own_files_even_if_the_testbed_file_is_refused(start, describe):
    run = start(describe())
    run.reload = lambda: "It has a new token."
    run.restart()
    run.reload_at(1)
    run.reload_at(3, lambda file: file.update(slot="30s"))
    run.run(5)
    assert run.answers[0].result(0) == "testbed.toml was reloaded. It has a new token."
    assert str(run.answers[1].exception(0)).endswith("of the monitor. It has a new token.")
