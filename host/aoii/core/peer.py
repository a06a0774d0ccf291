"""The host's side of a session with one node. No I/O."""

import secrets
from enum import Enum, auto
from typing import NamedTuple

from aoii_protocol.frames import (
    BOOT_BYTES,
    CHALLENGE_BYTES,
    MAX_COUNTER,
    Accept,
    Call,
    Frame,
    Join,
    Report,
)
from aoii_protocol.packets import (
    Sealer,
    counter_of,
    counter_stamp,
    join_key,
    kind_of,
    session_key,
    stamp_of,
)

# Boot counts this close belong to one flashing, which starts the count at a random 47-bit number.
_SAME_FLASHING_BOOTS = 1 << 24


class Caller(Enum):
    STRANGER = auto()
    ECHO = auto()  # the node's own call, but an old one
    IN_SESSION = auto()
    OUT_OF_SESSION = auto()


class Stamp(NamedTuple):
    boot: int
    serial: int

    @classmethod
    def of(cls, packet: bytes) -> "Stamp":
        stamp = stamp_of(packet)
        return cls(int.from_bytes(stamp[:BOOT_BYTES]), int.from_bytes(stamp[BOOT_BYTES:]))


class Session:
    def __init__(self, sealer: Sealer, terms: Join, accept: Accept, stamp: Stamp) -> None:
        self.accept = accept
        self.stamp = stamp
        self.first_slot = terms.first_slot
        self._sealer = sealer
        self._last_slots: dict[int, int] = {}

    def covers(self, slot: int) -> bool:
        return 0 <= slot - self.first_slot <= MAX_COUNTER

    def can_seal(self, kind: type[Frame], slot: int) -> bool:
        return self.covers(slot) and slot > self._last_slots.get(kind.KIND, -1)

    def seal(self, frame: Frame, slot: int) -> bytes:
        if not self.can_seal(type(frame), slot):
            raise RuntimeError(f"sealing {frame} for slot {slot} would repeat a nonce")
        self._last_slots[frame.KIND] = slot
        return self._sealer.seal(frame, counter_stamp(slot - self.first_slot))

    def open_answer(self, packet: bytes, slot: int) -> Frame | None:
        """An answer opens only for the slot of its own request, so a late one cannot pass."""
        kind = kind_of(packet)
        if kind is None or kind.STAMP_BYTES:
            return None
        return self._sealer.open(packet, counter_stamp(slot - self.first_slot))

    def open_report(self, packet: bytes) -> tuple[int, Report] | None:
        """With its slot, whether or not that is fresh."""
        report = self._sealer.open(packet)
        return (
            (self.first_slot + counter_of(packet), report) if isinstance(report, Report) else None
        )

    def is_first_report(self, slot: int) -> bool:
        """True once for a slot, and never after a later one."""
        is_first = self.can_seal(Report, slot)
        if is_first:
            self._last_slots[Report.KIND] = slot
        return is_first


class Peer:
    def __init__(self, node: int, key: bytes) -> None:
        self.session: Session | None = None
        self._node = node
        self._key = key
        self._sealer = Sealer(node, join_key(key))
        self._offer: tuple[bytes, Join] | None = None
        self._newest = Stamp(-1, 0)

    def offer(self, terms: Join) -> bytes:
        """A join packet. The session in use stays until the node accepts."""
        challenge = secrets.token_bytes(CHALLENGE_BYTES)
        self._offer = challenge, terms
        return self._sealer.seal(terms, challenge)

    def open_accept(self, packet: bytes) -> Session | None:
        """Starts the new session, if this answers the latest offer."""
        if self._offer is None or kind_of(packet) is not Accept:
            return None
        challenge, terms = self._offer
        sealer = Sealer(self._node, session_key(self._key, challenge, stamp_of(packet)))
        accept = sealer.open(packet)
        if not isinstance(accept, Accept):
            return None
        self._offer = None
        self._newest = Stamp.of(packet)
        self.session = Session(sealer, terms, accept, self._newest)
        return self.session

    def open_call(self, packet: bytes) -> Caller:
        call = self._sealer.open(packet)
        if not isinstance(call, Call):
            return Caller.STRANGER
        stamp = Stamp.of(packet)
        if stamp <= self._newest and self._newest.boot - stamp.boot < _SAME_FLASHING_BOOTS:
            return Caller.ECHO
        self._newest = stamp
        in_session = self.session and self.session.stamp == (stamp.boot, call.session_serial)
        return Caller.IN_SESSION if in_session else Caller.OUT_OF_SESSION
