"""Keeps a monitor's picture of remote sensors correct for the fewest radio transmissions."""

from aoii.policies.interface import Policy, Probe, Reply
from aoii_protocol import __version__

__all__ = ["Policy", "Probe", "Reply", "__version__"]
