"""What the snapshots of both learners share: a heading, and a refusal if it does not fit."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from aoii.model.candidates import Floats
from aoii.policies.markov.stored import fitting, number

_FORMAT = 1


def heading(mode: str, states: int) -> dict[str, Any]:
    return {"format": _FORMAT, "mode": mode, "states": states}


def reading(snapshot: Any, mode: str, states: int) -> AbstractContextManager[None]:
    return fitting(snapshot, heading(mode, states), f"{mode} learner")


def array(stored: object, like: Floats, least: float = 0) -> Floats:
    """Nested lists of numbers, in the shape of `like`."""
    cells = np.array(stored, dtype=object)
    if cells.shape != like.shape:
        raise ValueError(f"an array has shape {cells.shape}, not {like.shape}")
    return np.array([number(cell, least) for cell in cells.flat], float).reshape(like.shape)
