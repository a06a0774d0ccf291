"""All that the monitor knows of one node, and what it wants of it next. No I/O."""

from enum import Enum, auto
from numbers import Integral

from aoii.durations import DAY_MS
from aoii.errors import UserError
from aoii.link.peer import Peer
from aoii.policies import make_policy_from
from aoii.policies.interface import Leasing, Policy, Reply
from aoii.testbed.spec import NodeSpec
from aoii_protocol.frames import MAX_LEASE_SLOTS
from aoii_protocol.synthetic import make_chain

# A poll's lease holds whatever the reply says. If the wait that follows turns out this much
# longer, one more packet costs the node less than listening in every slot.
_IDLE_TURNS_WORTH_A_SYNC = 8
_JOIN_GAP_GROWTH = 1.12
_LONGEST_JOIN_GAP_SLOTS = 128
# A node that always listens never calls, so it is offered a new session after this many misses.
_MISSES_BEFORE_REJOINING = 32


class Errand(Enum):
    JOIN = auto()
    POLL = auto()
    SYNC = auto()


def make_node_policy(node: NodeSpec, slot_ms: int, horizon: int | None) -> Policy:
    options = {"horizon": horizon} | node.policy_options
    # Weighting a node's AoII up is the same as making its polls cheaper.
    options["poll_cost"] = node.poll_cost / node.weight
    try:
        return make_policy_from(
            node.policy, states=node.source.states, slots_per_day=DAY_MS / slot_ms, **options
        )
    except UserError as error:
        raise UserError(f"Node {node.name!r}: {error}") from error


class Station:
    def __init__(self, spec: NodeSpec, key: bytes, policy: Policy, offset_ms: int) -> None:
        self.spec = spec
        self.peer = Peer(spec.id, key)
        self.policy = policy
        self.offset_ms = offset_ms
        self.chain = make_chain(spec.source.settings, spec.id) if spec.source.is_synthetic else None
        """Follows a synthetic source, so that a node that joins can pick it up."""

        self.state: int | None = None
        self.state_slot = -1
        self.polls = 0
        self.replies = 0
        self.misses = 0
        """Polls in a row that got no answer."""
        self.trouble: str | None = None
        self.due_slot: int | None = 0
        self._awake_slot = 0
        self._wants_join = True
        self._has_answered = False
        self._failed_joins = 0
        self._join_slot = 0

    @property
    def sleeps(self) -> bool:
        return self.peer.session is not None and bool(self.peer.session.accept.sleeps)

    @property
    def is_joined(self) -> bool:
        return self.peer.session is not None and not self._wants_join

    def errand(self, slot: int) -> Errand | None:
        session = self.peer.session
        if self._wants_join or not (session and session.covers(slot + 1)):
            return Errand.JOIN if slot >= self._join_slot else None
        if slot < self._awake_slot:
            return None
        if self._has_answered and self.due_slot is not None and self.due_slot < slot:
            self.due_slot = self._next_poll(slot)
        if self.due_slot is not None and self.due_slot <= slot:
            return Errand.POLL
        if self.sleeps and self.idle_slots(slot + 1) >= _IDLE_TURNS_WORTH_A_SYNC:
            return Errand.SYNC
        return None

    def lease_for_poll(self, slot: int) -> int:
        if not (self.sleeps and isinstance(self.policy, Leasing)):
            return 0
        return max(0, min(self.policy.least_threshold(slot), MAX_LEASE_SLOTS))

    def idle_slots(self, slot: int) -> int:
        """How many slots from this one on are sure to have no poll, up to the longest lease."""
        if self.due_slot is None:
            return MAX_LEASE_SLOTS
        return max(0, min(self.due_slot - slot, MAX_LEASE_SLOTS))

    def asleep_until(self, slot: int) -> None:
        self._awake_slot = slot

    def polled(self, slot: int, reply: Reply | None, answered: bool) -> None:
        """A node with a sensor fault has answered, but has given the policy nothing."""
        self.polls += 1
        self.misses = 0 if answered else self.misses + 1
        self.policy.observe(slot, reply)
        if reply:
            self.replies += 1
            self.state, self.state_slot = reply.state, slot
        # Policies take the monitor to start right. A live one starts with no picture at all.
        self._has_answered |= answered
        self.due_slot = self._next_poll(slot + 1) if self._has_answered else slot + 1
        if self.misses and self.misses % _MISSES_BEFORE_REJOINING == 0:
            self.ask_to_join()

    def ask_to_join(self) -> None:
        self._wants_join = True
        self._failed_joins = self._join_slot = 0

    def joined(self, first_slot: int) -> None:
        self._wants_join = False
        self._failed_joins = 0
        self._join_slot = self._awake_slot = first_slot

    def join_failed(self, slot: int) -> None:
        """Tries ever more rarely, so that a dead node cannot use up the channel."""
        self._wants_join = True
        self._failed_joins += 1
        gap_slots = _JOIN_GAP_GROWTH ** min(self._failed_joins, 100)
        self._join_slot = slot + min(int(gap_slots), _LONGEST_JOIN_GAP_SLOTS)

    def _next_poll(self, slot: int) -> int | None:
        asked = self.policy.next_poll(slot)
        if asked is not None and not (isinstance(asked, Integral) and asked >= slot):
            raise UserError(f"Policy {self.spec.policy!r} gave {asked!r} for next_poll({slot}).")
        return None if asked is None else int(asked)
