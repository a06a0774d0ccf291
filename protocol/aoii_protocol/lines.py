"""Serial framing: "#", then a payload and its CRC-32 in base64, then a line feed.

No control byte can occur, so Ctrl-C keeps its meaning and flashing tools can always get in. A
board with no firmware takes the line for a comment.
"""

import binascii

MAX_PAYLOAD_BYTES = 68
_MAX_TEXT_BYTES = (MAX_PAYLOAD_BYTES + 4) // 3 * 4
_START = 0x23
_LINE_ENDS = (0x0A, 0x0D)


def encode_line(payload: bytes) -> bytes:
    if not 0 < len(payload) <= MAX_PAYLOAD_BYTES:
        raise ValueError(f"a line holds 1 to {MAX_PAYLOAD_BYTES} bytes")
    return b"#" + binascii.b2a_base64(payload + binascii.crc32(payload).to_bytes(4, "big"))


class LineDecoder:
    """Picks payloads out of a byte stream and passes over all else."""

    def __init__(self) -> None:
        self._text: bytearray | None = None

    def feed(self, data: bytes) -> list[bytes]:
        payloads = []
        for byte in data:
            if byte == _START:
                self._text = bytearray()
            elif self._text is None:
                continue
            elif byte in _LINE_ENDS:
                payload = _payload_of(bytes(self._text))
                self._text = None
                if payload:
                    payloads.append(payload)
            elif len(self._text) < _MAX_TEXT_BYTES:
                self._text.append(byte)
            else:
                self._text = None
        return payloads


def _payload_of(text: bytes) -> bytes | None:
    try:
        payload = binascii.a2b_base64(text)[:-4]
        # Encoding it again checks the CRC, and also the stray bits that base64 decoders forgive.
        return payload if encode_line(payload)[1:-1] == text else None
    except ValueError:
        return None
