"""Rehearsing a testbed file on simulated boards, for `aoii monitor --simulate`."""
