"""What the value cells mean: numbers, or states given as text."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.account import Account, Skip
from aoii.recordings.cells import plain, unguarded
from aoii.recordings.distinct import factorize
from aoii.recordings.numerals import read_numerals
from aoii.recordings.options import ReadOptions
from aoii.recordings.rows import Rows, Source

_NO_VALUE = {"", "-", "--", "?", "unavailable", "unknown", "null", "na", "n/a", "#n/a"} | {
    sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity")
}
# A fan's off, 1, 2, 3 are all states, whereas "error" among temperatures is a failed reading.
_MOST_NUMBERED_STATES = 8


@dataclass(frozen=True)
class Values:
    numbers: NDArray[np.float64]
    """One for each row, NaN where it has none. For text, an index into `texts`."""
    texts: list[str] | None


def read_values(
    rows: Rows, timed: NDArray[np.bool_], options: ReadOptions, account: Account
) -> Values:
    """Reads the values of the rows that have a time."""
    cells, cell_of_row = factorize(rows.values)
    texts = [plain(unguarded(cell)).replace("−", "-") for cell in cells]
    missing = np.array([text in _NO_VALUE for text in texts], bool)[cell_of_row]
    rows.skip(account, Skip.NO_VALUE, np.flatnonzero(timed & missing), rows.values)
    present = timed & ~missing

    numbers = np.full(len(cell_of_row), np.nan)
    units: dict[str, str] = {}
    for source in rows.sources:
        held = source.rows.start + np.flatnonzero(present[source.rows])
        numbers[held], source_units = _read_source(rows, source, held, texts, cell_of_row, options)
        units = source_units | units

    wordy = present & np.isnan(numbers)
    if not _are_numbers(numbers, wordy, len(units), options):
        names = sorted({texts[cell] for cell in np.unique(cell_of_row[present]).tolist()})
        ranks = {name: rank for rank, name in enumerate(names)}
        rank_of_cell = np.array([ranks.get(text, np.nan) for text in texts], np.float64)
        return Values(np.where(present, rank_of_cell[cell_of_row], np.nan), names)
    if len(units) > 1:
        first, second, *_ = units.values()
        raise UserError(
            f"The values have different units: {first} and {second}. Convert them to one."
        )
    rows.skip(account, Skip.NOT_A_NUMBER, np.flatnonzero(wordy), rows.values)
    return Values(numbers, None)


def _read_source(
    rows: Rows,
    source: Source,
    held: NDArray[np.intp],
    texts: list[str],
    cell_of_row: NDArray[np.intp],
    options: ReadOptions,
) -> tuple[NDArray[np.float64], dict[str, str]]:
    """The numbers in the `held` rows of one file, and an example of each unit."""
    cells, first, inverse = np.unique(cell_of_row[held], return_index=True, return_inverse=True)

    def describe(index: int) -> str:
        return rows.describe(int(held[first[index]]), rows.values)

    own_texts = [texts[cell] for cell in cells.tolist()]
    numbers, units = read_numerals(own_texts, options.decimal, source.delimiter, describe)
    return numbers[inverse], {unit: describe(index) for unit, index in units.items()}


def _are_numbers(
    numbers: NDArray[np.float64], wordy: NDArray[np.bool_], unit_count: int, options: ReadOptions
) -> bool:
    found = numbers[~np.isnan(numbers)]
    if options.edges is not None:
        return len(found) > 0 or not wordy.any()
    if len(np.unique(found)) > _MOST_NUMBERED_STATES:
        return True
    return unit_count <= 1 and 10 * int(wordy.sum()) <= len(found)
