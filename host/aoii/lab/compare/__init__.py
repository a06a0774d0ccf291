"""Comparing policies on one testbed, for `aoii compare`."""
