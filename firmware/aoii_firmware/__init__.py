"""MicroPython firmware for nodes and gateways."""
