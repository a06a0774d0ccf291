"""A node obeys only fresh and genuine packets, and never uses a nonce twice."""

from dataclasses import replace
from functools import partial

import pytest

from aoii.lab.suite.steps import MODES, SLEEPS, Start, Trial, any_boards, at_least, cases, since
from aoii.lab.virtual.air import Transmission
from aoii.service.packets import Packet


@pytest.fixture
def listener(polled: Start) -> tuple[Trial, str]:
    """A trial, and the name of a node in it that is sure to hear what is sent out of turn."""
    trial = polled()
    names = [node.name for node in trial.testbed.nodes if node.sleep == "never"]
    if not names:
        pytest.skip("needs a node that never sleeps")
    trial.await_readings(3)
    return trial, names[0]


def _expect_no_answer(trial: Trial, packet: Packet, what: str) -> None:
    before = len(trial.sent("Reply", node=packet.node))
    trial.replay(packet)
    trial.run(2)
    new = trial.sent("Reply", node=packet.node)[before:]
    answers = sum(each.stamp == packet.stamp for each in new)
    trial.expect(f"the answers to {what}", answers, 0, str(packet.node))


@any_boards
def test_a_replayed_poll_is_not_answered(listener: tuple[Trial, str]) -> None:
    trial, name = listener
    for which in (-1, 0):
        answered = {each.stamp for each in trial.sent("Reply", node=name)}
        polls = [each for each in trial.sent("Poll", node=name) if each.stamp in answered]
        _expect_no_answer(trial, polls[which], "a replayed poll")
    trial.await_readings()


@any_boards
def test_a_poll_with_a_wrong_tag_is_not_answered(listener: tuple[Trial, str]) -> None:
    trial, name = listener
    for place in range(-4, 0):
        # The node must not have had this poll, or it would refuse it as a replay.
        trial.drop_next("Poll", node=name)
        trial.run(1)
        poll = trial.sent("Poll", node=name)[-1]
        if poll.fate != "dropped":  # another node had this slot
            continue
        forged = bytearray(poll.data)
        forged[place] ^= 1
        _expect_no_answer(trial, replace(poll, data=bytes(forged)), "a forged poll")


@since("0.3")
@cases(MODES, SLEEPS, only="poll-never poll-light probing-light")
def test_a_recording_of_the_air_changes_nothing(start: Start) -> None:
    def readings(is_played: bool) -> list[tuple[int, int | None]]:
        trial, tape = start(), list[Transmission]()
        world = trial.world
        world.air.taps.append(tape.append)
        trial.run(6)
        trial.restart_host()
        trial.run(12)
        for number, old in enumerate(tape.copy() * is_played):
            play = partial(world.air.inject, old.packet, old.tuning, old.direction)
            world.agenda.after(5000 + 60_000 * (number % 5) + 900 * (number // 5), play)
        trial.run(12)
        trials.append(trial)
        return [(each.slot, each.state) for each in trial.heard]

    trials: list[Trial] = []
    undisturbed, disturbed = readings(False), readings(True)
    trials[1].expect("the slots and states that are heard", disturbed, undisturbed)


@any_boards
def test_no_nonce_is_used_again_after_a_power_cut(polled: Start) -> None:
    trial = polled(sleep="deep")
    for name in trial.restartable(*trial.scorers):
        for _ in range(2):
            trial.reboot(name)
            trial.await_readings(2)
        joins = trial.sent("Welcome", "Accept", node=name)
        trial.expect("the joins", len(joins), at_least(3), name)
    trial.expect_soundness()
