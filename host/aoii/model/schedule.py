"""The ages at which to poll."""

from typing import NamedTuple


class Schedule(NamedTuple):
    """No poll below age `threshold`, a poll at every age from `every_age_from`, even ages between.

    The two are equal except for a source that oscillates. If `every_age_from` is None, odd ages
    are never polled. A poll decided at age j after a delivery in slot g is sent in slot g + j + 1.
    """

    threshold: int
    every_age_from: int | None

    @classmethod
    def from_threshold(cls, threshold: int) -> "Schedule":
        return cls(threshold, threshold)

    def next_age(self, age: int) -> int:
        """The first age at or after `age` with a poll."""
        threshold, every_age_from = self
        if age <= threshold:
            return threshold
        if every_age_from is None or age < every_age_from:
            return age + age % 2
        return age
