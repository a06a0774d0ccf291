"""A node obeys only fresh and genuine packets, and never uses a nonce twice."""

from collections.abc import Callable
from dataclasses import replace

import pytest

from aoii.lab.bench import Bench
from aoii.lab.suite.steps import NODE, MakeBench, await_readings, one_node, sent
from aoii.service.packets import Packet


@pytest.fixture
def listener(read_in_each_slot: Callable[..., Bench]) -> tuple[Bench, str]:
    """A bench, and the name of a node on it that is sure to hear what is sent out of turn."""
    bench = read_in_each_slot()
    names = [node.name for node in bench.testbed.nodes if node.sleep == "never"]
    if not names:
        pytest.skip("needs a node that never sleeps")
    await_readings(bench, 3)
    return bench, names[0]


def answers_to(bench: Bench, packet: Packet) -> list[Packet]:
    """Sends a poll again, and gives the replies that this draws."""
    before = sent(bench, "Reply")
    bench.replay(packet)
    bench.run(2)
    new = [each for each in sent(bench, "Reply") if each not in before]
    return [each for each in new if (each.node, each.stamp) == (packet.node, packet.stamp)]


def test_a_replayed_poll_is_not_answered(listener: tuple[Bench, str]) -> None:
    bench, name = listener
    for which in (-1, 0):
        answered = {each.stamp for each in sent(bench, "Reply") if each.node == name}
        polls = [each for each in sent(bench, "Poll") if each.node == name]
        assert not answers_to(bench, [each for each in polls if each.stamp in answered][which])
    await_readings(bench)


def test_a_poll_with_a_wrong_tag_is_not_answered(listener: tuple[Bench, str]) -> None:
    bench, name = listener
    # The node must not have had this poll, or it would refuse it as a replay.
    bench.drop_next("Poll", node=name)
    for _ in range(20):
        bench.run(1)
        if dropped := [each for each in sent(bench, "Poll") if each.fate == "dropped"]:
            break
    (poll,) = dropped
    assert not answers_to(bench, replace(poll, data=poll.data[:-1] + bytes([poll.data[-1] ^ 1])))


def test_no_nonce_is_used_again_after_a_power_cut(aoii_virtual_bench: MakeBench) -> None:
    bench = aoii_virtual_bench(one_node(sleep="deep", period=2))
    for _ in range(3):
        await_readings(bench, 2)
        bench.reboot(NODE)
    stamps = [each.stamp for each in sent(bench, "Call", "Welcome", "Accept")]
    assert len(stamps) >= 3
    assert len(set(stamps)) == len(stamps)
