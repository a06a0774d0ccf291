"""The regret of one run against the symmetric source, measured in expected AoII.

The expectation, given when the deliveries came, has less variance than the AoII that occurs, and
needs no walk through the slots.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from aoii.model.parameters import MAX_SLOTS, Problem
from aoii.model.regret import Yardstick
from aoii.policies.interface import Reply

_AGES_REMEMBERED = 4096


class Totals(NamedTuple):
    """Sums over the slots so far. AoII is the expected one, given when the deliveries came."""

    aoii: float
    polls: int
    regret: float


class RegretMeter:
    """Charges each poll of a run against the optimal schedule of one problem."""

    def __init__(self, problem: Problem) -> None:
        self._yardstick = Yardstick(problem)
        self._charges = lru_cache(_AGES_REMEMBERED)(self._work_out_charges)

    def totals(
        self, polls: Iterable[tuple[int, Reply | None]], checkpoints: Iterable[int]
    ) -> Iterator[Totals]:
        """The totals after each of `checkpoints`, which are rising numbers of slots."""
        charges = self._charges
        remaining = iter(checkpoints)
        checkpoint = next(remaining)
        aoii = regret = 0.0
        age_zero_poll = 0
        # The poll that is never sent brings out the checkpoints after the last real one.
        for sent, (slot, reply) in enumerate(chain(polls, [(MAX_SLOTS, None)])):
            while slot >= checkpoint:
                age = checkpoint - age_zero_poll
                summed_aoii, waiting_regret, _, _ = charges(age)
                yield Totals(aoii + summed_aoii, sent, regret + waiting_regret)
                if not (checkpoint := next(remaining, 0)):
                    return
            summed_aoii, _, answered_regret, lost_regret = charges(slot - age_zero_poll)
            if reply is None:
                regret += lost_regret
            else:
                regret += answered_regret
                aoii += summed_aoii
                age_zero_poll = slot + 1

    def _work_out_charges(self, age: int) -> tuple[float, float, float, float]:
        """The AoII and regret of waiting to `age`, and the regret of an answered and a lost poll.

        A cycle is charged at its end as if it had waited all along. A lost poll corrects that.
        """
        waiting = self._yardstick.waiting_regret(age)
        answered = waiting + self._yardstick.polling_regret(age)
        lost = answered - self._yardstick.waiting_regret(age + 1)
        return self._yardstick.summed_aoii(age), waiting, answered, lost
