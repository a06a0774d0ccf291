"""Policies: when to poll."""
