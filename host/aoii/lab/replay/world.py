"""A recorded source on a seeded link."""

import numpy as np
from numpy.typing import NDArray

from aoii.lab.simulation.drawn_world import DrawnWorld


class RecordedWorld(DrawnWorld):
    def __init__(self, states: NDArray[np.uint8], success: float, seed: int, run: int = 0) -> None:
        super().__init__(states, success, np.random.default_rng([seed, run]))
