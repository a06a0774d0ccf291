"""What the tables and figures of the lab's commands have in common."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

from aoii.wording import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours for colour-blind readers, each with a marker of its own.
STYLES = (
    ("#D55E00", "o"),
    ("#009E73", "^"),
    ("#0072B2", "v"),
    ("#CC79A7", "D"),
    ("#56B4E9", "P"),
    ("#E69F00", "h"),
    ("#000000", "s"),
)
_TEXT_COLUMNS = 80


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Aligns the first column to the left and the others to the right. A lone cell is a heading."""
    columns = zip(*(row for row in rows if len(row) > 1), strict=True)
    first, *widths = (max(map(len, column)) for column in columns)
    return [
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in rows
    ]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(
            [as_text(each) if isinstance(each, str) else each for each in row]
            for row in (header, *rows)
        )
    return path


def paragraph(text: str) -> str:
    return "\n" + fill(text, _TEXT_COLUMNS, break_on_hyphens=False)


@contextmanager
def drawing(paths: Sequence[Path], inches: tuple[float, float], points: int) -> Iterator["Figure"]:
    """A figure with text of that size, saved to each path in the format of its suffix."""
    import matplotlib
    from matplotlib.figure import Figure

    style: dict[Any, Any] = {
        "font.size": points,
        "text.parse_math": False,  # labels hold users' text
        "pdf.fonttype": 42,  # publishers refuse the default Type 3 fonts
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlelocation": "left",
        "grid.alpha": 0.25,
        "legend.frameon": False,
    }
    with matplotlib.rc_context(style):
        figure = Figure(figsize=inches, layout="constrained")
        yield figure
        for path in paths:
            figure.savefig(path, dpi=200)
