"""The virtual testbed: the unmodified firmware under MicroPython, on simulated boards and air."""
