"""Testbeds that need no file, and what `aoii demo` shows of them."""
