"""A seeded bad channel: what becomes of each packet.

The virtual testbed puts it between the radios. On real boards it sits at the host's end.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aoii.errors import UserError
from aoii.lab.simulation.worlds import one_way_chance
from aoii.model.parameters import Range, check
from aoii_protocol.frames import Ack, Poll, Reply, Report
from aoii_protocol.packets import kind_of
from aoii_protocol.synthetic import CERTAIN, DOWNLINK, MAX_SEED, UPLINK, draw

# Added to a direction, these make the purpose of a draw. The protocol's own are below 8.
_CORRUPTION, _BIT, _DOUBLING, _LATENESS, _BURST = range(8, 48, 8)
_OUT_OF_TURN = 64
_ONCE_A_SLOT = (Poll, Reply, Report, Ack)


class Arrival(NamedTuple):
    delay_ms: float
    packet: bytes


@dataclass(kw_only=True)
class Channel:
    """A draw for a poll, a report or their answers depends only on seed, node, slot, direction."""

    seed: int = 0
    success: float = 1.0
    """Of the round trip: its square root each way."""
    corrupt: float = 0.0
    """The chance that a packet arrives with a bit flipped, past the radio's own check."""
    double: float = 0.0
    """The chance that it arrives a second time, `delay_ms` later."""
    late: float = 0.0
    """The chance that it arrives `delay_ms` late."""
    delay_ms: float = 1000.0
    bursts: tuple[float, float] | None = None
    """Gilbert-Elliott: the chances per slot that an outage begins, and that it ends."""
    link_trace: Sequence[bool] | None = None
    """Whether a node is heard, slot by slot. It repeats, and each node starts elsewhere in it."""

    _sent: Counter[tuple[int, int]] = field(default_factory=Counter, init=False, repr=False)
    _outages: dict[int, tuple[int, bool]] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check(success=self.success)
        chance = Range(0, 1)
        ranges = {"corrupt": chance, "double": chance, "late": chance}
        ranges |= {"seed": Range(0, MAX_SEED, whole=True), "delay_ms": Range(0, 1e9)}
        for name, allowed in ranges.items():
            if not allowed.holds(getattr(self, name)):
                raise UserError(f"{name} must be {allowed}, not {getattr(self, name)!r}.")
        if self.bursts and not (len(self.bursts) == 2 and all(map(chance.holds, self.bursts))):
            raise UserError(f"bursts must be two chances from 0 to 1, not {self.bursts!r}.")

    def carry(self, packet: bytes, slot: int, direction: int) -> list[Arrival]:
        node = packet[1] if len(packet) > 1 else 0
        index, purpose = slot, direction
        if kind_of(packet) not in _ONCE_A_SLOT:
            # Several of these may fall in one slot, and must not all meet the same fate.
            self._sent[node, direction] += 1
            index, purpose = self._sent[node, direction], direction + _OUT_OF_TURN

        def happens(chance: float, what: int) -> bool:
            return chance > 0 and draw(self.seed, node, index, purpose + what) < chance * CERTAIN

        lost = draw(self.seed, node, index, purpose) >= one_way_chance(self.success)
        if lost or self._in_outage(node, slot) or self._traced_loss(node, slot, direction):
            return []
        if happens(self.corrupt, _CORRUPTION):
            bit = draw(self.seed, node, index, purpose + _BIT) % (8 * len(packet))
            packet = (int.from_bytes(packet) ^ 1 << bit).to_bytes(len(packet))
        arrivals = [Arrival(self.delay_ms if happens(self.late, _LATENESS) else 0, packet)]
        if happens(self.double, _DOUBLING):
            arrivals.append(Arrival(arrivals[0].delay_ms + self.delay_ms, packet))
        return arrivals

    def _in_outage(self, node: int, slot: int) -> bool:
        if not self.bursts:
            return False
        known_slot, out = self._outages.get(node, (-1, False))
        for step in range(known_slot + 1, slot + 1):
            if draw(self.seed, node, step, DOWNLINK + _BURST) < self.bursts[out] * CERTAIN:
                out = not out
        self._outages[node] = max(slot, known_slot), out
        return out

    def _traced_loss(self, node: int, slot: int, direction: int) -> bool:
        if self.link_trace is None or direction != UPLINK or slot < 0:
            return False
        return not self.link_trace[(slot + 1009 * (node - 1)) % len(self.link_trace)]
