"""The layouts in which loggers, databases, network servers and the monitor write readings."""

import json
import math
import random
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from zoneinfo import ZoneInfo

import click
import pytest

from aoii.cli.recording_options import recording_options
from aoii.errors import UserError
from aoii.recordings import ReadOptions, load_numbers, load_recording
from aoii.recordings.account import Skip

START = datetime(2024, 5, 14, 9, 58, 7)
VALUES = [19.5, 21.5, 21.25, 19.75, 22.5]
READINGS = [(START + timedelta(minutes=n), value) for n, value in enumerate(VALUES)]


def lines(pattern):
    return "".join(
        pattern.format(t=time, v=value, comma=str(value).replace(".", ","), n=n) + "\n"
        for n, (time, value) in enumerate(READINGS)
    )


def json_lines(record):
    return "".join(json.dumps(record(time, value)) + "\n" for time, value in READINGS)


def things_stack(time, value):
    uplink = {"decoded_payload": {"temperature": value}, "rx_metadata": [{"rssi": -90}]}
    return {"end_device_ids": {"device_id": "a"}, "received_at": f"{time}Z", "uplink": uplink}


def helium(time, value):
    unix_ms = 1000 * int(time.replace(tzinfo=UTC).timestamp())
    return {"devaddr": 1_200_000_000, "reported_at": unix_ms, "note": "a\nb", "t": [0, value]}


