"""The report, and the digests and charts that the live page shares with it."""

import re
from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest
from click.testing import CliRunner

from aoii.cli.main import main
from aoii.core.events import Notice, Polled, Reported
from aoii.core.readings import Reading
from aoii.core.silence import MISSES_TO_WORRY
from aoii.durations import format_duration
from aoii.outputs.report.charts import Scale, _round_times
from aoii.outputs.report.digest import course, digest, edges_of
from aoii.outputs.report.figures import figures_of
from aoii.outputs.report.page import render
from aoii.outputs.web.sparklines import sparkline
from aoii.outputs.web.stored import Query, history_html
from aoii.store.history import read_history
from aoii.store.runs import Progress
from aoii.store.store import Store


def report(path):
    out = path.with_name("report.html")
    result = CliRunner().invoke(main, ["report", f"--store={path}", f"--out={out}"])
    assert result.exit_code == 0, result.exception
    return out


def digest_of(path, name, *arguments):
    with read_history(path) as history:
        return digest(history, history.series((name,))[0], *arguments)


def contacts_of(played, name):
    return [event for event in played.events if event.node.name == name]


def test_the_report_is_one_page_that_needs_nothing_else(played, parse):
    page, node = parse(report(played.path).read_text(encoding="utf-8")), played.awkward
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    stay = played.sessions[node.name].estimate.learner.matrix()[0][0]
    headings = ["Expected AoII", "until the next poll", "before a report", "Polls answered"]
    for expected in (node.name, *node.state_names, f"{stay:.2%}", *headings, "Battery life"):
        assert expected in page.text


def test_numbers_come_with_units_tolerances_and_faults(played, parse):
    text = parse(report(played.path).read_text(encoding="utf-8")).text
    contacts, specs = contacts_of(played, "greenhouse"), played.testbed.node("greenhouse").values
    faults = sum(bool(each.reading and each.reading.faults[1]) for each in contacts)
    assert faults
    assert f"air.humidity bad checksum ({faults})" in text
    assert "air.temperature ± 0.3 °C" in text
    for spec, value in zip(specs, played.status.nodes["greenhouse"].values, strict=True):
        assert f"{spec.name} {spec.shown(value)}" in text
    assert all(label in text for label in specs[3].labels)
    assert all(each.is_appointment for each in contacts)
    assert digest_of(played.path, "greenhouse", 100).polls == len(contacts)


def test_a_browser_shows_the_report_and_runs_nothing(played, browser):
    browser.get(report(played.path).as_uri())
    assert browser.title == "testbed"
    assert played.awkward.name in [each.text for each in browser.find_elements("tag name", "h2")]
    assert len(browser.find_elements("css selector", "svg.plot")) > 12


@pytest.mark.parametrize("slots", [0, 1, 2])
def test_a_report_of_next_to_nothing(stage, tmp_path, slots):
    with Store(path := tmp_path / "testbed.db").open() as store:
        stage({"door": {}, "gate": {"mode": "watch"}, "tank": {"states": 20}}, store).play(slots)
    assert ('class="dots' in report(path).read_text(encoding="utf-8")) == bool(slots)


def test_the_report_shows_nodes_that_died_or_never_joined(stage, tmp_path, parse):
    with Store(path := tmp_path / "testbed.db").open() as store:
        played = stage({"died": {}, "absent": {}}, store)
        for slot in range(8):
            reading = Reading.of(["failed"]) if slot == 1 else None
            node = played.testbed.nodes[0]
            played.publish([Polled(node=node, slot=slot, unix_ms=0, reading=reading)])
        for is_trouble in (True, False, True):
            text = "is not answering." if is_trouble else "is well again."
            played.publish([Notice("died", text, is_trouble, 0)])
    text = parse(report(path).read_text(encoding="utf-8")).text
    assert re.search(r"Latest faults [^.]*died is not answering. \(2 times\) Never", text)
    assert "6 polls unanswered" in text
    assert "state failed (1)" in text
    assert "Never reached: absent." in text


def test_a_door_that_opens_and_shuts_within_a_slot_leaves_a_mark(stage, tmp_path):
    with Store(path := tmp_path / "testbed.db").open() as store:
        played = stage({"door": {"mode": "watch"}}, store)
        for slot, serial, state in (0, 0, 0), (5000, 0, 2), (5000, 1, 0), (9000, 0, 0):
            times = {"slot": slot, "serial": serial, "unix_ms": 60_000 * slot + 3000 * serial}
            node, reading = played.testbed.nodes[0], Reading.of([state])
            played.publish([Reported(node=node, reading=reading, summary=0, **times)])
    shut, ajar, opened = figures_of(digest_of(path, "door", 100)).values[0].shapes
    assert (shut.path.count("M"), ajar.path, opened.path.count("M")) == (2, "", 1)


