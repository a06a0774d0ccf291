"""Puts the firmware, the radio driver and the settings on a real board."""