ANNOTATIONS = (
    "#group,false,true,false,false,true\n"
    "#datatype,string,dateTime:RFC3339,dateTime:RFC3339,double,string\n"
    "#default,_result,,,,\n,result,_start,_time,_value,_field\n"
)
INFLUX = lines(",,2024-05-01T00:00:00Z,{t:%FT%TZ},{v},temp")
LAYOUTS = {
    "things stack": (json_lines(things_stack), {"column": "uplink.decoded_payload.temperature"}),
    "last part of a name": (json_lines(things_stack), {"column": "temperature"}),
    "helium": (json_lines(helium), {"column": "t.1"}),
    "a cut first line": ('e": 1}\n' + json_lines(things_stack), {"column": "temperature"}),
    "a list": (json.dumps([{"at": str(t), "v": v} for t, v in READINGS], indent=1), {}),
    "influx": (ANNOTATIONS + INFLUX, {}),
    "influx tables": (ANNOTATIONS + INFLUX.replace("\n", "\n\n" + ANNOTATIONS, 4), {}),
    "a header in a remark": ("# time,temp\n" + lines("{t},{v}"), {"column": "temp"}),
    "no padding": (lines("{t:%-H:%-M:%-S},{t:%Y.%-m.%-d},{v}"), {}),
    "six names": ("Year;Month;Day;Hour;Min;Sec;v\n" + lines("{t:%Y;%-m;%d;%-H;%-M;%-S};{v}"), {}),
    "six reordered": ("dd,mm,yy,hh,mm,ss,v\n" + lines("{t:%d,%m,%y,%H,%M,%S},{v}"), {}),
    "six with points": (lines("{t:%Y.0,%-m.0,%d.0,%-H.0,%-M.0,%-S.0},{v}"), {}),
    "six unnamed": (lines("{t:%Y %-m %d %-H %-M %-S} {v}"), {}),
    "six day first": (lines("{v},{t:%d,%m,%Y,%H,%M,%S},1"), {"column": "1"}),
    "six given": (
        "a,b,c,d,e,f,v\n" + lines("{t:%Y,%m,%d,%H,%M,%S},{v}"),
        {"time_column": "a,b,c,d,e,f"},
    ),
    "a date and three": ("date,hour,minute,second,v\n" + lines("{t:%F,%-H,%-M,%-S},{v}"), {}),
    "three and a clock": ("year,month,day,time,v\n" + lines("{t:%Y,%m,%d,%T},{v}"), {}),
    "a short header": ("Time\tProbes\n" + lines("{t}\t1.5\t{v}\t"), {"column": "3"}),
    "one name for two": ("Time,v,w\n" + lines("{t:%F,%T},{v},0.5"), {"column": "v"}),
    "spaces and commas": (lines("{t:%F %T} {comma} 2,00 1 1"), {"column": "3"}),
    "rows in quotes": ("t,v,note\n" + lines('"{t},{v},""a, b"""'), {"column": "v"}),
    "a delimiter": (lines("{t}~{comma}"), {"delimiter": "~"}),
    "an entity": ("t,place,v\n" + lines("{t},a,{v}\n{t},b,{n}"), {"entity": "A"}),
    "a unit": ("t,Temp (°C),Temp offset\n" + lines("{t},{v},{n}"), {"column": "temp"}),
    "a word": ("t,Air_Temp_C,Tempo\n" + lines("{t},{v},{n}"), {"column": "temp"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_readings(load, layout):
    text, options = LAYOUTS[layout]
    recording = load(text, **options)
    assert recording.numbers.values[:, 0].tolist() == VALUES
    assert (recording.start.replace(tzinfo=None), recording.slot_ms) == (START, 60_000)


def test_a_count_with_spaces_and_decimal_commas(load):
    recording = load(lines("{n} {comma} 2,5"), column="2", time_unit="s")
    assert recording.numbers.values[:, 0].tolist() == VALUES


def test_an_hour_with_no_minutes(load):
    recording = load("year,month,day,hour,v\n2024,5,14,23,0\n2024,5,15,0,1\n")
    assert (recording.start, recording.slot_ms) == (datetime(2024, 5, 14, 23), 3_600_000)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,Temp (in),Temp (out)\n" + lines("{t},{v},1"), {"column": "Temp"}, "2 or 3"),
        ("time,probes\n" + lines("{t},{v},{v}"), {}, "Choose from 'probes', '3'"),
        ("time,a,b,c\n" + lines("{t},{comma},{comma},"), {"column": "a"}, "decimal commas"),
        ("time,value,level\n" + lines("{t},{v},9"), {"column": "9"}, "no column or entity '9'"),
        (lines("{t},{v}"), {"delimiter": "ab"}, "--delimiter takes"),
        (json.dumps({str(n): 1 for n in range(501)}), {}, "limit of 500 keys"),
        ('{"a": null}\n', {}, "no rows of readings"),
        ('{"a":' * 5000, {}, "looks like JSON"),
    ],
    ids=range(8),
)
def test_doubtful_layouts_are_refused(load, text, options, message):
    with pytest.raises(UserError, match=message):
        load(text, **options)


def test_a_damaged_json_line_is_skipped_and_named(load):
    recording = load(json_lines(helium) + '\n{"devaddr": 12', column="t.1")
    assert recording.skipped == {Skip.NO_TIME: 1}
    assert recording.summary()[-1].endswith("line 7)")


def test_json_lines_may_end_in_commas(load):
    recording = load(json_lines(helium).replace("}\n", "},\n") + ",", column="t.1")
    assert recording.skipped == {}
    assert recording.readings == load(json_lines(helium), column="t.1").readings


def test_an_accent_in_either_form_names_one_sensor(load):
    rows = ["1700000000,caf\u00e9,1", "1700000060,cafe\u0301,2", "1700000120,caf\u00e9,3"]
    for entity in ({}, {"entity": "cafe\u0301"}):
        assert load("\n".join(["time,device,value", *rows]), **entity).readings == 3


def monitor_lines(time, value):
    values = {"air.temperature": value, "soil.temperature": 5, "door": "shut", "back.door": "open"}
    state = "unknown" if value > 20 else "na"
    reading = {"time": f"{time}+00:00", "node": "shed", "slot": 1, "state": state, "values": values}
    return {"event": "reading", **reading}


NOTICE = '{"event": "notice", "time": "2024-05-14T09:00:00+00:00", "text": "Started."}\n'
EXPORT = "time_utc,node,state,slot,rssi_dbm,snr_db,battery_v,air.temperature\n" + "".join(
    f"{time},shed,{'unknown' if value > 20 else 'na'},1,-90,5,3.7,{value}\n"
    for time, value in READINGS
)


@pytest.mark.parametrize("text", [NOTICE + json_lines(monitor_lines), EXPORT], ids=["json", "csv"])
def test_the_monitors_own_files(load, write, text):
    recording = load(text, timezone=ZoneInfo("Asia/Tokyo"))
    assert recording.state_names == ("na", "unknown")
    assert recording.states.tolist() == [0, 1, 1, 0, 1]
    assert recording.start == START.replace(tzinfo=UTC)
    for column in ("air.temperature", "values.air.temperature"):
        numbers = load_numbers([write(text)], ReadOptions(column=column))
        assert (numbers.names, numbers.values[:, 0].tolist()) == (("air.temperature",), VALUES)


def labelled(rows):
    """A file from rows of (seconds, label, value), whose column of labels has no known name."""
    return "time,ville,value\n" + "".join(
        f"{START + timedelta(seconds=round(second))},{label},{value:.2f}\n"
        for second, label, value in rows
    )


def wave(second):
    return 20 + 3 * math.sin(second / 2000)


def two_sensors(seconds_a, seconds_b, apart, names=("Nice", "Metz")):
    first = [(second, names[0], wave(second)) for second in seconds_a]
    return first + [(second, names[1], wave(second) + apart) for second in seconds_b]


def at_random(seed, count=300):
    return sorted(random.Random(seed).sample(range(18_000), count))


MINUTES = range(0, 18_000, 60)
SENSORS = {
    "in blocks": two_sensors(MINUTES, MINUTES, 0.1),
    "in turns": sorted(two_sensors(MINUTES, MINUTES, 0.1)),
    "numbered": sorted(two_sensors(MINUTES, MINUTES, 0.1, ("1", "2"))),
    "staggered": sorted(two_sensors(MINUTES, range(7, 18_000, 60), 0.1)),
    "evenly staggered": sorted(two_sensors(MINUTES, range(30, 18_000, 60), 2)),
    "at two paces": sorted(two_sensors(MINUTES, range(13, 18_000, 600), 9)),
    "at random": sorted(two_sensors(at_random(1), at_random(2), 2)),
}


@pytest.mark.parametrize("case", SENSORS)
def test_several_sensors_are_found_by_content(load, case):
    rows = SENSORS[case]
    with pytest.raises(UserError, match=r"column 'ville' tells apart: '(1', '2|Metz', 'Nice)'"):
        load(labelled(rows))
    name = rows[-1][1]
    for entity in (f"ville={name}", name)[: 1 + name.isalpha()]:
        assert load(labelled(rows), entity=entity).readings == [r[1] for r in rows].count(name)
    assert load(labelled(rows), entity="ville=*").readings > 300


def test_files_of_two_sensors_are_not_merged(load):
    rows = SENSORS["in blocks"]
    with pytest.raises(UserError, match="several sensors"):
        load(labelled(rows[:300]), labelled(rows[300:]))


def one_sensor(seconds, value, label):
    rng = random.Random(0)
    values = [value(n, second, rng) for n, second in enumerate(seconds)]
    return [(seconds[n], label(n, each, rng), each) for n, each in enumerate(values)]


TIMES = {"steady": MINUTES, "random": at_random(3), "coarse": [n // 6 * 60 for n in range(300)]}
SOURCES = {
    "smooth": lambda n, second, rng: wave(second) + n / 100,
    "noise": lambda n, second, rng: rng.gauss(20, 2),
    "cycles": lambda n, second, rng: 100 * (n // 9 % 2) + rng.random(),
}
REMARKS = {
    "derived": lambda n, value, rng: "high" if value > 20 else "low",
    "bins": lambda n, value, rng: int(value // 2),
    "random": lambda n, value, rng: rng.choice(["ok", "ok", "check", "battery"]),
    "rare": lambda n, value, rng: "ok" if n % 40 else "calibrated",
    "cycling": lambda n, value, rng: n % 3,
}


@pytest.mark.parametrize("remark", REMARKS)
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("times", TIMES)
def test_remarks_and_derived_states_are_not_sensors(load, times, source, remark):
    rows = one_sensor(TIMES[times], SOURCES[source], REMARKS[remark])
    recording = load(labelled(rows))
    assert recording.readings + recording.skipped.get(Skip.REPEATED, 0) == 300


def test_a_machine_that_logs_each_start_and_stop_is_one_sensor(load):
    rng = random.Random(0)
    seconds = accumulate(rng.uniform(0.75, 1.25) * (1800, 600)[n % 2] for n in range(200))
    rows = [(s, ("on", "off")[n % 2], (90, 0)[n % 2] + rng.random()) for n, s in enumerate(seconds)]
    assert load(labelled(rows)).readings == 200


def test_an_uplink_heard_by_two_gateways_is_one_reading(load):
    assert load(labelled(sorted(two_sensors(MINUTES, MINUTES, 0)))).readings == 300


def test_every_entity_must_hold(load, write):
    text = "time,field,room,value\n" + "".join(
        lines(f"{{t}},{field},{room},{prefix}{{v}}")
        for field, room, prefix in [
            ("t", "a", "1"),
            ("t", "b", ""),
            ("h", "a", "2"),
            ("h", "b", "3"),
        ]
    )
    assert load(text, entity=("field=t", "b")).numbers.values[:, 0].tolist() == VALUES
    numbers = load_numbers([write(text)], ReadOptions(column=("t", "h"), entity="room=b"))
    assert (numbers.names, numbers.values[0].tolist()) == (("t", "h"), [19.5, 319.5])
    with pytest.raises(UserError, match="column 'field' tells apart"):
        load(text)
    with pytest.raises(UserError, match="column 'room' tells apart"):
        load(text, entity="field=t")
    with pytest.raises(UserError, match="No row has all of 'a', 'b'"):
        load(text, entity=("room=a", "room=b"))


def test_files_in_the_layouts_of_real_loggers(shared_file):
    parse = click.command()(recording_options(lambda read_options: read_options))
    for name, right in json.loads(shared_file("inputs/expected.json").read_text()).items():
        options = parse.main(right["options"], standalone_mode=False)
        recording = load_recording([shared_file(f"inputs/{name}")], options, slot_ms=1000)
        values = recording.numbers.values[:, 0]
        first, last = (datetime.fromisoformat(right[key]) for key in ("first_time", "last_time"))
        assert recording.start.isoformat() == right["first_time"], name
        assert (recording.readings, len(values) - 1) == (right["rows"], (last - first).seconds), (
            name
        )
        assert (values[0], values[-1]) == (right["first_value"], right["last_value"]), name
