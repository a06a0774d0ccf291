import json
import random

import pytest

from aoii_protocol.watch import (
    FIELD_BITS,
    MAX_CODE,
    MAX_TRIES,
    Labels,
    Watcher,
    least_count,
    squeeze,
)

FIELDS = ("serial", "blips", "longest", "other", "ended", "length", "moves", "tries")


def fields(summary):
    bits = iter(f"{summary:032b}")
    return {
        name: int("".join(next(bits) for _ in range(width)), 2)
        for name, width in zip(FIELDS, FIELD_BITS, strict=True)
    }


def reports(states, patience_slots, heartbeat_slots=1000, unanswered=()):
    """The summary of each report, by slot. `states` has a digit a slot, or a dot to skip one."""
    watcher = Watcher(heartbeat_slots)
    sent = {}
    for slot, state in enumerate(states):
        if state != "." and watcher.sense(slot, int(state)):
            sent[slot] = fields(watcher.summary())
            if slot not in unanswered:
                watcher.acknowledged(slot, patience_slots)
    return sent


@pytest.mark.parametrize(
    ("states", "patience_slots", "report_slots"),
    [
        ("0000", 5, [0]),
        ("0010020", 1, [0, 2, 3, 5, 6]),
        ("0110110111100", 3, [0, 9]),
        ("01230", 3, [0, 3]),
        ("01....1", 3, [0, 6]),
        ("01....0", 3, [0]),
    ],
    ids=["first", "on change", "blips", "moves", "due in a skipped slot", "over in a skipped slot"],
)
def test_reports_once_the_monitor_has_been_wrong_for_k_slots(states, patience_slots, report_slots):
    assert list(reports(states, patience_slots)) == report_slots


def test_the_heartbeat_counts_from_the_last_acknowledgement():
    assert list(reports("0" * 7 + "1" * 13, 1, heartbeat_slots=5, unanswered={7})) == [
        0, 5, 7, 8, 13, 18,
    ]  # fmt: skip


def test_goes_on_after_a_lost_acknowledgement_though_the_state_has_returned():
    assert list(reports("0110000", 2, unanswered={2})) == [0, 2, 3]


def test_backs_off_from_a_silent_host_as_far_as_the_heartbeat():
    sent = reports("0" * 2000, 1, heartbeat_slots=50, unanswered=range(2000))
    slots = list(sent)
    assert slots[:11] == [0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12]
    assert slots[-1] - slots[-2] == 50
    assert sent[slots[-1]]["tries"] == MAX_TRIES


def test_backs_off_no_further_than_it_is_allowed():
    watcher = Watcher(240, longest_wait_slots=3)
    assert [slot for slot in range(100) if watcher.sense(slot, 0)][-3:] == [93, 96, 99]


def test_tells_a_node_that_sleeps_when_it_must_next_wake():
    watcher = Watcher(100)
    watcher.sense(0, 0)
    watcher.acknowledged(0, 5)
    due_slots = []
    for slot, state in [(3, 0), (10, 1), (10, 0), (98, 1)]:
        watcher.note(slot, state)
        due_slots.append(watcher.due_slot)
    assert due_slots == [100, 14, 100, 100]
    watcher.count_try(100)
    assert fields(watcher.summary())["longest"] == 1, "a blip within a slot counts as one slot"


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ([10, 12, 13, 15, 16, 19, 22], [0, 0, 1, 1, 2, 0, 1]),
        ([10, 20, 11, 19, 30], [0, 1, 0, 1, 2]),
        ([10, None, None, 10], [0, 1, 1, 0]),
    ],
    ids=["a ramp", "there and back", "a fault"],
)
def test_labels_change_when_a_number_leaves_its_tolerance(rows, labels):
    labeller, seen = Labels([2, None]), []
    for ignored, value in enumerate(rows):
        label = labeller.of([value, 100 * ignored])
        if [label] != seen[-1:]:
            labeller.hold(label, [value, 100 * ignored])
        seen.append(label)
    assert seen == labels


