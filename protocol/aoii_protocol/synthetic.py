"""Seeded draws and Markov chains that come out the same on a board and on the host.

A draw is a hash of what it is for, not the next value of a generator, so it does not depend on
which other draws were made. Chances are integers out of CERTAIN: boards have only single floats.
"""

import hashlib
import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

CERTAIN = 1 << 30
MAX_SEED = 0xFFFFFFFF

# What a draw is for.
SOURCE = 0
DOWNLINK = 1
UPLINK = 2
CALL = 3


def draw(seed: int, node: int, slot: int, purpose: int) -> int:
    """A uniform integer below CERTAIN."""
    digest = hashlib.sha256(struct.pack(">IBBI", seed, node, purpose, slot & 0xFFFFFFFF)).digest()
    return (digest[0] & 0x3F) << 24 | digest[1] << 16 | digest[2] << 8 | digest[3]


class Chain:
    """A chain that moves on in every slot, read or not. It is in state 0 in slot -1."""

    def __init__(self, seed: int, node: int) -> None:
        self._seed = seed
        self._node = node
        self.slot = -1
        self.state = 0

    def resume(self, slot: int, state: int) -> None:
        """Carries on from a known point, which saves walking there from the start."""
        self.slot = slot
        self.state = state

    def state_at(self, slot: int) -> int:
        if slot < self.slot:
            raise ValueError("a chain cannot run backwards")
        while self.slot < slot:
            self.slot += 1
            self.state = self._step(draw(self._seed, self._node, self.slot, SOURCE))
        return self.state

    def _step(self, drawn: int) -> int:
        raise NotImplementedError


class SymmetricChain(Chain):
    """Moves to each other state with the same chance."""

    def __init__(self, seed: int, node: int, states: int, move_chance: int) -> None:
        super().__init__(seed, node)
        self._states = states
        self._move_chance = move_chance

    def _step(self, drawn: int) -> int:
        if drawn >= self._move_chance * (self._states - 1):
            return self.state
        return (self.state + 1 + drawn // self._move_chance) % self._states


class MatrixChain(Chain):
    """Row s holds the chances of moving from state s to each state, and sums to CERTAIN."""

    def __init__(self, seed: int, node: int, rows: list[list[int]]) -> None:
        super().__init__(seed, node)
        self._rows = rows

    def _step(self, drawn: int) -> int:
        row = self._rows[self.state]
        state = 0
        while drawn >= row[state]:
            drawn -= row[state]
            state += 1
        return state


def make_chain(settings: "dict[str, Any]", node: int) -> Chain:
    """The chain that a board's source settings describe."""
    if "rows" in settings:
        return MatrixChain(settings["seed"], node, settings["rows"])
    return SymmetricChain(settings["seed"], node, settings["states"], settings["move_chance"])
