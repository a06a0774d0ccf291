"""One learner and one node that may watch. The work grows with the slots spent watching."""

from collections.abc import Callable, Generator, Iterator
from typing import Literal, NamedTuple

from aoii.lab.simulation.loop import World, run_polls
from aoii.policies.interface import STOP_WATCHING, Learner, Policy, as_learner
from aoii_protocol.watch import Watcher


class Transmission(NamedTuple):
    """A frame with its answer, which costs one `poll_cost`. An order starts a node watching."""

    slot: int
    kind: Literal["poll", "order", "report"]
    state: int | None
    """What reached the monitor, if anything did."""
    answered: bool
    """Whether the sender's purpose was met: a reply, an order heard, an acknowledgement."""
    patience_slots: int | None = None
    """What the host gave for a report that it heard."""


class SampleLog:
    """A world that marks each slot in which the node takes a sample."""

    def __init__(self, world: World, slots: int) -> None:
        self._world = world
        self.sampled = bytearray(slots)

    def state_at(self, slot: int) -> int:
        self.sampled[slot] = True
        return self._world.state_at(slot)

    def poll_lost(self, slot: int) -> bool:
        return self._world.poll_lost(slot)

    def reply_lost(self, slot: int) -> bool:
        return self._world.reply_lost(slot)


def run_transmissions(
    policy: Policy, world: World, slots: int, heartbeat_slots: int
) -> Iterator[Transmission]:
    """Yields each transmission in slots 0 to `slots` − 1, for the learner of any mode.

    A node whose learner watches from the start needs no order. Otherwise an order goes out in each
    slot until one is heard, and the node watches from the next. It watches until it hears
    `STOP_WATCHING`, and is polled from the slot after.
    """
    learner = as_learner(policy)
    slot = 0
    while slot < slots:
        if not learner.watching:
            slot = yield from _poll(learner, world, slot, slots, until=lambda: learner.watching)
            slot = yield from _order(world, slot, slots)
        slot = yield from _watch(learner, world, slot, slots, heartbeat_slots)


# Each phase returns the first slot after it.
_Phase = Generator[Transmission, None, int]


def _poll(
    learner: Policy, world: World, first_slot: int, slots: int, until: Callable[[], bool]
) -> _Phase:
    for slot, reply in run_polls(learner, world, slots, first_slot):
        yield Transmission(slot, "poll", reply.state if reply else None, reply is not None)
        if until():
            return slot + 1
    return slots


def _order(world: World, first_slot: int, slots: int) -> _Phase:
    for slot in range(first_slot, slots):
        heard = not world.poll_lost(slot)
        yield Transmission(slot, "order", None, heard)
        if heard:
            return slot + 1
    return slots


def _watch(
    learner: Learner, world: World, first_slot: int, slots: int, heartbeat_slots: int
) -> _Phase:
    watcher = Watcher(heartbeat_slots)
    sense, state_at = watcher.sense, world.state_at
    for slot in range(first_slot, slots):
        if not sense(slot, state := state_at(slot)):
            continue
        if world.reply_lost(slot):
            yield Transmission(slot, "report", None, False)
            continue
        patience_slots = learner.hear(slot, state, watcher.summary())
        acknowledged = not world.poll_lost(slot)
        yield Transmission(slot, "report", state, acknowledged, patience_slots)
        if acknowledged:
            if patience_slots == STOP_WATCHING:
                return slot + 1
            watcher.acknowledged(slot, patience_slots)
    return slots
