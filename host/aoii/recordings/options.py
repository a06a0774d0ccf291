"""What a user can say about a recording, and the limits on its size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal
from zoneinfo import ZoneInfo

from aoii.errors import UserError

MAX_BYTES = 256_000_000
MAX_LINES = 3_000_000
MAX_LINE_BYTES = 100_000
MAX_COLUMNS = 500
MAX_COLUMNS_READ = 16
MAX_FEED_BYTES = 20_000_000
MAX_SLOTS = 10_000_000
MAX_STATES = 64
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
TimeUnit = Literal["ms", "s", "min", "h", "d"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field is the command-line option of that name. None leaves it to the files."""

    column: str | Sequence[str] | None = None
    edges: tuple[float, ...] | None = None
    entity: str | None = None
    time_column: str | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    timezone: ZoneInfo | None = None
    decimal: DecimalMark | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,) if isinstance(self.column, str) else tuple(self.column or ())

    def __post_init__(self) -> None:
        if self.edges is None:
            return
        if not 0 < len(self.edges) < MAX_STATES:
            raise UserError(f"--edges takes 1 to {MAX_STATES - 1} numbers, not {len(self.edges)}.")
        rising = all(low < high for low, high in pairwise(self.edges))
        if not rising or not all(map(math.isfinite, self.edges)):
            raise UserError("--edges must be finite and rising, with a decimal point: 18,20.5,23.")
