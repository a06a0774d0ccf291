"""Policies: when to poll."""

from aoii.policies.registry import BUILT_IN, DEFAULT_POLICY, make_policy, make_policy_from

__all__ = ["BUILT_IN", "DEFAULT_POLICY", "make_policy", "make_policy_from"]
