"""A sensor's history as one state for each slot, with an account of how it was read."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from aoii.durations import format_duration
from aoii.recordings.account import Account, Skip
from aoii.recordings.wording import counted, shortened


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    states: NDArray[np.uint8]
    """For each slot, the last reading at or before its moment."""
    state_names: tuple[str, ...]
    edges: tuple[float, ...] | None
    """None where each value or text is a state of its own."""
    slot_ms: int
    start: datetime
    """The moment of slot 0. It has a zone if the files or the options give one."""
    readings_per_state: tuple[int, ...]
    gaps_ms: tuple[int, ...]
    file_names: tuple[str, ...]
    account: Account

    @property
    def state_count(self) -> int:
        return len(self.state_names)

    @property
    def readings(self) -> int:
        return sum(self.readings_per_state)

    @property
    def gaps(self) -> int:
        return len(self.gaps_ms)

    @property
    def skipped(self) -> dict[Skip, int]:
        return dict(self.account.skipped)

    def summary(self) -> list[str]:
        """Lines for the user to check that the files were understood."""
        names = self.file_names
        source = names[0] if len(names) == 1 else counted(len(names), "file")
        span_ms = len(self.states) * self.slot_ms
        shares = zip(map(shortened, self.state_names), self.readings_per_state, strict=True)
        lines = [
            f"Read {counted(self.readings, 'reading')} from {source}: {len(self.states):,} slots "
            f"of {format_duration(self.slot_ms)} ({format_duration(span_ms)}) "
            f"from {self.start.isoformat(' ', 'seconds')}.",
            *self.account.notes,
            f"Readings in {self.state_count} states: "
            f"{', '.join(f'{name} ({count:,})' for name, count in shares)}.",
        ]
        if self.gaps_ms:
            lines.append(
                f"Held the last reading across {counted(self.gaps, 'gap')}: "
                f"{format_duration(sum(self.gaps_ms))} in all, "
                f"the longest {format_duration(max(self.gaps_ms))}."
            )
        if self.skipped:
            lines.append(f"Skipped {counted(sum(self.skipped.values()), 'row')}:")
        return lines + self.account.skip_lines()
