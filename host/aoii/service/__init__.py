"""The running monitor: it joins core, transport and store, takes commands and publishes status."""
