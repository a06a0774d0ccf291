"""Policies run against a modelled source and link, with no clock, port or frame."""
