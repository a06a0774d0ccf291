"""All that the monitor knows of one node, and what it wants of it next. No I/O."""

from enum import Enum, auto

from aoii.config.spec import NodeSpec
from aoii.core.events import Contact, Polled, Reported
from aoii.core.peer import Peer
from aoii.policies.interface import STOP_WATCHING, Learner
from aoii.service.trouble import SILENT, Trouble
from aoii_protocol.frames import MAX_LEASE_SLOTS
from aoii_protocol.synthetic import make_chain
from aoii_protocol.timing import RETRY_TURNS, WAITING_TURNS

# A poll's lease holds whatever the reply says. If the wait that follows turns out this much
# longer, one more packet costs the node less than listening in every slot.
_IDLE_TURNS_WORTH_A_SYNC = 8
_JOIN_GAP_GROWTH = 1.12
_LONGEST_JOIN_GAP_SLOTS = 128
_MISSES_TO_WORRY = 10
# A node that always listens never calls, so it is offered a new session after this many misses.
_MISSES_BEFORE_REJOINING = 32
_DELIVERY_MEMORY_POLLS = 100
# The node answers an order to watch with a report, and tries that again if it must.
_ORDER_GAP_SLOTS = 3
_ORDERS_BEFORE_REJOINING = 8
# Time for a heartbeat to be tried again and again. A clock that runs slow gets a share more.
_HEARTBEAT_GRACE_SLOTS = 16
_HEARTBEAT_GRACE_SHARE = 0.02


class Errand(Enum):
    JOIN = auto()
    POLL = auto()
    SYNC = auto()
    ORDER = auto()  # to watch


