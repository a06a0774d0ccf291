"""The host's end of the link: serial ports, gateways and clocks."""
