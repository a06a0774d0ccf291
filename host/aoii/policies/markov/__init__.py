"""The policy `markov`, which learns any source with a few states.

`source` turns samples into a transition matrix, whose chance of leaving a state is multiplied by
the `scales`. `forecast` turns that into expected AoII at each age, and so into a wait. `policy`
joins them to the link and the budget.
"""

from aoii.policies.markov.policy import Markov

__all__ = ["Markov"]
