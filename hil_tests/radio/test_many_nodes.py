"""Several nodes on one radio, and several gateways on one monitor."""

from collections import Counter

import pytest

from aoii_protocol.frames import Appointment, Call, Poll, Reply, Sample
from aoii_protocol.packets import kind_of, node_of
from aoii_protocol.synthetic import DOWNLINK

ONE_LANE = {"slot": "400ms", "radio": {"region": "US915"}}


def chain(r, **own):
    return {"states": 4, "source": {"kind": "synthetic", "r": r, "seed": 2}} | own


@pytest.mark.usefixtures("probing")
def test_a_slot_holds_a_poll_for_each_sleeping_node(aoii_virtual_bench, describe):
    nodes = {f"n{number}": {"sleep": "light", "period": 2} for number in range(8)}
    bench = aoii_virtual_bench(describe(nodes))
    bench.start()
    collisions = bench.rig.air.collisions
    scores = bench.run(40)
    assert {(score.polls, score.replies, score.wrong_replies) for score in scores.values()} == {
        (20, 20, 0)
    }
    assert bench.rig.air.collisions == collisions


def test_one_lane_goes_to_the_fast_and_the_weighty_but_none_starves(aoii_virtual_bench, describe):
    nodes = {
        "fast": chain(0.02),
        "slow": chain(0.001),
        "weighty": chain(0.001, weight=20),
        "slight": chain(0.001, weight=1e-6),
    }
    bench = aoii_virtual_bench(describe(nodes, **ONE_LANE), {"policy": "symmetric", "poll_cost": 0})
    polls = {name: score.polls for name, score in bench.run(2000).items()}
    assert sum(polls.values()) == 2000
    assert min(polls["fast"], polls["weighty"]) > 1.5 * polls["slow"]
    assert 25 < polls["slight"] < 40


def test_a_dead_node_cannot_use_up_the_channel(aoii_virtual_bench, describe, tap, log_of):
    nodes = {"live": chain(0.01), "dead": chain(0.01, weight=1000), "gone": chain(0.01)}
    bench = aoii_virtual_bench(describe(nodes, **ONE_LANE), {"policy": "symmetric", "poll_cost": 0})
    log = log_of(bench)
    bench.run(50)
    bench.rig.devices["dead"].power_off()
    bench.rig.devices["gone"].power_off()
    air = tap(bench)
    bench.run(2000)
    sent = Counter(node_of(each.packet) for each in air if each.direction == DOWNLINK)
    assert sent[1] > 0.9 * 2000
    assert {"dead is not answering.", "gone is not answering."} <= set(log.notices)

    bench.reboot("dead")
    bench.run(30)
    assert log.notices[-1] == "dead is well again."


def test_a_scarce_duty_cycle_is_shared_by_index(aoii_virtual_bench, describe):
    nodes = {"fast": chain(0.01), "slow": chain(0.0002)}
    bench = aoii_virtual_bench(
        describe(nodes, slot="1s"), {"policy": "genie", "poll_cost": 0, "success": 1}
    )
    scores = bench.run(4000)
    assert 800 < scores["fast"].polls + scores["slow"].polls < 1000
    assert scores["fast"].polls > 2 * scores["slow"].polls
    assert all(score.replies == score.polls for score in scores.values())


@pytest.mark.parametrize(
    "scarcity",
    [{"slot": "1s"}, {"radio": {"region": "EU868", "spreading_factor": 12}}, ONE_LANE],
    ids=["short slots", "long packets", "one lane"],
)
@pytest.mark.parametrize(("asking", "answer"), [(Poll, Reply), (Sample, Appointment)])
@pytest.mark.long
def test_sleeping_nodes_share_a_scarce_channel_without_calling(
    aoii_virtual_bench, describe, tap, monkeypatch, scarcity, asking, answer
):
    monkeypatch.setattr("aoii.policies.markov.Markov.needs_probe", asking is Poll)
    nodes = {f"n{n}": chain(0.02 / 2 ** (n % 4), sleep="light") for n in range(18)}
    bench = aoii_virtual_bench(describe(nodes, **scarcity), {"policy": "markov", "poll_cost": 1})
    bench.run(600)
    air = tap(bench)
    bench.run(300)
    kinds = Counter(kind_of(each.packet) for each in air)
    assert kinds[Call] < 0.1 * kinds[asking]
    assert kinds[answer] > 0.95 * kinds[asking]
    assert {node_of(each.packet) for each in air} == set(range(1, 19))


def test_busy_watchers_leave_airtime_for_a_polled_node(aoii_virtual_bench, describe, log_of):
    nodes = {name: chain(0.05, mode="watch") for name in "abc"} | {"polled": chain(0.01)}
    bench = aoii_virtual_bench(describe(nodes, slot="1s"), {"policy": "markov"})
    log = log_of(bench)
    scores = bench.run(3000)
    assert sum(poll.slot > 2000 for poll in log.readings) > 40
    assert max(score.mean_aoii for score in scores.values()) < 6
    assert not [notice for notice in log.notices if "held back" in notice]


@pytest.mark.parametrize("sleep", ["never", "deep"])
def test_a_node_that_comes_back_is_polled_at_once(aoii_virtual_bench, describe, sleep):
    bench = aoii_virtual_bench(describe(sleep=sleep), {"policy": "markov"})
    bench.run(100)
    bench.rig.devices["node"].power_off()
    replies = bench.run(1000)["node"].replies
    bench.reboot("node")
    assert bench.run(2)["node"].replies > replies


def test_two_gateways_on_one_frequency_and_a_wired_node(aoii_virtual_bench, describe):
    nodes = {"a": {"gateway": "hub"}, "b": {"gateway": "barn"}, "c": {"port": "usb"}}
    described = describe(nodes)
    described["gateways"]["barn"] = described["gateways"]["hub"]
    bench = aoii_virtual_bench(described)
    assert [score.replies for score in bench.run(20).values()] == [20, 20, 20]
    bench.rig.cables["barn"].unplug()
    assert [score.replies for score in bench.run(20).values()] == [40, 20, 40]
