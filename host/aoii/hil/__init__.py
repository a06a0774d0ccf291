"""Hardware-in-the-loop runs, on the virtual testbed or on real boards."""
