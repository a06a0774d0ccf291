"""Named integers with a fixed binary layout: the base of frames and serial messages."""

import struct


class Record:
    KIND = 0
    LAYOUT = ">"
    FIELDS: tuple[str, ...] = ()
    tail = b""
    """The bytes that follow the fields."""

    def values(self) -> tuple[object, ...]:
        return tuple([getattr(self, name) for name in self.FIELDS])

    def pack(self) -> bytes:
        values = self.values()
        try:
            packed = struct.pack(self.LAYOUT, *values)
        except Exception:  # CPython's struct.error, which MicroPython lacks
            packed = None
        # MicroPython cuts a value down to its field without a word.
        if packed is None or struct.unpack(self.LAYOUT, packed) != values:
            raise ValueError(f"a value does not fit its field in {self}")
        return packed

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Record)
            and type(other) is type(self)
            and other.values() == self.values()
        )

    def __repr__(self) -> str:
        return type(self).__name__ + repr(self.values())
