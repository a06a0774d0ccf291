"""How long to wait after a delivery.

A cycle runs from one delivery to the next. With threshold n it lasts n + 1/ρ slots and takes 1/ρ
polls, on average, so a delivery costs λ/ρ. A cycle is best ended when the expected AoII reaches the
cost per slot of what will follow. If the held state is still right, that is another cycle like
this one, and the rule is Whittle's: end it when the staleness reaches λ/ρ. If it is wrong, a usual
cycle follows, which may be cheaper: so a state that is costly to hold is given up early.
"""

from math import cbrt, inf, sqrt
from typing import NamedTuple

from aoii.policies.markov.forecast import AtAge, Forecast

_USUAL_CYCLES = 16
# Where polling seems not to pay, this share of the AoII is still spent on it. A forecast can be
# wrong, and the cost of a change that lasts grows with the square of the time it goes unseen.
_INSURANCE_SHARE = 0.1
_TRUSTED_SHARE = 1 / 8


class Cycle(NamedTuple):
    slots: float
    summed_aoii: float

    def towards(self, latest: "Cycle") -> "Cycle":
        """One step of a moving average."""
        return Cycle(
            self.slots + (latest.slots - self.slots) / _USUAL_CYCLES,
            self.summed_aoii + (latest.summed_aoii - self.summed_aoii) / _USUAL_CYCLES,
        )


def best_cycle(
    forecast: Forecast, delivery_cost: float, usual: Cycle | None, most_slots: float
) -> Cycle:
    usual_rate = inf if usual is None else (usual.summed_aoii + delivery_cost) / usual.slots
    last_age, last_gain, summed_aoii = 0, -inf, 0.0
    for age, wrong, aoii, staleness in forecast.outlooks():
        summed_aoii = max(age * aoii - staleness, 0)
        dearer_by = max(summed_aoii + delivery_cost - age * usual_rate, 0)
        gain = max(staleness + wrong * dearer_by, _INSURANCE_SHARE * age * aoii) - delivery_cost
        if gain >= 0 or age >= most_slots:
            overshoot = (age - last_age) * gain / (gain - last_gain) if gain > 0 else 0
            slots = min(age - overshoot, most_slots)
            return Cycle(slots, summed_aoii - (age - slots) * aoii)
        last_age, last_gain = age, gain
    return Cycle(last_age, summed_aoii)


def worth_of_delivery(outlook: AtAge) -> float:
    """The most that a delivery at this age is worth paying, with no regard to other states."""
    return max(outlook.staleness, _INSURANCE_SHARE * outlook.age * outlook.aoii)


def trusted_slots(known_slots: int, delivery_cost: float) -> float:
    """How far ahead to believe a forecast, for a source that has been followed for so long."""
    return max(_TRUSTED_SHARE * known_slots, sqrt(2 * delivery_cost), 1)


def shortest_cycle_slots(most_leaving: float, delivery_cost: float) -> float:
    """The best cycle for a source that leaves with this chance and never returns."""
    return cbrt(3 * delivery_cost / most_leaving)
