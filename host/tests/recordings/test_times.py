"""Time stamps, zones, and the slots made from them."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aoii.errors import UserError
from aoii.recordings.account import Skip

PARIS = ZoneInfo("Europe/Paris")
HOUR_MS = 3_600_000
START = datetime(2024, 5, 13, 23, 7, 9, tzinfo=UTC)
with_fixtures = settings(
    max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


def table(stamps):
    """A file whose value changes with every row."""
    return "time;value\n" + "".join(f"{stamp};{row % 2}\n" for row, stamp in enumerate(stamps))


def after_seconds(seconds):
    return table(START + timedelta(seconds=second) for second in seconds)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,000 UTC",
        "%Y-%m-%d %H:%M:%S %z UTC",
        "%Y-%m-%d %H:%M:%S EDT",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%dT%H%M%S+00:00",
        "%Y%m%d%H%M%S",
        "%Y:%m:%d %H:%M:%S",
        "%Y.%-m.%-d %-H:%-M:%-S",
        "%Y-%m-%d_%H-%M-%S",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%y, %H:%M:%S",
        "%d.%m.%Y %H.%M.%S",
        "%m/%d/%y %I:%M:%S %p",
        "%m/%d/%Y %I:%M:%S\N{NARROW NO-BREAK SPACE}%p",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y at %I:%M:%S%p",
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
        "%H:%M:%S %d/%m/%Y",
    ],
)
def test_written_times(load, pattern):
    recording = load(table(f"{START + timedelta(hours=hour):{pattern}}" for hour in range(16)))
    assert recording.start.replace(tzinfo=UTC) == START
    assert (recording.slot_ms, recording.states.tolist()) == (HOUR_MS, [0, 1] * 8)


@with_fixtures
@given(
    moment=st.datetimes(datetime(1971, 1, 1), datetime(2100, 1, 1)),
    offset_min=st.integers(-12 * 60, 14 * 60),
)
def test_iso_times_agree_with_the_standard_library(load, moment, offset_min):
    hours, minutes = divmod(abs(offset_min), 60)
    offset = f"{'-' if offset_min < 0 else '+'}{hours:02}:{minutes:02}"
    stamp = moment.isoformat(timespec="milliseconds") + offset
    expected = datetime.fromisoformat(stamp)
    recording = load(table([stamp, (expected + timedelta(hours=1)).astimezone(UTC)]))
    assert (recording.start, recording.start.utcoffset()) == (expected, expected.utcoffset())
    assert recording.slot_ms == HOUR_MS


@pytest.mark.parametrize("per_second", [1, 1000, 10**6, 10**9])
def test_unix_times_in_any_unit(load, per_second):
    recording = load(table((int(START.timestamp()) + 30 * n) * per_second for n in range(3)))
    assert (recording.start, recording.slot_ms) == (START, 30_000)


def test_other_counts_need_their_unit(load):
    with pytest.raises(UserError, match="--time-unit"):
        load(table([0, 500, 1000]))
    assert load(table([0, 500, 1000]), time_unit="ms").slot_ms == 500
    spreadsheet = load(table(["45426,5", "45426,75"]), time_unit="d")
    assert spreadsheet.start == datetime(2024, 5, 14, 12, tzinfo=UTC)


def test_date_and_time_in_two_columns(load):
    text = "v,clock,day\n0,23:59,13/05/2024\n1,00:00,14/05/2024\n0,,14/05/2024\n"
    for recording in (load(text), load(text, time_column="day,clock")):
        assert (recording.start, recording.slot_ms) == (datetime(2024, 5, 13, 23, 59), 60_000)
        assert recording.skipped == {Skip.NO_TIME: 1}


def test_a_column_of_am_and_pm_belongs_to_the_clock(load):
    assert load("5/14/2024 11:00 AM 0\n5/14/2024 1:00 PM 1\n").slot_ms == 2 * HOUR_MS


def test_dates_whose_time_of_day_was_not_found_are_refused(load):
    text = "".join(f"2024-05-{14 + row // 24},{row % 24},{row}\n" for row in range(48))
    with pytest.raises(UserError, match="no time of day"):
        load(text, column="3")


def test_unix_units_may_change_within_a_file(load):
    assert load(table([1715680800, 1715680860_000, 1715680920_000])).states.tolist() == [0, 1, 0]


def test_an_unset_clock_is_the_stray_even_if_it_has_more_rows(load):
    recording = load(table(f"{1970 if n < 8 else 2024}-01-01 00:{n:02}" for n in range(12)))
    assert (recording.start.year, recording.skipped) == (2024, {Skip.STRAY_TIME: 8})


def test_an_ambiguous_date_order_is_asked_for(load):
    text = table(["03/04/2024 10:00", "03/04/2024 11:00"])
    with pytest.raises(UserError, match=r"line 2 .* --date-order dmy or --date-order mdy"):
        load(text)
    assert load(text, date_order="dmy").start == datetime(2024, 4, 3, 10)
    assert load(text, date_order="mdy").start == datetime(2024, 3, 4, 10)
    assert load(text, table(["13/04/2024 10:00"])).start == datetime(2024, 4, 3, 10)


def test_dates_that_contradict_the_order_are_refused(load):
    with pytest.raises(UserError, match=r"'04/15/2024' .* cannot be"):
        load(table(["13/04/2024", "14/04/2024", "04/15/2024"]))
    with pytest.raises(UserError, match="no date when read month first"):
        load(table(["12/04/2024", "13/04/2024"]), date_order="mdy")


@pytest.mark.parametrize("bad", ["2024-05-13 25:00", "2024-05-13 10:61", "2024-02-30 10:00", "NaT"])
def test_impossible_times_are_skipped(load, bad):
    assert load(after_seconds([0, 60, 120]) + f"{bad};1\n").skipped == {Skip.NO_TIME: 1}


def test_times_with_and_without_an_offset_need_a_zone(load):
    text = table(["2024-05-14T08:00:00Z", "2024-05-14 11:00:00"])
    with pytest.raises(UserError, match="--timezone"):
        load(text)
    assert load(text, timezone=PARIS).slot_ms == HOUR_MS


@pytest.mark.parametrize("step_min", [10, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "day", [datetime(2024, 3, 30, 22, tzinfo=UTC), datetime(2024, 10, 26, 22, tzinfo=UTC)]
)
def test_a_zone_makes_daylight_saving_steady(load, day, direction, step_min):
    moments = [(day + timedelta(minutes=step_min * n)).astimezone(PARIS) for n in range(36)]
    lines = [f"{moment:%Y-%m-%d %H:%M},{n}\n" for n, moment in enumerate(moments)]
    recording = load("".join(lines[::direction]), timezone=PARIS, states=36)
    assert recording.states.tolist() == list(range(36))
    assert recording.start == day


def test_the_end_of_summer_time_is_not_sorted_away(load):
    clocks = ["02:00 CEST", "02:30 CEST", "02:00 CET", "02:30 CET", "03:00 CET"]
    with pytest.raises(UserError, match=r"different zones.*--timezone"):
        load(table(f"2024-10-27 {clock}" for clock in clocks))
    with pytest.raises(UserError, match=r"goes back at .* line 4.*--timezone"):
        load(table(f"2024-10-27 {clock[:5]}" for clock in clocks))
    with pytest.raises(UserError, match="goes back"):
        load(table(f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)))


def test_a_time_that_the_clocks_skip_is_counted(load):
    recording = load(table(f"2024-03-31 0{hour}:30" for hour in range(1, 5)), timezone=PARIS)
    assert recording.skipped == {Skip.CLOCK_CHANGE: 1}


def test_a_repeated_hour_that_was_logged_once_is_kept(load):
    text = table(f"2024-10-27 0{hour}:30" for hour in range(1, 5))
    recording = load(text, timezone=PARIS, slot_ms=HOUR_MS)
    assert (recording.states.tolist(), recording.skipped) == ([0, 1, 1, 0, 1], {})
    assert "logged once" in "".join(recording.summary())


@pytest.mark.parametrize("stray", ["1970-01-01", "2000-01-01", "2099-12-31", "2025-05-13"])
def test_a_stray_time_does_not_stretch_the_recording(load, stray):
    recording = load(after_seconds(range(0, 6000, 60)) + f"{stray} 00:00:00Z;1\n")
    assert (len(recording.states), recording.skipped) == (100, {Skip.STRAY_TIME: 1})


def test_files_are_merged_by_time_and_gaps_are_held(load):
    recording = load(after_seconds([360, 420, 480]), after_seconds([0, 60]))
    assert recording.states.tolist() == [0, 1, 1, 1, 1, 1, 0, 1, 0]
    assert recording.gaps_ms == (300_000,)
    assert "1 gap: 5 min" in recording.summary()[-1]


def test_disorder_and_overlap_are_reported(load):
    summary = "".join(load(after_seconds([0, 120, 60, 180]), after_seconds([30, 90])).summary())
    assert "time goes back 1 time" in summary
    assert "overlap in time" in summary


def test_the_last_of_rows_with_one_time_wins(load):
    recording = load(after_seconds([0, 60, 60, 60, 120]))
    assert recording.states.tolist() == [0, 1, 0]
    assert (recording.readings, recording.skipped) == (4, {Skip.REPEATED: 1})


@with_fixtures
@given(jitters=st.lists(st.integers(-1, 1), min_size=4, max_size=30))
def test_jitter_moves_no_reading_out_of_its_slot(load, jitters):
    recording = load(after_seconds(60 * n + jitter for n, jitter in enumerate(jitters)))
    assert recording.slot_ms == 60_000
    assert recording.states.tolist() == [n % 2 for n in range(len(jitters))]


@with_fixtures
@given(later=st.sets(st.integers(1, 400), min_size=1, max_size=30), slot_s=st.integers(1, 9))
def test_each_slot_holds_the_last_reading_at_or_before_it(load, later, slot_s):
    seconds = [0, *sorted(later), 401]
    recording = load(after_seconds(seconds), slot_ms=1000 * slot_s)
    rows = [sum(second <= moment for second in seconds) - 1 for moment in range(0, 402, slot_s)]
    assert recording.states.tolist() == [row % 2 for row in rows]


def test_irregular_rows_get_a_round_slot_shorter_than_most_steps(load):
    assert load(after_seconds([0, 47, 400, 435, 2000, 2300, 9000])).slot_ms == 30_000


@pytest.mark.parametrize(
    ("slot_ms", "message"), [(1, "limit of 10,000,000"), (10**20, "Shorten"), (0, "at least 1ms")]
)
def test_a_slot_that_does_not_fit_is_refused(load, slot_ms, message):
    with pytest.raises(UserError, match=message):
        load(after_seconds([0, 86_400]), slot_ms=slot_ms)
