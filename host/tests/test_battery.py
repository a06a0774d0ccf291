"""The estimate of a node's battery, and steering by it."""

from dataclasses import replace

import pytest

from aoii.config.energy import Hardware
from aoii.config.file import parse_testbed
from aoii.core.battery import Steward
from aoii.core.events import Polled
from aoii.core.gauge import Gauge, Tally, Visit
from aoii.core.learner import make_node_learner
from aoii.core.readings import Reading
from aoii.store.history import read_history
from aoii.store.store import Store

SLOT_MS, DAY_SLOTS = 60_000, 1440


def spec(**settings):
    node = {"id": 1, "board": "heltec-v3", "sleep": "deep", "source": {"kind": "pin", "pin": 4}}
    top = {"slot": "60s", "radio": {"region": "EU868"}, "gateways": {"hub": {"board": "t3-s3"}}}
    return parse_testbed(top | {"nodes": {"door": node | settings}}).nodes[0]


def hourly(gauge, hours, awake_ms=700, battery_mv=3900):
    """Says for each appointment whether it showed a new battery."""
    first = gauge.last_heard.slot + 60 if gauge.last_heard else 0
    slots = range(first, first + 60 * hours, 60)
    return [gauge.add(Visit(slot, "appointment", True, 59, awake_ms, battery_mv)) for slot in slots]


@pytest.fixture
def gauge():
    return Gauge(Hardware.of(spec()), SLOT_MS, 1000)


def test_the_time_that_a_node_says_it_was_awake_is_what_it_pays_for(gauge):
    slow = Gauge(Hardware.of(spec()), SLOT_MS)
    hourly(gauge, 25)
    hourly(slow, 25, awake_ms=2700)
    assert slow.tally.used_mah - gauge.tally.used_mah == pytest.approx(24 * 2 * 32 / 3600)
    assert slow.current_at(60 * SLOT_MS) == pytest.approx(slow.tally.current_ma, rel=0.01)
    left_mah = 1000 - gauge.tally.used_mah
    assert gauge.tally.days_left == pytest.approx(left_mah / gauge.tally.used_mah, rel=0.01)


def test_a_day_without_a_monitor_counts_the_wakes_that_found_none(gauge):
    hourly(gauge, 2)
    before_mah = gauge.tally.used_mah
    gauge.add(Visit(60 + DAY_SLOTS, "appointment", True, 59, None, 3900))
    # It waits 7 minutes eight times, then 14 to 49, and then 55 twenty times. At 32 mA it boots
    # for 700 ms, works for 80, sends three times for 46, and listens for 690 in all.
    assert gauge.tally.used_mah - before_mah == pytest.approx(
        24 * 0.015 + 35 * (1.608 * 32 + 0.69 * 4.6 + 0.138 * 90) / 3600, rel=0.03
    )


def test_the_minute_after_power_on_uses_charge_but_shortens_no_forecast(gauge):
    steady = Gauge(Hardware.of(spec()), SLOT_MS, 1000)
    hourly(steady, 4)
    for awake_ms in (None, 60_700, 700, 700):
        hourly(gauge, 1, awake_ms)
    assert gauge.tally.used_mah - steady.tally.used_mah == pytest.approx(32 / 60)
    assert gauge.tally.life_days == pytest.approx(steady.tally.life_days, rel=0.03)


def test_a_pull_resistor_counts_by_the_state_that_was_read():
    node = spec(board="heltec-v2", source={"kind": "pin", "pin": 4, "pull": "up", "invert": True})
    currents_ma = []
    for state in (0, 1):
        steward = Steward(node, SLOT_MS)
        for slot in (0, 60):
            contact = Polled(node=node, slot=slot, unix_ms=0, reading=Reading.of([state]))
            assert not [*steward.take(contact, None)]
        currents_ma.append(steward.gauge.tally.current_ma)
    assert currents_ma[1] - currents_ma[0] == pytest.approx(0.073)


def test_only_a_lasting_rise_in_voltage_is_a_new_battery(gauge):
    for hours, battery_mv in ((9, 3700), (2, 3200), (9, 3700), (2, 4200), (9, 3850)):
        assert not any(hourly(gauge, hours, battery_mv=battery_mv))
    used_mah, current_ma = gauge.tally.used_mah, gauge.tally.current_ma
    assert sum(hourly(gauge, 9, battery_mv=4150)) == 1
    assert gauge.tally.used_mah < used_mah / 4
    assert gauge.tally.current_ma == pytest.approx(current_ma, rel=0.01)


