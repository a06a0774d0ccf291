"""Work on a whole column at once, which is what makes a million rows quick.

A cell's shape is its text with the digits masked: 21.5 and 19.7 are both 11.1. A long column has
few shapes, so the syntax is worked out once for each shape and not once for each row.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

# Decoding leaves none of these in a file.
CELL_END = "\0"


def pick(cells: list[str], rows: NDArray[np.intp]) -> list[str]:
    """The cells at `rows`, which rise and do not repeat."""
    return cells if len(rows) == len(cells) else [cells[row] for row in rows.tolist()]


def edit_all(cells: list[str], edit: Callable[[str], str]) -> list[str]:
    """Applies `edit` once, to all the cells joined by `CELL_END`."""
    return edit(CELL_END.join(cells)).split(CELL_END) if cells else []


def factorize(cells: list[str]) -> tuple[list[str], NDArray[np.intp]]:
    """The distinct cells in order of appearance, and each cell's index among them."""
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    return list(codes), np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells))


def shapes_of(cells: list[str], masked_digits: bytes) -> tuple[list[str], NDArray[np.intp]]:
    """Factorizes the cells after writing 1 for each of `masked_digits`."""
    mask = bytes.maketrans(masked_digits, b"1" * len(masked_digits))
    return factorize(edit_all(cells, lambda text: text.encode().translate(mask).decode()))
