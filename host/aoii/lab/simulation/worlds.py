"""The symmetric source on a link that loses polls and replies alike, drawn in two ways."""

from math import floor, sqrt
from random import Random

from aoii.config.sensor_kinds import move_chance
from aoii_protocol.synthetic import CERTAIN, DOWNLINK, UPLINK, SymmetricChain, draw


def one_way_chance(success: float) -> int:
    """A frame arrives if its draw is below this. `success` is that of the round trip."""
    return round(sqrt(success) * CERTAIN)


class SeededWorld:
    """Makes the very draws of the firmware and the virtual testbed, so it walks every slot."""

    def __init__(self, states: int, r: float, success: float, seed: int, node: int) -> None:
        self._chain = SymmetricChain(seed, node, states, move_chance(states, r))
        self._arrival_chance = one_way_chance(success)
        self._seed = seed
        self._node = node

    def state_at(self, slot: int) -> int:
        return self._chain.state_at(slot)

    def poll_lost(self, slot: int) -> bool:
        return draw(self._seed, self._node, slot, DOWNLINK) >= self._arrival_chance

    def reply_lost(self, slot: int) -> bool:
        return draw(self._seed, self._node, slot, UPLINK) >= self._arrival_chance


class JumpingWorld:
    """Has the same law as `SeededWorld`, but crosses any gap in one draw."""

    def __init__(self, states: int, r: float, success: float, seed: int, run: int) -> None:
        self._uniform = Random(f"{seed}/{run}").random
        self._states = states
        self._memory = 1 - states * r
        self._change_chance = (states - 1) * r
        self._change_chance_limit = (states - 1) / states
        self._arrival_chance = sqrt(success)
        self._slot = -1
        self._state = 0

    def state_at(self, slot: int) -> int:
        gap = slot - self._slot
        if gap == 0:
            return self._state
        self._slot = slot
        if gap == 1:
            change_chance = self._change_chance
        else:
            change_chance = (1.0 - self._memory**gap) * self._change_chance_limit
        drawn = self._uniform()
        if drawn < change_chance:
            step = 1 + floor(drawn / change_chance * (self._states - 1))
            self._state = (self._state + step) % self._states
        return self._state

    def poll_lost(self, slot: int) -> bool:
        return self._uniform() >= self._arrival_chance

    def reply_lost(self, slot: int) -> bool:
        return self._uniform() >= self._arrival_chance
