"""Frames sealed into packets: header, node, stamp, encrypted frame, tag.

A nonce is the header, the node and the stamp, so it is fresh as long as no stamp is used twice
for one kind of frame under one key:

- A join's stamp is the host's random challenge.
- An accept's or a call's is the node's boot counter and a serial number within that boot.
- The rest go under a session key, made from the stamps of both join and accept. Their stamp is a
  slot counter, which neither side lets repeat. An answer's is its request's, and is not sent.
"""

import hashlib
import struct

from aoii_protocol.ccm import KEY_BYTES, Ccm
from aoii_protocol.frames import COUNTER_BYTES, FRAMES, MAX_NODE, VERSION, Frame

_TAG_BYTES = 4
_NONCE_BYTES = 13
_BY_HEADER = {VERSION << 5 | kind.KIND: kind for kind in FRAMES}


def packet_bytes(kind: type[Frame]) -> int:
    """The length of a packet of this kind, less its tail."""
    return 2 + kind.STAMP_BYTES + struct.calcsize(kind.LAYOUT) + _TAG_BYTES


LONGEST_PACKET_BYTES = max([packet_bytes(kind) for kind in FRAMES])
# With its tail, a packet must still fit a gateway's serial line.
MAX_PACKET_BYTES = 64


def kind_of(packet: bytes) -> type[Frame] | None:
    """What a packet claims to be, or None if this version has no such packet."""
    kind = _BY_HEADER.get(packet[0]) if packet else None
    if kind is None:
        return None
    least = packet_bytes(kind)
    return kind if least <= len(packet) <= (MAX_PACKET_BYTES if kind.HAS_TAIL else least) else None


def node_of(packet: bytes) -> int:
    return packet[1]


def stamp_of(packet: bytes) -> bytes:
    return packet[2 : 2 + _BY_HEADER[packet[0]].STAMP_BYTES]


def counter_of(packet: bytes) -> int:
    return int.from_bytes(stamp_of(packet)[:COUNTER_BYTES], "big")


def counter_stamp(counter: int, number: int | None = None) -> bytes:
    """The stamp of a slot's counter, or of the frame with that number, from 0, within the slot."""
    stamp = counter.to_bytes(COUNTER_BYTES, "big")
    return stamp if number is None else stamp + bytes([number])


def check_of(settings: bytes) -> bytes:
    """Three bytes by which host and node tell whether they have the same settings."""
    return hashlib.sha256(settings).digest()[:3]


def _derive(key: bytes, purpose: bytes) -> bytes:
    """HMAC-SHA-256, cut to a key's length. MicroPython has no hmac module."""
    block = key + bytes(64 - len(key))
    inner = hashlib.sha256(bytes([byte ^ 0x36 for byte in block]) + purpose).digest()
    return hashlib.sha256(bytes([byte ^ 0x5C for byte in block]) + inner).digest()[:KEY_BYTES]


def join_key(node_key: bytes) -> bytes:
    return _derive(node_key, b"aoii join")


def session_key(node_key: bytes, challenge: bytes, accept_stamp: bytes) -> bytes:
    return _derive(node_key, b"aoii session" + challenge + accept_stamp)


class Sealer:
    """Seals and opens one node's packets under one key."""

    def __init__(self, node: int, key: bytes) -> None:
        if not 1 <= node <= MAX_NODE:
            raise ValueError(f"node ids run from 1 to {MAX_NODE}")
        self._node = node
        self._ccm = Ccm(key, _TAG_BYTES)

    def seal(self, frame: Frame, stamp: bytes) -> bytes:
        address = bytes([VERSION << 5 | frame.KIND, self._node])
        clear = address + stamp if frame.STAMP_BYTES else address
        return clear + self._ccm.seal(_nonce(address, stamp), clear, frame.pack() + frame.tail)

    def open(self, packet: bytes, implied_stamp: bytes = b"") -> Frame | None:
        """The frame, or None for anything that this key did not seal for this node."""
        kind = kind_of(packet)
        if kind is None or node_of(packet) != self._node:
            return None
        stamp = stamp_of(packet) or implied_stamp
        if not stamp:
            return None
        clear_bytes = 2 + kind.STAMP_BYTES
        nonce = _nonce(packet[:2], stamp)
        body = self._ccm.open(nonce, packet[:clear_bytes], packet[clear_bytes:])
        if body is None:
            return None
        end = struct.calcsize(kind.LAYOUT)
        frame = kind(*struct.unpack(kind.LAYOUT, body[:end]))
        frame.tail = body[end:]
        return frame


def _nonce(address: bytes, stamp: bytes) -> bytes:
    return address + stamp + bytes(_NONCE_BYTES - len(address) - len(stamp))
