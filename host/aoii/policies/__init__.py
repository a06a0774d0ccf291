"""The learners, which decide when a node is polled and how patiently it watches."""

from aoii.policies.registry import (
    BUILT_IN,
    DEFAULT_POLICY,
    make_policy,
    make_policy_from,
    split_policy,
)

__all__ = ["BUILT_IN", "DEFAULT_POLICY", "make_policy", "make_policy_from", "split_policy"]
