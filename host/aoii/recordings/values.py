"""What the value cells mean: numbers, or states given as text."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.account import Account, Skip
from aoii.recordings.bulk import factorize, pick
from aoii.recordings.cells import plain_cells
from aoii.recordings.numerals import Numerals, read_numerals
from aoii.recordings.options import DecimalMark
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
    rows: Rows,
    timed: NDArray[np.bool_],
    decimal: DecimalMark | None,
    as_numbers: bool,
    account: Account,
) -> Values:
    """Reads the values of the rows that have a time."""
    texts = plain_cells(rows.values)
    missing = np.fromiter(map(_NO_VALUE.__contains__, texts), bool, len(texts))
    rows.skip(account, Skip.NO_VALUE, np.flatnonzero(timed & missing), rows.values)
    present = timed & ~missing

    numbers = np.full(len(texts), np.nan)
    units: dict[str, str] = {}
    for source in rows.sources:
        held = source.rows.start + np.flatnonzero(present[source.rows])
        numbers[held], source_units = _read_source(rows, source, held, texts, decimal)
        units = source_units | units

    wordy = present & np.isnan(numbers)
    if not _are_numbers(numbers, wordy, len(units), as_numbers):
        return _as_texts(texts, present)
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
    decimal: DecimalMark | None,
) -> Numerals:
    return read_numerals(
        pick(texts, held),
        decimal,
        source.delimiter,
        lambda index: rows.describe(int(held[index]), rows.values),
    )


def _as_texts(texts: list[str], present: NDArray[np.bool_]) -> Values:
    distinct, code_of_row = factorize(texts)
    names = sorted(distinct)
    ranks = {name: rank for rank, name in enumerate(names)}
    rank_of_row = np.array([ranks[text] for text in distinct], np.float64)[code_of_row]
    return Values(np.where(present, rank_of_row, np.nan), names)


def _are_numbers(
    numbers: NDArray[np.float64], wordy: NDArray[np.bool_], unit_count: int, as_numbers: bool
) -> bool:
    found = numbers[~np.isnan(numbers)]
    if as_numbers:
        return len(found) > 0 or not wordy.any()
    measured = (found % 1).any() and len(found) >= wordy.sum()
    if measured or len(np.unique(found)) > _MOST_NUMBERED_STATES:
        return True
    return unit_count <= 1 and 10 * int(wordy.sum()) <= len(found)
