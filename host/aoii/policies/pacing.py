"""What sets a learner's rate of polls beside its source: the link's losses, and a budget."""

from math import ceil, exp, log, log1p

from aoii.policies.snapshots import Stored, number, slot_number, whole

# Enough polls to know the success within about 3%, and few enough to follow the weather.
_MEMORY_POLLS = 200
# The success of an ordinary link, and how many polls a guess or a user's figure is worth.
_PRIOR_SUCCESS = 0.75
_GUESS_POLLS = 4
_GIVEN_POLLS = 40
# Misses in a row are bad luck until they are this unlikely. After that the node counts as down.
_BAD_LUCK = 1e-3
# Real losses come in bursts even on a good link, and a very bad link must still back off.
_LEAST_PATIENCE_POLLS = 8
_MOST_PATIENCE_POLLS = 200
# Waiting this share of an outage between tries makes it at most that much longer.
_RETRY_SHARE = 1 / 4

# A budget's horizon is the debt that multiplies the cost by e. It starts short, to find the cost
# quickly, and grows with this share of the polls until chance alone no longer moves the cost.
_LEAST_HORIZON_POLLS = 2
_SETTLED_HORIZON_POLLS = 30
_HORIZON_SHARE = 1 / 20
# Polls fall with the cube root of their cost, for which this damps the loop critically.
_DAMPING = 12
# Debt and savings stop at this many horizons, so a long pause earns no long spree.
_MOST_DEBT_HORIZONS = 20
# Wider than any cost that a budget needs, and safe for `exp`.
_LOG_COSTS = (-30.0, 40.0)


class Link:
    """The chance that a poll is answered, and when to try again after one that was not."""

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


class Budget:
    """Finds the poll cost at which a learner spends a given number of polls.

    It is a PI controller on the logarithm of the cost. The error is the debt: polls sent less polls
    allowed. Driving that to 0 meets the budget in total, and not only from now on. The controller
    is quick at first and then slows to about a day, so that the day can spend what the night saves.
    """

    def __init__(self, polls_per_day: float, slots_per_day: float) -> None:
        self._slots_per_day = slots_per_day
        self.polls_per_slot = min(polls_per_day / slots_per_day, 1.0)
        self._longest_horizon_polls = max(polls_per_day, _SETTLED_HORIZON_POLLS)
        self.restart()

    def change(self, polls_per_day: float) -> None:
        """Moves the cost at once by as much as the new rate should need, and keeps the debt."""
        polls_per_slot = min(polls_per_day / self._slots_per_day, 1.0)
        self.log_level -= 2 * log(polls_per_slot / self.polls_per_slot)
        self.polls_per_slot = polls_per_slot
        self._longest_horizon_polls = max(polls_per_day, _SETTLED_HORIZON_POLLS)

    def restart(self) -> None:
        self.polls = 0
        self.debt_polls = 0.0
        self.last_slot: int | None = None
        self.log_level = -2 * log(self.polls_per_slot)

    @property
    def poll_cost(self) -> float:
        if self.polls_per_slot == 1:
            return 0.0
        return exp(_within(self.log_level + self.debt_polls / self._horizon_polls, *_LOG_COSTS))

    def spend(self, slot: int, answered: bool) -> None:
        allowed = 1 if self.last_slot is None else (slot - self.last_slot) * self.polls_per_slot
        self.last_slot = slot
        self.polls += 1
        horizon = self._horizon_polls
        most_debt = _MOST_DEBT_HORIZONS * horizon
        self.debt_polls = _within(self.debt_polls + 1 - allowed, -most_debt, most_debt)
        # The cost has no say while a node is silent, so the level must not wind up then.
        if answered:
            step = self.debt_polls / (_DAMPING * horizon**2)
            self.log_level = _within(self.log_level + step, *_LOG_COSTS)

    def snapshot(self) -> Stored:
        return {
            "polls": self.polls,
            "debt_polls": self.debt_polls,
            "last_slot": self.last_slot,
            "log_level": self.log_level,
        }

    def restore(self, stored: Stored) -> None:
        self.polls = whole(stored["polls"])
        self.debt_polls = number(stored["debt_polls"], least=-1e38)
        self.last_slot = None if stored["last_slot"] is None else slot_number(stored["last_slot"])
        self.log_level = number(stored["log_level"], least=-1e38)

    @property
    def _horizon_polls(self) -> float:
        grown = self.polls * _HORIZON_SHARE
        return _within(grown, _LEAST_HORIZON_POLLS, self._longest_horizon_polls)


def _within(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
