"""Published files, read as their publishers saved them."""

import csv
from bisect import bisect_right
from collections import Counter

from aoii.recordings import ReadOptions, load_link_trace, load_recording
from aoii.recordings.account import Skip


def test_occupancy_keeps_each_reading_in_its_minute(shared_file):
    paths = [shared_file(f"data/occupancy_{n}.txt") for n in (3, 1, 2)]
    recording = load_recording(paths, ReadOptions(column="Occupancy"))
    assert (recording.readings, recording.slot_ms, recording.gaps) == (20_560, 60_000, 2)
    first_file = [int(line[-1]) for line in paths[1].read_text().splitlines()[1:]]
    assert recording.states[: len(first_file)].tolist() == first_file


def test_office_temperature_is_binned(shared_file):
    path = shared_file("data/office_temperature.csv")
    edges = (68, 72, 75)
    rows = csv.DictReader(path.read_text().splitlines())
    expected = Counter(bisect_right(edges, float(row["value"])) for row in rows)
    recording = load_recording([path], ReadOptions(edges=edges))
    assert dict(enumerate(recording.readings_per_state)) == expected
    assert recording.slot_ms == 3_600_000


def test_every_fridge_row_is_accounted_for(shared_file):
    paths = [shared_file(f"data/fridge_{n}.csv") for n in (1, 2, 3)]
    recording = load_recording(paths, ReadOptions(column="2", edges=(50,)), slot_ms=30_000)
    assert recording.readings + recording.skipped[Skip.REPEATED] == 177_798
    assert len(recording.states) == 3 * 2880


def test_indoor_link(shared_file):
    delivered = load_link_trace(shared_file("data/lora_indoor_link.csv"))
    assert (len(delivered), round(delivered.mean(), 2)) == (13_786, 0.60)
