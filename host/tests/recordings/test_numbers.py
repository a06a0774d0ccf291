"""Several columns of numbers on one grid."""

from datetime import datetime

import pytest

from aoii.errors import UserError
from aoii.recordings import ReadOptions, load_numbers
from aoii.recordings.account import Skip

WIDE = """time,Temperature (°C),power,door
2024-05-14 10:00,19.5,,shut
2024-05-14 10:01,20.5,3 kW,shut
2024-05-14 10:02,,4 kW,open
2024-05-14 10:03,21,5 kW,open
2024-05-14 10:05,22,6 kW,shut
"""


def test_columns_share_a_grid_and_each_holds_its_last_reading(write):
    numbers = load_numbers([write(WIDE)], ReadOptions(), ["2", "power"], 60_000)
    assert numbers.values.tolist() == [[20.5, 3], [20.5, 4], [21, 5], [21, 5], [22, 6]]
    assert (numbers.names, numbers.units) == (("Temperature", "power"), ("°C", "kW"))
    assert numbers.start == datetime(2024, 5, 14, 10, 1)
    assert numbers.skipped == {Skip.NO_VALUE: 1}
    assert "Numbers: Temperature from 20.5 to 22 °C, power from 3 to 6 kW." in numbers.summary()


def test_entities_with_their_own_times_are_columns(write):
    rows = [f"a,{n},2024-05-14 10:0{n}:00\nb,{10 + n},2024-05-14 10:0{n}:20\n" for n in range(4)]
    path = write("entity_id,state,last_changed\n" + "".join(rows))
    numbers = load_numbers([path], ReadOptions(column=("b", "a")))
    assert (numbers.names, numbers.slot_ms) == (("b", "a"), 60_000)
    assert numbers.values.tolist() == [[10 + n, n] for n in range(4)]


def test_names_stay_whole_where_the_brackets_tell_them_apart(write):
    path = write("time,T (°C),T (°F),T (kitchen)\n2024-05-14 10:00,0,32,1\n2024-05-14 10:01,5,41,2")
    numbers = load_numbers([path], ReadOptions(), ["2", "3", "4"])
    assert numbers.names == ("T (°C)", "T (°F)", "T (kitchen)")
    assert numbers.units == ("°C", "°F", None)


def test_a_recording_keeps_its_numbers(load):
    recording = load(WIDE, column="2", states=2, slot_ms=60_000)
    assert recording.numbers.values[:, 0].tolist() == [19.5, 20.5, 20.5, 21, 21, 22]
    assert "Quantile" not in "".join(recording.numbers.summary())
    assert load(WIDE, column="door").numbers is None


def test_states_and_numbers_are_not_confused(load, write):
    with pytest.raises(UserError, match="--tolerance for each"):
        load(WIDE, column=("2", "power"))
    with pytest.raises(UserError, match="'door' is text"):
        load_numbers([write(WIDE)], ReadOptions(column="door"))
    with pytest.raises(UserError, match="--edges"):
        load_numbers([write(WIDE)], ReadOptions(column="2", edges=(20,)))
