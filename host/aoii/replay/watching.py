"""A node that may watch, over a recording."""

from aoii.policies.interface import Policy
from aoii.replay.outcome import Outcome, score
from aoii.replay.world import RecordedWorld
from aoii.simulation.watch_loop import SampleLog, run_transmissions


def replay_learner(learner: Policy, world: RecordedWorld, heartbeat_slots: int) -> Outcome:
    """For what `make_learner` gives in any mode, with the same `heartbeat_slots`.

    Polls, reports, heartbeats and orders to start watching all count as transmissions.
    """
    slots = len(world.states)
    log = SampleLog(world, slots)
    delivery_slots = []
    transmissions = 0
    for transmission in run_transmissions(learner, log, slots, heartbeat_slots):
        transmissions += 1
        if transmission.state is not None:
            delivery_slots.append(transmission.slot)
    return score(world.states, delivery_slots, transmissions, log.sampled.count(1))


def replay_on_change_with_heartbeat(world: RecordedWorld, heartbeat_slots: int) -> Outcome:
    """As `replay_on_change`, but the node also reports when it has been silent for so long."""
    states = world.states.tobytes()
    acknowledged: int | None = states[0]
    heartbeat_slot = heartbeat_slots
    delivery_slots = []
    reports = 0
    for slot, state in enumerate(states):
        if state == acknowledged and slot < heartbeat_slot:
            continue
        reports += 1
        acknowledged = None
        if not world.reply_lost(slot):
            delivery_slots.append(slot)
            if not world.poll_lost(slot):
                acknowledged, heartbeat_slot = state, slot + heartbeat_slots
    return score(world.states, delivery_slots, reports, samples=len(states))
