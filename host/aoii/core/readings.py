"""A reading: all of a node's values at one moment, and why any of them could not be read."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from aoii.config.spec import NodeSpec
from aoii_protocol import values as codes

Values = tuple[float | None, ...]
"""A number, or a state's index, for each of a node's values. None stands for unknown."""

FAILED = "failed"
# Stores and JSON hold these words, so they must stay as they are.
_FAULTS = {
    codes.MISSING: "missing",
    codes.TIMED_OUT: "timed out",
    codes.BAD_CHECKSUM: "bad checksum",
    codes.OUT_OF_RANGE: "out of range",
}


class Reading(NamedTuple):
    """Each of a node's values has either its value or its fault, and None in the other."""

    values: Values
    faults: tuple[str | None, ...]

    @classmethod
    def of(cls, entries: Sequence[float | str]) -> Self:
        """The reading that has these entries: a number for a value, and a word for a fault."""
        return cls(
            tuple(None if isinstance(entry, str) else entry for entry in entries),
            tuple(entry if isinstance(entry, str) else None for entry in entries),
        )

    @property
    def entries(self) -> list[float | str | None]:
        return [fault or value for value, fault in zip(self.values, self.faults, strict=True)]

    @property
    def has_value(self) -> bool:
        return not all(self.faults)

    def over(self, held: Values) -> Values:
        """The picture after this reading, in which a value that failed stays as it was."""
        return tuple(
            old if new is None else new for old, new in zip(held, self.values, strict=True)
        )


def decode_reading(node: NodeSpec, state_code: int, tail: bytes) -> Reading:
    """The reading in a frame. A tail of the wrong length makes every value a fault."""
    widths = node.tail_widths
    found = codes.unpack_codes(tail, widths) if widths else [state_code]
    if found is None:
        return Reading.of([FAILED] * len(node.values))
    entries: list[float | str] = []
    for value, code in zip(node.values, found, strict=True):
        if code <= value.most_code:
            entries.append(value.decode(code))
        else:
            entries.append(_FAULTS.get(codes.fault_of(code, value.width) or 0, FAILED))
    return Reading.of(entries)
