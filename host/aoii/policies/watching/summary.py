"""The summary in a report, as `aoii_protocol.watch` packs it."""

from typing import NamedTuple

from aoii_protocol.watch import FIELD_BITS, MAX_CODE, least_count

# For each code, the least count that has it, and the middle of those that do.
LEAST = [least_count(code) for code in range(MAX_CODE + 1)]
MIDDLE = [(least + least_count(code + 1) - 1) / 2 for code, least in enumerate(LEAST)]


class Summary(NamedTuple):
    """What happened between the first tries of the report before and of this one."""

    serial: int
    blips_code: int
    longest_blip_code: int
    other_blip_code: int
    cut_ended: int
    cut_length_code: int
    cut_moves_code: int
    tries: int

    @classmethod
    def unpack(cls, packed: int) -> "Summary":
        fields = []
        for bits in reversed(FIELD_BITS):
            packed, field = divmod(packed, 1 << bits)
            fields.append(field)
        return cls(*reversed(fields))

    def blips(self) -> list[tuple[int, float]]:
        """The code of a length, and how many blips it stands for."""
        if not self.blips_code:
            return []
        others = MIDDLE[self.blips_code] - 1
        return [(self.longest_blip_code, 1.0), (self.other_blip_code, others)]
