"""A node that senses in every slot and reports each change."""

from math import inf

from aoii.lab.replay.outcome import Outcome, score
from aoii.lab.replay.world import RecordedWorld


def replay_on_change(world: RecordedWorld, heartbeat_slots: float = inf) -> Outcome:
    """The node reports its present state in every slot until one report is acknowledged.

    It cannot tell a lost report from a lost acknowledgement. So it goes on even if the source
    returns to the state last acknowledged, since the monitor may hold the other. It also reports
    when it has been silent for `heartbeat_slots`.
    """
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
        if not world.uplink_lost[slot]:
            delivery_slots.append(slot)
            if not world.downlink_lost[slot]:
                acknowledged, heartbeat_slot = state, slot + heartbeat_slots
    return score(world.states, delivery_slots, reports, samples=len(states))
