"""Numbers, text states and bins."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aoii.errors import UserError
from aoii.recordings.account import Skip


def table(values, delimiter=";"):
    rows = (f'{1715680800 + 60 * row}{delimiter}"{value}"\n' for row, value in enumerate(values))
    return f"time{delimiter}value\n{''.join(rows)}"


@pytest.mark.parametrize(
    "values",
    [
        ["-0.5", "1234.5"],
        ["-0,5", "1234,5"],
        ["-.5", "1,234.5"],
        ["-0,500", "1.234,5"],
        ["\N{MINUS SIGN}0,5", "1\N{NO-BREAK SPACE}234,5"],
        ["'-0.5", "1'234.50"],
        ["-5E-1", "+1.2345e3"],
        ["-0.5 °C", "1234.5°C"],
        [" -0.5 ", "\N{FULLWIDTH DIGIT ONE}234.5"],
    ],
)
def test_ways_to_write_a_number(load, values):
    assert load(table(values)).state_names == ("-0.5", "1234.5")


@pytest.mark.parametrize(("value", "thousands"), [("1,234", "point"), ("1.234", "comma")])
def test_thousands_or_decimals_is_asked_for(load, value, thousands):
    text = table(["999", value])
    with pytest.raises(UserError, match=r"line 3 .*--decimal"):
        load(text)
    assert load(text, decimal=thousands).state_names == ("999", "1234")


def test_points_between_commas_are_decimal(load):
    assert load(table(["999", "1.234"], ",")).state_names == ("1.234", "999")


def test_each_file_has_its_own_decimal_mark(load):
    assert load(table(["1,5", "2,5"]), table(["1.5", "2.5"])).state_names == ("1.5", "2.5")


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["1.5", "2,5"], {}, "decimal point, but '2,5'"),
        (["900 W", "1.2 kW"], {"edges": (1000,)}, "different units"),
        (["on", "off"], {"edges": (1,)}, "--edges needs numbers"),
        (["on", "ON"], {}, "Every reading is 'on'"),
        (["a", "b", "c"], {"states": 2}, "more than --states 2"),
        ([f"s{n}" for n in range(65)], {}, "limit of 64"),
        (["", "unknown"], {}, "2: empty, unavailable or unknown"),
        ([1, 2], {"edges": (1,), "states": 3}, "--edges makes 2 states"),
        ([1, 2], {"edges": (2, 1)}, "rising"),
        ([1, 2], {"states": 65}, "from 2 to 64"),
    ],
)
def test_values_that_make_no_states_are_refused(load, values, options, message):
    with pytest.raises(UserError, match=message):
        load(table(values), **options)


def test_failed_readings_are_skipped_and_the_last_good_one_held(load):
    recording = load(table([9, "NaN", "-inf", "1e999", "ERR", "", 1]), edges=(5,), slot_ms=60_000)
    assert recording.states.tolist() == [1, 1, 1, 1, 1, 1, 0]
    assert recording.skipped == {Skip.NO_VALUE: 3, Skip.NOT_A_NUMBER: 2}


def test_text_states_ignore_case_and_spacing(load):
    recording = load(table(["Half  open", "SHUT", "half open ", "Shut"]))
    assert (recording.state_names, recording.edges) == (("half open", "shut"), None)
    assert recording.states.tolist() == [0, 1, 0, 1]


def test_words_among_a_few_numbers_are_states(load):
    assert load(table(["off", 1, 2, "off"])).state_names == ("1", "2", "off")
    assert load(table(["error", 1.5, 2])).skipped == {Skip.NOT_A_NUMBER: 1}


def test_levels_are_states_in_numeric_order(load):
    recording = load(table([10, 2, "2.0", 0]), states=5)
    assert (recording.state_names, recording.edges) == (("0", "2", "10"), None)
    assert "only 3 different values" in "".join(recording.summary())


def test_a_value_on_an_edge_is_in_the_upper_bin(load):
    recording = load(table([67.9, 68, 71.9, 72]), edges=(68, 72, 75))
    assert recording.readings_per_state == (1, 2, 1, 0)
    assert recording.state_names == ("below 68", "68 to 72", "72 to 75", "75 and above")


def test_quantile_bins_are_even_and_printed(load):
    recording = load(table(range(30)), states=3)
    assert recording.readings_per_state == (10, 10, 10)
    assert "--edges 10,20." in "".join(recording.summary())


def test_a_common_value_takes_one_quantile_bin(load):
    assert load(table([0] * 80 + list(range(1, 21))), states=3).readings_per_state == (80, 10, 10)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    levels=st.lists(
        st.floats(allow_nan=False, allow_infinity=False), min_size=7, max_size=20, unique=True
    ),
    states=st.integers(2, 6),
)
def test_quantile_bins_are_never_empty_and_their_edges_reproduce_them(load, levels, states):
    text = table(levels + levels[:1] * 20, ",")
    chosen = load(text, states=states)
    assert chosen.state_count == states
    assert all(chosen.readings_per_state)
    assert load(text, edges=chosen.edges).states.tolist() == chosen.states.tolist()