class Station:
    def __init__(self, spec: NodeSpec, key: bytes, learner: Learner, offset_ms: int) -> None:
        self.spec = spec
        self.peer = Peer(spec.id, key)
        self.learner = learner
        self.offset_ms = offset_ms
        self.chain = make_chain(spec.source.settings, spec.id) if spec.source.is_synthetic else None
        """Follows a synthetic source, so that a node that joins can pick it up."""

        self.reading: Contact | None = None
        """The last contact that gave a state."""
        self.heard: Contact | None = None
        """The last that was answered."""
        self.contact_slot = -1
        self.delivery_ratio: float | None = None
        self.misses = 0
        """Polls in a row that got no answer."""
        self.trouble: Trouble | None = None
        self.due_slot: int | None = 0
        self.join_slot = 0
        self.heartbeat_slot: int | None = None
        """When the next report is due at the latest, while the node is known to be watching."""
        self.ration_slots = 0
        """The least lease or patience to give it, while the channel is short."""
        self._orders = 0
        self._polls = 0
        self._awake_slot = 0
        self._wants_join = True
        self._has_answered = False
        self._failed_joins = 0
        self._unjoined_slot = 0

    @property
    def sleeps(self) -> bool:
        return self.peer.session is not None and bool(self.peer.session.accept.sleeps)

    @property
    def is_joined(self) -> bool:
        return self.peer.session is not None and not self._wants_join

    def seems_dead(self, slot: int) -> bool:
        if self.misses >= _MISSES_TO_WORRY or self.heartbeat_is_overdue(slot):
            return True
        # A node that has yet to join may be sleeping out a lease from before a restart.
        excused_slots = 0 if self.spec.sleep == "never" else self._longest_absence_slots
        return self._failed_joins >= _MISSES_TO_WORRY and slot > self._unjoined_slot + excused_slots

    def is_current(self, slot: int) -> bool:
        """Whether its reading may be relied on. One from before a restart must be recent."""
        if self.reading is None or self.trouble:
            return False
        return (
            self.peer.session is not None or slot - self.reading.slot <= self._longest_absence_slots
        )

    @property
    def _longest_absence_slots(self) -> int:
        heartbeat_slots = self.spec.heartbeat_slots * (self.spec.mode != "poll")
        return max(MAX_LEASE_SLOTS, heartbeat_slots) + _HEARTBEAT_GRACE_SLOTS

    def cannot_wait(self, slot: int) -> bool:
        """Whether it sleeps, and may soon stop listening."""
        if not self.sleeps:
            return False
        may_have_answered = (
            0 < self.misses <= _MISSES_TO_WORRY and slot - self.contact_slot <= RETRY_TURNS
        )
        return may_have_answered or WAITING_TURNS // 2 <= slot - self._awake_slot < WAITING_TURNS

    def heartbeat_is_overdue(self, slot: int) -> bool:
        grace_slots = _HEARTBEAT_GRACE_SLOTS + _HEARTBEAT_GRACE_SHARE * self.spec.heartbeat_slots
        return self.heartbeat_slot is not None and slot > self.heartbeat_slot + grace_slots

    def errand(self, slot: int) -> Errand | None:
        session = self.peer.session
        if self._wants_join or not (session and session.covers(slot + 1)):
            return Errand.JOIN if slot >= self.join_slot else None
        if self.heartbeat_slot is not None:
            return Errand.JOIN if self.heartbeat_is_overdue(slot) else None
        if slot < self._awake_slot:
            return None
        if self.learner.watching:
            return Errand.ORDER if self._orders < _ORDERS_BEFORE_REJOINING else Errand.JOIN
        if self._has_answered and self.due_slot is not None and self.due_slot < slot:
            self.due_slot = self.learner.next_poll(slot)
        if self.due_slot is not None and self.due_slot <= slot:
            return Errand.POLL
        if self.sleeps and self.idle_slots(slot + 1) >= _IDLE_TURNS_WORTH_A_SYNC:
            return Errand.SYNC
        return None

    def lease_for_poll(self, slot: int) -> int:
        if not self.sleeps:
            return 0
        return min(max(self.learner.least_threshold(slot), self.ration_slots), MAX_LEASE_SLOTS)

    def idle_slots(self, slot: int) -> int:
        """How many slots from this one on are sure to have no poll, up to the longest lease."""
        if self.due_slot is None:
            return MAX_LEASE_SLOTS
        return max(0, min(self.due_slot - slot, MAX_LEASE_SLOTS))

    def asleep_until(self, slot: int) -> None:
        self._awake_slot = slot

    def polled(self, poll: Polled) -> None:
        """Learns from a poll, and fills in what was expected and what is planned."""
        slot = poll.slot
        poll.expected_aoii = self._expected_aoii(slot)
        self.learner.observe(slot, poll.reply)
        self.remember(poll)
        # Policies take the monitor to start right. A live one starts with no fresh picture.
        self._has_answered |= poll.answered
        self.due_slot = self.learner.next_poll(slot + 1) if self._has_answered else slot + 1
        if poll.reply and self.due_slot is not None:
            poll.threshold = self.due_slot - slot - 1
        if self.misses and self.misses % _MISSES_BEFORE_REJOINING == 0:
            self.ask_to_join()

    def reported(self, report: Reported) -> int:
        """As `polled`. Gives the patience for the acknowledgement."""
        slot = report.slot
        report.expected_aoii = self._expected_aoii(slot)
        patience_slots = self.learner.hear(
            slot, report.state, report.summary, max(self.ration_slots, 1)
        )
        self.remember(report)
        self._wants_join = False
        self._orders = self._failed_joins = 0
        self._awake_slot = slot + 1
        self._has_answered = True
        self.due_slot = self.learner.next_poll(slot + 1)
        if patience_slots == STOP_WATCHING:
            self.heartbeat_slot = None
        else:
            self.heartbeat_slot = slot + self.spec.heartbeat_slots
            report.threshold = patience_slots
        return patience_slots

    def ordered(self, slot: int) -> None:
        self.heartbeat_slot = None
        self._orders += 1
        self._awake_slot = slot + _ORDER_GAP_SLOTS

    def remember(self, contact: Contact) -> None:
        self.contact_slot = contact.slot
        self.misses = 0 if contact.answered else self.misses + 1
        if contact.answered:
            self.heard = contact
        if contact.state is not None:
            self.reading = contact
        if isinstance(contact, Polled):
            self._polls = min(self._polls + 1, _DELIVERY_MEMORY_POLLS)
            ratio = self.delivery_ratio or 0
            self.delivery_ratio = ratio + (contact.answered - ratio) / self._polls

    def resumed(self) -> None:
        """After it has remembered the contacts of an earlier run."""
        if self.misses >= _MISSES_TO_WORRY:
            self.trouble = SILENT

    def gave_sign_of_life(self) -> None:
        """Its policy may have backed off from it, and would not try again for hours."""
        if self.misses:
            self._has_answered, self.due_slot = False, 0

    def ask_to_join(self) -> None:
        self._wants_join = True
        self._failed_joins = self.join_slot = 0

    def joined(self, first_slot: int) -> None:
        self._wants_join = False
        self.heartbeat_slot = None
        self._failed_joins = self._orders = 0
        self.join_slot = self._awake_slot = first_slot
        self.gave_sign_of_life()

    def join_failed(self, slot: int) -> None:
        """Tries ever more rarely, so that a dead node cannot use up the channel."""
        self._wants_join = True
        if not self._failed_joins:
            self._unjoined_slot = slot
        self._failed_joins += 1
        gap_slots = _JOIN_GAP_GROWTH ** min(self._failed_joins, 100)
        self.join_slot = slot + min(int(gap_slots), _LONGEST_JOIN_GAP_SLOTS)

    def _expected_aoii(self, slot: int) -> float | None:
        outlook = self.learner.outlook(slot) if self.reading else None
        return outlook.expected_aoii if outlook else None
