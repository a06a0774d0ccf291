"""How the polling policy's real cost compares with that of polling a symmetric source.

A real source has habits that a policy can learn, such as quiet nights, so polling it is often a
quarter cheaper than `comparison` makes it. The ratio is measured while the node is polled. It
starts out hopeful, since polling that is never tried can never prove itself.
"""

from typing import Any

from aoii.policies.markov.stored import number

# Costs here are in deliveries: multiples of what one answered poll costs on average.
_PRIOR_RATIO = 0.8
_PRIOR_DELIVERIES = 500
_MEMORY_DELIVERIES = 5000
# A cycle counts for no more than this, or one outage would be held against the policy for long.
_MOST_EXPECTED_DELIVERIES = 10
_MOST_MEASURED_DELIVERIES = 40


class Skill:
    def __init__(self) -> None:
        self._measured = _PRIOR_RATIO * _PRIOR_DELIVERIES
        self._expected: float = _PRIOR_DELIVERIES

    @property
    def cost_ratio(self) -> float:
        return self._measured / self._expected

    def add_cycle(self, measured_deliveries: float, expected_deliveries: float) -> None:
        """The cost from one reply to the next, and what `comparison` gives for those slots."""
        excess = max(expected_deliveries / _MOST_EXPECTED_DELIVERIES, 1)
        kept = 1 - expected_deliveries / excess / _MEMORY_DELIVERIES
        measured = min(measured_deliveries / excess, _MOST_MEASURED_DELIVERIES)
        self._measured = kept * self._measured + measured
        self._expected = kept * self._expected + expected_deliveries / excess

    def snapshot(self) -> dict[str, Any]:
        return {"measured": self._measured, "expected": self._expected}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._measured = number(snapshot["measured"])
        self._expected = number(snapshot["expected"], least=1)
