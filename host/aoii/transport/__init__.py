"""The host's end of the link: serial ports, gateways, and a session with each node."""
