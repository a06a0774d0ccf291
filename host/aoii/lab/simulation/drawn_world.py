"""A source whose every state is known beforehand, on a link that loses frames at random."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray


class DrawnWorld:
    """Each slot's losses are drawn beforehand, so that every contender meets the same link."""

    def __init__(
        self, states: NDArray[np.uint8], success: float, random: np.random.Generator
    ) -> None:
        self.states = states
        self._state_bytes = states.tobytes()  # quicker to index
        self.downlink_lost = random.random(len(states)) >= sqrt(success)
        self.uplink_lost = random.random(len(states)) >= sqrt(success)

    def state_at(self, slot: int) -> int:
        return self._state_bytes[slot]

    def poll_lost(self, slot: int) -> bool:
        return bool(self.downlink_lost[slot])

    def reply_lost(self, slot: int) -> bool:
        return bool(self.uplink_lost[slot])
