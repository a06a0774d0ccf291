"""The score of one run against the recording's truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Outcome(NamedTuple):
    """Means per slot. A transmission is a poll or a report, with its answer if one comes."""

    aoii: float
    wrong: float
    transmissions: float
    samples: float

    def cost(self, poll_cost: float, sample_cost: float = 0.0) -> float:
        return self.aoii + poll_cost * self.transmissions + sample_cost * self.samples


def mean_outcome(outcomes: Sequence[Outcome]) -> Outcome:
    return Outcome(*np.mean(outcomes, axis=0).tolist())


def score(
    states: NDArray[np.uint8], delivery_slots: ArrayLike, transmissions: int, samples: int
) -> Outcome:
    """The monitor starts right, and each delivery gives it the state of that slot."""
    slots = len(states)
    taken = np.concatenate([[0], np.asarray(delivery_slots, np.int64)])
    wrong = np.repeat(states[taken], np.diff(taken, append=slots)) != states
    # Slot 0 is never wrong, so the edges alternate: into a wrong stretch, and out of it.
    edges = np.flatnonzero(np.diff(wrong, append=False))
    stretches = edges[1::2] - edges[::2]
    aoii = int(stretches @ (stretches + 1)) // 2
    return Outcome(*(n / slots for n in (aoii, int(stretches.sum()), transmissions, samples)))
