"""The node's side of joining, and its guard against replays.

A join may be a replay, and the node cannot tell. So it only *offers* a session, and the one in
use stays until a packet arrives under the new key. That key is new each time, since the node's
boot counter and serial number go into it: nothing recorded earlier opens under it.
"""

import binascii
import os

from aoii_protocol.frames import (
    BOOT_BYTES,
    NUMBERED_BYTES,
    SERIAL_BYTES,
    Book,
    Call,
    Frame,
    Join,
    Poll,
    Sync,
    Tune,
    Watch,
    Welcome,
)
from aoii_protocol.packets import Sealer, counter_of, join_key, session_key, stamp_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_BOOT_FILE = "aoii_state/boots"
_ORDERS = (Poll, Sync, Watch, Book)


def count_boot() -> int:
    """Counts this power-on in the flash. Flashing starts the count at a random number."""
    with open(_BOOT_FILE) as file:
        boot = int(file.read()) + 1
    with open(_BOOT_FILE + ".new", "w") as file:
        file.write(str(boot))
    os.rename(_BOOT_FILE + ".new", _BOOT_FILE)
    return boot


class Session:
    """One session key, with the counters that keep the frames under it fresh."""

    def __init__(self, node: int, key: bytes, serial: int, terms: Join) -> None:
        self.serial = serial
        self.terms = terms
        self.sealer = Sealer(node, key)
        self.counter = -1  # of the newest order
        self._kinds_seen = 0  # at that counter, a bit for each
        # Numbered stamps, as integers: the least that a Tune may have, and the node's next own.
        self._next_tune = self._next_own = 0
        self._key = key

    @property
    def free_counter(self) -> int:
        """The least counter that the node can still stamp a frame of its own with."""
        return self._next_own >> 8

    def next_stamp(self, counter: int) -> bytes:
        """A numbered stamp that is newer than all before it."""
        stamp = max(counter << 8, self._next_own)
        self._next_own = stamp + 1
        return stamp.to_bytes(NUMBERED_BYTES, "big")

    def open(self, packet: bytes) -> Frame | None:
        """An order or a piece of tuning, if it is the host's and newer than all before it."""
        frame = self.sealer.open(packet)
        if isinstance(frame, Tune):
            stamp = int.from_bytes(stamp_of(packet), "big")
            if stamp < self._next_tune:
                return None
            self._next_tune = stamp + 1
            return frame
        # The node's own packets are under this key too, and may be played back to it.
        if not isinstance(frame, _ORDERS):
            return None
        counter = counter_of(packet)
        self.outdate(counter)
        if counter < self.counter or self._kinds_seen >> frame.KIND & 1:
            return None
        self._kinds_seen |= 1 << frame.KIND
        return frame

    def outdate(self, counter: int) -> None:
        """Refuses orders before this counter from now on, such as one that was held back."""
        if counter > self.counter:
            self.counter = counter
            self._kinds_seen = 0

    def save(self) -> "list[Any]":
        key = binascii.hexlify(self._key).decode()
        counters = [self.counter, self._kinds_seen, self._next_tune, self._next_own]
        return [key, self.serial, self.terms.values(), counters]

    @staticmethod
    def restored(node: int, saved: "list[Any]") -> "Session":
        session = Session(node, binascii.unhexlify(saved[0]), saved[1], Join(*saved[2]))
        session.counter, session._kinds_seen, session._next_tune, session._next_own = saved[3]
        return session


class Keyring:
    """The node's key, the session in use, and the one that it has offered."""

    def __init__(self, node: int, key: bytes) -> None:
        self._node = node
        self._key = key
        self._sealer = Sealer(node, join_key(key))
        self._challenges: list[bytes] = []
        self._serial = 0
        self.boot = 0
        self.session: Session | None = None
        self.offered: Session | None = None

    def accept(self, packet: bytes, answer: Welcome) -> bytes | None:
        """The answer to a join packet, unless that is forged or a copy of a recent one."""
        terms = self._sealer.open(packet)
        if not isinstance(terms, Join) or stamp_of(packet) in self._challenges:
            return None
        self._challenges = self._challenges[-3:] + [stamp_of(packet)]
        stamp = self._next_stamp()
        key = session_key(self._key, stamp_of(packet), stamp)
        self.offered = Session(self._node, key, self._serial, terms)
        return Sealer(self._node, key).seal(answer, stamp)

    def open(self, packet: bytes) -> Frame | None:
        """A fresh frame from the host. The first under an offered session puts that one in use."""
        frame = self.offered.open(packet) if self.offered else None
        if frame:
            self.session, self.offered = self.offered, None
            return frame
        return self.session.open(packet) if self.session else None

    def call(self) -> bytes:
        newest = self.offered or self.session
        return self._sealer.seal(Call(newest.serial if newest else 0), self._next_stamp())

    def _next_stamp(self) -> bytes:
        self._serial += 1
        return self.boot.to_bytes(BOOT_BYTES, "big") + self._serial.to_bytes(SERIAL_BYTES, "big")

    def save(self) -> "list[Any]":
        sessions = [each.save() if each else None for each in (self.session, self.offered)]
        return [self.boot, self._serial, sessions]

    def restore(self, saved: "list[Any]") -> None:
        self.boot, self._serial, sessions = saved
        self.session, self.offered = [
            Session.restored(self._node, each) if each else None for each in sessions
        ]
