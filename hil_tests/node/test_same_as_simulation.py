"""The firmware, the link and the monitor together do exactly what the model says."""

import pytest

import aoii
from aoii.lab.simulation.loop import run_polls
from aoii.lab.simulation.worlds import SeededWorld


class StartedLive:
    """A simulation starts with the right picture. A live run polls until it has one."""

    def __init__(self, policy):
        self.policy = policy
        self.answered = False

    def next_poll(self, slot):
        return self.policy.next_poll(slot) if self.answered else slot

    def observe(self, slot, reply):
        self.answered |= reply is not None
        self.policy.observe(slot, reply)


@pytest.mark.parametrize(
    ("policy", "slots", "wiring"),
    [
        ("symmetric", 10_000, {}),
        ("markov", 5000, {}),
        ("paper", 3000, {}),
        ("symmetric", 1000, {"port": "usb"}),
    ],
)
@pytest.mark.long
def test_every_decision_and_reply_is_that_of_the_simulation(
    aoii_virtual_bench, describe, log_of, policy, slots, wiring
):
    seed, r = 1, 0.02
    options = {"poll_cost": 8, "success": 0.5, "horizon": slots}
    source = {"kind": "synthetic", "r": r, "seed": seed}
    bench = aoii_virtual_bench(
        describe(states=5, source=source, policy=policy, **options, **wiring),
        seed=seed,
        success=0.5,
    )
    log = log_of(bench)
    bench.run(slots)

    clock = {"slots_per_day": 1440} if policy == "markov" else {}
    learner = StartedLive(aoii.make_policy(policy, states=5, **options, **clock))
    simulated = list(run_polls(learner, SeededWorld(5, r, 0.5, seed, node=1), slots))
    assert [(poll.slot, poll.reply) for poll in log.polls] == simulated
    late_polls = sum(slot >= slots // 2 for slot, _ in simulated)
    assert 0.1 < late_polls / (slots // 2) < 0.4, "the learner should have left its exploration"
