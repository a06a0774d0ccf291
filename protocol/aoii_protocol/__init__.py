"""What host and boards must agree on. The same files run on CPython and MicroPython."""

__version__ = "0.2.0"


def version_number() -> int:
    """The version as frames carry it: a byte each for major, minor and patch."""
    return int.from_bytes(bytes([int(part) for part in __version__.split(".")]), "big")


def version_text(number: int) -> str:
    return f"{number >> 16}.{number >> 8 & 0xFF}.{number & 0xFF}"
