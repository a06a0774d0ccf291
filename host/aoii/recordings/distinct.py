"""Columns repeat themselves, so the reader works on their distinct cells."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_T = TypeVar("_T", bound=Hashable)


def factorize(items: Iterable[_T]) -> tuple[list[_T], NDArray[np.intp]]:
    """The distinct items in order of appearance, and each item's index among them."""
    codes: dict[_T, int] = {}
    indices = np.fromiter((codes.setdefault(item, len(codes)) for item in items), np.intp)
    return list(codes), indices
