"""The run store: one SQLite file with every poll, reply and report, and what was learned."""
