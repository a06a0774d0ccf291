"""Keeps a monitor's picture of remote sensors correct for the least radio and battery."""

from aoii.policies import make_policy
from aoii.policies.interface import Policy, Probe, Reply
from aoii_protocol import __version__

__all__ = ["Policy", "Probe", "Reply", "__version__", "make_policy"]
