"""A recorded source on a link that loses frames at random."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray


class RecordedWorld:
    """Each slot's losses are drawn beforehand, so that every contender meets the same link."""

    def __init__(self, states: NDArray[np.uint8], success: float, seed: int, run: int = 0) -> None:
        self.states = states
        random = np.random.default_rng([seed, run])
        self.downlink_lost = random.random(len(states)) >= sqrt(success)
        self.uplink_lost = random.random(len(states)) >= sqrt(success)

    def state_at(self, slot: int) -> int:
        return int(self.states[slot])

    def poll_lost(self, slot: int) -> bool:
        return bool(self.downlink_lost[slot])

    def reply_lost(self, slot: int) -> bool:
        return bool(self.uplink_lost[slot])
