"""A store's history as charts: `aoii report`, and what the live page shares with it."""
