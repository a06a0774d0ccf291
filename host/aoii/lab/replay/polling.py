"""A polling policy over a recording."""

from aoii.lab.replay.outcome import Outcome, score
from aoii.lab.replay.world import RecordedWorld
from aoii.lab.simulation.loop import run_polls
from aoii.policies.interface import Policy


def replay_policy(policy: Policy, world: RecordedWorld) -> Outcome:
    """The node samples when it hears a poll, and again in the next slot for the probe."""
    slots = len(world.states)
    delivery_slots = []
    polls = samples = 0
    probed_slot = -1
    for slot, reply in run_polls(policy, world, slots):
        polls += 1
        if not world.poll_lost(slot):
            samples += (slot != probed_slot) + (slot + 1 < slots)
            probed_slot = slot + 1
        if reply is not None:
            delivery_slots.append(slot)
    return score(world.states, delivery_slots, polls, samples)
