"""Readings get through, and are true, whatever the link does. These run on real boards too."""

from collections.abc import Callable

import pytest

from aoii.lab.bench import Bench
from aoii.lab.suite.steps import (
    assert_no_wrong_reading,
    await_readings,
    nodes_with_appointments,
    sent,
)


def test_each_node_answers_and_has_no_trouble(bench: Bench) -> None:
    before = bench.scores
    await_readings(bench, 10)
    for name, score in bench.scores.items():
        assert bench.monitor.sessions[name].trouble is None
        # Real air loses some packets, but a link that loses half of them needs looking at.
        assert score.polls - before[name].polls <= 2 * (score.replies - before[name].replies)


def test_each_reading_is_the_truth_of_its_slot(bench: Bench) -> None:
    if not any(score.knows_truth for score in bench.scores.values()):
        pytest.skip("needs a node with a synthetic or trace sensor, whose truth is known")
    await_readings(bench, 15)
    assert_no_wrong_reading(bench)


def test_a_bad_link_makes_no_reading_wrong(bench: Bench) -> None:
    channel = bench.channel
    channel.success, channel.corrupt, channel.double, channel.late = 0.7, 0.15, 0.15, 0.1
    bench.run(25)
    channel.success, channel.corrupt, channel.double, channel.late = 1, 0, 0, 0
    await_readings(bench)
    assert_no_wrong_reading(bench)


def test_readings_go_on_after_an_outage(bench: Bench) -> None:
    start = bench.monitor.next_slot
    bench.outage(start, start + 8)
    bench.run(8)
    await_readings(bench, within_slots=40)
    assert_no_wrong_reading(bench)


def test_a_lost_sample_is_sent_again_in_the_same_wake(
    read_in_each_slot: Callable[..., Bench],
) -> None:
    bench = read_in_each_slot(sleep="light")
    sleepers = nodes_with_appointments(bench)
    # Three are lost in turn, so that real air may lose a second try as well.
    for _ in range(3):
        bench.drop_next("Sample", node=sleepers[0])
        await_readings(bench, 2)
    samples = [each for each in sent(bench, "Sample") if each.node == sleepers[0]]
    lost = {each.stamp[:-2] for each in samples if each.fate == "dropped"}
    assert lost & {each.stamp[:-2] for each in samples if each.fate == "delivered"}
