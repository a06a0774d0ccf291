"""The ready regression suite, which `aoii check` runs on a firmware folder or on real boards."""