def test_a_heartbeat_moves_the_values_that_the_held_label_stands_for():
    labeller = Labels([2])
    for label, value in [(0, 0), (1, 10), (1, 12)]:
        labeller.hold(label, [value])
    assert [labeller.of([value]) for value in (14, 9, 1)] == [1, 2, 0]


def test_the_summary_has_the_blips_and_follows_a_reported_stretch_to_its_end():
    sent = reports("0" + "10" + "1110" + "110" + "121111" + "0000", 4)
    assert sent == {
        0: dict.fromkeys(FIELDS, 0) | {"tries": 1},
        13: dict.fromkeys(FIELDS, 0)
        | {"serial": 1, "blips": 3, "longest": 3, "other": 2, "tries": 1},
        19: dict.fromkeys(FIELDS, 0)
        | {"serial": 2, "ended": 1, "length": 6, "moves": 2, "tries": 1},
    }


def test_a_stretch_that_has_not_ended_gives_its_length_so_far():
    last = reports("0" + "1" * 7, 2, heartbeat_slots=5)[7]
    assert (last["ended"], last["length"]) == (0, 7)


def test_only_the_tries_change_until_an_acknowledgement():
    sent = reports("0101120", 2, unanswered={4, 5})
    assert sent[4]["blips"] == 1
    assert [sent[5], sent[6]] == [sent[4] | {"tries": 2}, sent[4] | {"tries": 3}]


def test_only_a_new_watcher_has_serial_0():
    assert [sent["serial"] for sent in reports("01010101", 1).values()] == [0, 1, 2, 3, 1, 2, 3, 1]


def test_a_second_acknowledgement_changes_nothing():
    watcher = Watcher(100)
    watcher.sense(0, 0)
    watcher.acknowledged(0, 1)
    watcher.acknowledged(0, 9)
    assert watcher.sense(1, 1)
    assert fields(watcher.summary())["serial"] == 1


def test_a_count_is_rounded_down_by_less_than_a_fifth():
    assert [squeeze(count) for count in range(9)] == list(range(9))
    for count in range(1, 512):
        assert 0.8 * count < least_count(squeeze(count)) <= count < least_count(squeeze(count) + 1)
    assert squeeze(10**9) == MAX_CODE


WALK = """
from aoii_protocol.watch import Watcher

def walk(steps, between):
    watcher = Watcher(700)
    for slot, state, patience_slots in steps:
        if watcher.sense(slot, state):
            yield slot, watcher.summary()
            if patience_slots:
                watcher.acknowledged(slot, patience_slots)
        watcher = between(watcher)
"""


def rough_steps():
    """Jitter, skipped slots and lost frames, at slot numbers that outgrow a small integer."""
    chance = random.Random(0)
    slot, state, steps = 2**30 - 5000, 0, []
    for _ in range(2000):
        slot += chance.choice([1] * 30 + [7, 600])
        state = chance.choice([state] * 4 + [0, 1, 64])
        steps.append((slot, state, chance.choice([0, 0, 1, 3, 9, 65535])))
    return steps


def walked(between=lambda watcher: watcher):
    exec(WALK, names := {})
    return list(names["walk"](rough_steps(), between))


def test_kept_holds_all_that_must_outlast_a_deep_sleep():
    def slept(watcher):
        woken = Watcher(700)
        for name in Watcher.KEPT:
            setattr(woken, name, json.loads(json.dumps(getattr(watcher, name))))
        return woken

    assert walked(slept) == walked()


def test_both_interpreters_send_the_same_reports(micropython):
    sent = walked()
    assert len(sent) > 100
    assert 2**31 < max(summary for _, summary in sent) < 2**32
    steps = json.dumps(rough_steps())
    program = f"{WALK}\nimport json\nprint(list(walk(json.loads({steps!r}), lambda same: same)))"
    assert micropython(program).strip() == str(sent)
