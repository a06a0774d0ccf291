"""The chance that a poll is answered, and when to try again after one that was not."""

from math import ceil, log, log1p

from aoii.policies.markov.stored import Stored, number, slot_number, whole

_MEMORY_POLLS = 200
_PRIOR_SUCCESS = 0.75
_GUESS_POLLS = 4
_GIVEN_POLLS = 40

# Misses in a row are bad luck until they are this unlikely. After that the node counts as down.
_BAD_LUCK = 1e-3
_LEAST_PATIENCE_POLLS = 8
_MOST_PATIENCE_POLLS = 200
# A node that is down is tried again after this share of the time for which it has been down.
_RETRY_SHARE = 1 / 4


class Link:
    def __init__(self, success: float | None) -> None:
        """A given `success` is only where the estimate starts."""
        self.polls: float = _GUESS_POLLS if success is None else _GIVEN_POLLS
        self.answers = self.polls * (success or _PRIOR_SUCCESS)
        self.misses = 0
        """Polls since the last answer."""
        self.down_since_slot: int | None = None

    @property
    def success(self) -> float:
        return self.answers / self.polls

    def answered(self) -> None:
        # An outage says little about the link that follows it.
        polls = 1 + min(self.misses, self._patience_polls())
        kept = (1 - 1 / _MEMORY_POLLS) ** polls
        self.polls = self.polls * kept + polls
        self.answers = self.answers * kept + 1
        self.misses = 0
        self.down_since_slot = None

    def missed(self, slot: int) -> int:
        """Returns how many slots to leave free before the next try."""
        self.misses += 1
        if self.down_since_slot is None:
            if self.misses < self._patience_polls():
                return 0
            self.down_since_slot = slot
        return ceil((slot - self.down_since_slot) * _RETRY_SHARE)

    def snapshot(self) -> Stored:
        return {
            "polls": self.polls,
            "answers": self.answers,
            "misses": self.misses,
            "down_since_slot": self.down_since_slot,
        }

    def restore(self, stored: Stored) -> None:
        self.polls = number(stored["polls"], least=1)
        self.answers = number(stored["answers"], least=1e-9, most=self.polls)
        self.misses = whole(stored["misses"])
        down_since = stored["down_since_slot"]
        self.down_since_slot = None if down_since is None else slot_number(down_since)

    def _patience_polls(self) -> int:
        if self.misses < _LEAST_PATIENCE_POLLS or self.success >= 1:
            return _LEAST_PATIENCE_POLLS
        unlikely = ceil(log(_BAD_LUCK) / log1p(-self.success))
        return min(max(unlikely, _LEAST_PATIENCE_POLLS), _MOST_PATIENCE_POLLS)
