"""Everything that runs with no real sensor: simulation, replay, planning and simulated boards."""
