"""Learners for a node that senses in every slot, and reports when the monitor has been wrong.

`patience` works out from the node's summaries how long a change must last to be worth a report.
`watch` is the learner that uses it, and `auto` chooses between that and a polling policy.
"""

from aoii.policies.watching.auto import Auto
from aoii.policies.watching.watch import Watch

__all__ = ["Auto", "Watch"]