def live(node, awake_ms, days):
    """Keeps a still node's appointments until its battery is empty. Gives its age and notices."""
    steward, learner = Steward(node, SLOT_MS), make_node_learner(node, SLOT_MS, None)
    steward.steer(learner)
    kept = Polled(node=node, slot=0, unix_ms=0, reading=Reading.of([0]), is_appointment=True)
    slot, notices = 0, []
    while steward.gauge.tally.used_mah < node.battery.mah and slot < days * DAY_SLOTS:
        learner.observe(slot, kept.reply)
        wait = learner.next_poll(slot + 1) - slot
        contact = replace(kept, slot=slot, threshold=wait - 1, awake_ms=awake_ms(slot / DAY_SLOTS))
        notices += steward.take(contact, learner)
        slot += wait
    return slot / DAY_SLOTS, notices


@pytest.mark.parametrize("awake_ms", [lambda day: 700, lambda day: 700 if day < 15 else 2500])
def test_a_battery_lasts_its_days_however_slow_the_wakes_turn_out(awake_ms):
    days, notices = live(spec(battery={"mah": 20, "days": 30}), awake_ms, 60)
    assert 30 <= days <= 33
    assert notices == []


def test_a_battery_that_has_little_to_spare_beside_sleep_still_lasts():
    node = spec(board="heltec-v2", battery={"mah": 0.93 * 24 * 4, "days": 4})
    assert live(node, lambda day: 700, 8) == (pytest.approx(4, rel=0.01), [])


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"board": "heltec-v2"}, "Even asleep it draws 0.9 mA"),
        ({"sleep": "light"}, 'Set sleep = "deep"'),
        ({"policy": "fixed", "period": 2}, "keeps to a budget"),
        ({"max_silence": "2min"}, "max_silence"),
        ({"max_silence": "2min", "policy": "markov(success=0.9)"}, "max_silence"),
    ],
)
def test_a_battery_that_cannot_last_is_told_of_once(settings, remedy):
    _, notices = live(spec(battery={"mah": 1000, "days": 365}, **settings), lambda day: 700, 0.3)
    [(text, is_trouble)] = notices
    assert is_trouble
    assert "cannot last 365 days on 1,000 mAh" in text
    assert remedy in text


def test_the_tally_outlasts_restarts_and_a_new_slot_but_not_a_new_capacity(stage, tmp_path):
    def run(slots, start_slot=0, mah=500, **top):
        with Store(tmp_path / "store.db") as store:
            nodes = {"door": {"sleep": "deep", "battery": {"mah": mah}}}
            played = stage(nodes, store.open(), start_slot, **top).play(slots)
            return played.sessions["door"].journal.battery.gauge.tally, played.status.nodes["door"]

    first, status = run(100)
    assert status.current_ma == first.current_ma
    assert status.battery_days == pytest.approx(500 / 24 / status.current_ma, rel=0.02)
    with read_history(tmp_path / "store.db") as history:
        assert history.tally(history.series()[0]) == first
    assert run(0, 100)[0] == first
    assert run(50, 200)[0].age_ms > 200 * SLOT_MS
    assert run(0, 1000, slot="30s")[0].used_mah > first.used_mah
    assert run(0, 300, mah=600)[0].used_mah == 0


def test_going_back_to_earlier_settings_counts_no_time_twice(stage, tmp_path):
    with Store(tmp_path / "store.db").open() as store:
        for start_slot, states in ((0, 3), (200, 4), (400, 3)):
            node = {"sleep": "deep", "policy": "fixed", "period": 10, "states": states}
            played = stage({"door": node}, store, start_slot).play(200)
    assert 540 < played.sessions["door"].journal.battery.gauge.tally.age_ms / SLOT_MS <= 600


@pytest.mark.parametrize(
    ("tally", "level", "is_low"),
    [
        ({}, None, None),
        ({"voltages_mv": [300]}, None, None),
        ({"voltages_mv": [4200]}, 1, False),
        ({"voltages_mv": [3850, 3100, 3850]}, 0.6, False),
        ({"voltages_mv": [3450]}, 0.05, True),
        ({"mah": 1000, "used_mah": 250, "voltages_mv": [4200]}, 0.75, False),
        ({"mah": 1000, "used_mah": 250, "voltages_mv": [3400]}, 0.75, True),
        ({"mah": 1000, "used_mah": 1200}, 0, True),
        ({"mah": 1000, "recent_ms": 3_600_000, "recent_mah": 40}, 1, True),
    ],
)
def test_the_battery_goes_by_its_charge_or_else_its_voltage(tally, level, is_low):
    assert Tally(**tally).level == pytest.approx(level)
    assert Tally(**tally).is_low is is_low
