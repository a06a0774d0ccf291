"""What a testbed will cost in airtime and battery, before it runs."""
