"""What the snapshots of both learners share: a heading, and a refusal if it does not fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aoii.model.candidates import Floats
from aoii.policies.markov.stored import number

_FORMAT = 1


def heading(mode: str, states: int) -> dict[str, Any]:
    return {"format": _FORMAT, "mode": mode, "states": states}


@contextmanager
def reading(snapshot: Any, mode: str, states: int) -> Iterator[None]:
    """Checks the heading, and turns whatever goes wrong within into a ValueError."""
    try:
        for name, own in heading(mode, states).items():
            if snapshot[name] != own:
                raise ValueError(f"its {name!r} is {snapshot[name]!r}, not {own!r}")
        yield
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"The snapshot does not fit this {mode} learner: {cause}.") from error


def array(stored: object, like: Floats, least: float = 0) -> Floats:
    """Nested lists of numbers, in the shape of `like`."""
    cells = np.array(stored, dtype=object)
    if cells.shape != like.shape:
        raise ValueError(f"an array has shape {cells.shape}, not {like.shape}")
    return np.array([number(cell, least) for cell in cells.flat], float).reshape(like.shape)
