"""Learners for a node that senses in every slot, and reports when the monitor has been wrong.

`summary` reads what the node says it held back, `stretches` gathers that for each held state, and
`patience` turns it into a k. `watch` joins them up. `auto` chooses between `watch` and a polling
policy, by the costs that `comparison` estimates and `skill` corrects.
"""

from aoii.policies.watching.auto import Auto
from aoii.policies.watching.watch import Watch

__all__ = ["Auto", "Watch"]
