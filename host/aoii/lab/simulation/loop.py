"""One policy polling one node. The work grows with the polls, not the slots."""

from collections.abc import Iterator
from typing import Protocol

from aoii.policies.interface import Policy, Probe, Reply, as_learner


class World(Protocol):
    """A source and a link. Neither is ever asked about an earlier slot than it last was."""

    def state_at(self, slot: int) -> int: ...

    def poll_lost(self, slot: int) -> bool: ...

    def reply_lost(self, slot: int) -> bool: ...


def run_polls(
    policy: Policy, world: World, slots: int, first_slot: int = 0
) -> Iterator[tuple[int, Reply | None]]:
    """Yields the slot and the reply of each poll sent from `first_slot` to `slots` − 1.

    The node takes a probe after each answer, and sends it with the next. It cannot tell that a
    reply was lost, so the probe in that reply is gone. A lost poll loses nothing.
    """
    # This loop is most of the time that simulation takes. Hence the methods looked up once, and
    # the named tuples built without their constructors, which are written in Python.
    learner = as_learner(policy)
    next_poll, observe = learner.next_poll, learner.observe
    state_at, poll_lost, reply_lost = world.state_at, world.poll_lost, world.reply_lost
    build = tuple.__new__

    probed = None
    earliest = first_slot
    while (slot := next_poll(earliest)) is not None:
        if slot >= slots:
            return
        earliest = slot + 1
        reply = None
        if not poll_lost(slot):
            state = state_at(slot)
            if not reply_lost(slot):
                reply = build(Reply, (state, build(Probe, probed) if probed else None))
            if earliest < slots:
                probed = (slot, state, state_at(earliest))
        observe(slot, reply)
        yield slot, reply