def test_a_span_starts_with_the_value_held_from_before(played):
    readings = [each for each in contacts_of(played, "greenhouse") if each.reading]
    before, after = next(pair for pair in pairwise(readings) if pair[1].slot > pair[0].slot + 2)
    found = digest_of(played.path, "greenhouse", 100, range(before.slot + 1, after.slot + 1))
    assert found.held[0].steps.edges.tolist() == [before.slot + 1, after.slot, after.slot + 1]
    assert found.held[0].steps.mean.tolist() == [each.reading.values[0] for each in (before, after)]
    assert found.replies == 1


def test_a_sample_spans_the_whole_and_still_counts_every_contact(played):
    whole, sample = (digest_of(played.path, "tank", 8, range(600), most) for most in (None, 20))
    assert (whole.sampling_slots, sample.sampling_slots) == (1, 30)
    assert 15 <= sample.polls <= 20 < whole.polls
    assert sample.heard_slots[0] < 100 < 500 < sample.heard_slots[-1]
    assert sample.contacts_per_day.values.mean() == pytest.approx(
        whole.contacts_per_day.values.mean(), rel=0.02
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_course_agrees_with_the_value_of_each_slot(seed):
    random = np.random.default_rng(seed)
    moments = np.union1d([0], random.integers(0, 200, 150)).astype(float)
    values = random.integers(0, 4, len(moments)).astype(float)
    steps, shares = course(moments, values, 4, edges_of(range(200), 20), 200)
    by_slot = values[np.searchsorted(moments, np.arange(200), "right") - 1].reshape(20, 10)
    assert steps.low.tolist() == by_slot.min(axis=1).tolist()
    assert steps.high.tolist() == by_slot.max(axis=1).tolist()
    assert steps.mean == pytest.approx(by_slot.mean(axis=1))
    assert shares[2] == pytest.approx((by_slot == 2).mean(axis=1))


@pytest.mark.parametrize("spread", [0, 1e-15, 1e-3, 0.3, 1e7])
@pytest.mark.parametrize("level", [0, 3.9, -90])
def test_a_scale_holds_its_values_and_its_labels_differ(level, spread):
    scale = Scale(values := np.array([level, level + spread]), "{:g}".format)
    assert 2 <= len({tick.label for tick in scale.ticks}) == len(scale.ticks) <= 6
    assert all(0 <= y <= 400 for y in scale.y(values))


@pytest.mark.parametrize("span_s", [3, 60, 3600, 86_400, 7e5, 3e6, 8e6, 3.2e7, 3e8, 2e9])
def test_any_span_has_a_few_round_times(span_s):
    start_ms = 1000 * datetime(2026, 3, 5, 7, 11, 13).timestamp()
    labels = [label for _, label in _round_times(start_ms, start_ms + 1000 * span_s)]
    assert 2 <= len(labels) <= 7
    assert all(re.fullmatch(r"[\d:]+|(\d+ )?[A-Z][a-z]+", label) for label in labels)


def run_for(stage, path, nodes, start_slot, slots, **top):
    """One run, which is recorded as a monitor's is."""
    with Store(path).open() as store:
        played = stage(nodes, store, start_slot, **top)
        played.carry = lambda _: True
        first_slot = played.monitor.slot
        played.play(slots).save_learners()
        progress = Progress(played.monitor.slot, dict.fromkeys(nodes, first_slot), {})
        played.recorder.finish(progress, played.unix_ms())
    return played


@pytest.mark.parametrize("points", [4, 500])
def test_a_stopped_monitor_leaves_a_gap_that_counts_in_no_rate(stage, tmp_path, points):
    path, nodes = tmp_path / "testbed.db", {"door": {"policy": "fixed", "period": 1}}
    run_for(stage, path, nodes, 0, 200)
    alone = digest_of(path, "door", points)
    run_for(stage, path, nodes, 1000, 200)
    found = digest_of(path, "door", points)
    assert found.pauses == [range(200, 1000)]
    assert found.airtime_s_per_day == pytest.approx(alone.airtime_s_per_day, rel=0.01)
    assert found.contacts_per_day.values == pytest.approx(1440, rel=0.15)
    (edges, _, mean, _), shares = found.held[0]
    assert np.isnan(mean[np.searchsorted(edges, 500) - 1])
    assert shares.sum(axis=0)[~np.isnan(mean)] == pytest.approx(1)
    figures = figures_of(found, has_readouts=True)
    assert any(text.startswith("not known") for _, text in figures.values[0].readouts)
    assert [chart.shapes[0].path.count("M") for chart in figures.link] == [2, 2, 2]
    with read_history(path) as history:
        assert sparkline(history, found.series, found.slots, 500).path.count("M") == 2


def test_a_node_that_is_called_silent_leaves_a_gap_until_it_is_read(stage, tmp_path):
    path, nodes = tmp_path / "testbed.db", {"door": {"policy": "fixed", "period": 1}}
    with Store(path).open() as store:
        played = stage(nodes, store, 0)
        played.carry = lambda _: not 100 <= played.monitor.slot < 200
        played.play(300).save_learners()
        played.recorder.finish(Progress(300, {"door": 0}, {}), played.unix_ms())
    found = digest_of(path, "door", 500)
    edges, _, mean, _ = found.held[0].steps
    (gap,) = np.flatnonzero(np.isnan(mean))
    assert edges[gap] == 100 + MISSES_TO_WORRY - 2
    assert edges[gap + 1] == found.heard_slots[found.heard_slots >= 200][0]
    with read_history(path) as history:
        assert sparkline(history, found.series, found.slots, 500).path.count("M") == 2


def test_a_failed_sensor_leaves_a_gap_in_its_own_value(played):
    temperature, humidity = digest_of(played.path, "greenhouse", 500).held[:2]
    failed = [
        e.slot for e in contacts_of(played, "greenhouse") if e.reading and e.reading.faults[1]
    ]
    (gap,) = np.flatnonzero(np.isnan(humidity.steps.mean))
    assert humidity.steps.edges[gap] == failed[0]
    assert humidity.steps.edges[gap + 1] >= 360
    assert not np.isnan(temperature.steps.mean).any()


def test_the_report_of_an_earlier_run_stays_as_it_was(stage, tmp_path):
    def nodes(tolerance, mah):
        sensors = {"level": {"kind": "adc", "pin": 2, "tolerance": tolerance}}
        return {"tank": {"sensors": sensors, "sleep": "deep", "battery": {"mah": mah}}, "door": {}}

    def text(run):
        with read_history(path) as history:
            return re.sub("Made by.*", "", render(history, history.series(), "", [run]))

    run_for(stage, path := tmp_path / "testbed.db", nodes(50, 500), 0, 100)
    first = text(1)
    run_for(stage, path, nodes(70, 9000), 200, 300)
    assert all(words in first for words in ("± 50 mV", "Chance of a move", " left"))
    assert text(1) == first
    assert "± 70 mV" in text(2)


def test_the_page_says_where_a_history_is_that_it_does_not_draw(stage, tmp_path, parse):
    def text(slot_ms, slot):
        query = Query(path, slot_ms, slot, {"door": played.testbed.nodes[0].values})
        return parse(history_html(query, "hour")).text

    played = run_for(stage, path := tmp_path / "testbed.db", {"door": {}}, 0, 20)
    assert ("before this span" in text(60_000, 20), "another slot" in text(60_000, 20)) == (
        False,
        False,
    )
    assert "before this span" in text(60_000, 500)
    assert "taken with another slot" in text(30_000, 0)
    assert "Nothing has been read" not in text(60_000, 500) + text(30_000, 0)


@pytest.mark.parametrize(
    ("seconds", "text"),
    {
        0.9996: "1 s",
        2.43: "2.43 s",
        59.99: "1 min",
        145.8: "2 min 26 s",
        3599.7: "1 h",
        5400: "1 h 30 min",
        86_399: "1 d",
        200_000: "2 d 8 h",
        1e8: "1,157 d",
    }.items(),
)
def test_a_duration_has_no_fraction_of_a_minute(seconds, text):
    assert format_duration(1000 * seconds) == text


def test_a_gap_shows_before_the_next_run_has_heard_anything(stage, tmp_path):
    run_for(stage, path := tmp_path / "testbed.db", {"door": {}}, 0, 20)
    with Store(path).open() as store:
        stage({"door": {}}, store, 100)
    steps = digest_of(path, "door", 100, range(101)).held[0].steps
    assert (steps.edges[-2], np.isnan(steps.mean[-1])) == (20, True)
