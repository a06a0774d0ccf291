"""What each way of keeping a monitor up to date would have done over a recording."""
