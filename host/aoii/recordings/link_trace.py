"""A radio link's history: which of its frames were delivered."""

from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aoii.errors import UserError
from aoii.recordings.account import Account, Skip
from aoii.recordings.cells import plain
from aoii.recordings.decoding import Allowance
from aoii.recordings.table import Table, open_table
from aoii.recordings.wording import quoted

_OUTCOMES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def load_link_trace(path: str | PathLike[str]) -> NDArray[np.bool_]:
    """For each row of the file, in its order, whether the column `received` says delivered.

    The losses' pattern is the point of a trace, so a bad row is refused, never skipped.
    """
    table = open_table(Path(path), Allowance.full())
    account = Account()
    lines, (cells,) = table.read([_outcome_column(table)], account, allow_short=True)
    if Skip.RAGGED in account.skipped:
        raise UserError(f"{account.examples[Skip.RAGGED]} has too many cells. Mend that line.")
    outcomes = [_OUTCOMES.get(plain(cell)) for cell in cells]
    if None in outcomes:
        row = outcomes.index(None)
        raise UserError(
            f"{quoted(cells[row])} in {table.file_name} line {lines[row]} is neither "
            "1 (delivered) nor 0 (lost). Mend that line."
        )
    return np.array(outcomes, bool)


def _outcome_column(table: Table) -> int:
    for name in ("received", "delivered"):
        if (index := table.find(name)) is not None:
            return index
    raise UserError(
        f"{table.file_name} needs a column 'received', with 1 for each frame that was delivered "
        f"and 0 for each that was lost. {table.choices()}"
    )
