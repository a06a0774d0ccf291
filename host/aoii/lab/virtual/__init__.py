"""Simulated boards: the unmodified firmware under MicroPython, on models of hardware and air."""
