"""The monitor's decisions: sessions, scheduling, estimates and events. It has no I/O or clock."""
