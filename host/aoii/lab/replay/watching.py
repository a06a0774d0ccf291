"""A node that may watch, over a recording."""

from aoii.lab.replay.outcome import Outcome, score
from aoii.lab.replay.world import RecordedWorld
from aoii.lab.simulation.watch_loop import SampleLog, run_transmissions
from aoii.policies.interface import Policy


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
