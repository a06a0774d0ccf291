"""What can be wrong with a node."""

from typing import NamedTuple


class Trouble(NamedTuple):
    label: str
    text: str
    """Follows the node's name."""


SILENT = Trouble("NOT ANSWERING", "is not answering.")
SENSOR_FAULT = Trouble("SENSOR FAULT", "has a sensor fault.")
WRONG_KEY = Trouble(
    "WRONG KEY",
    "calls with the wrong key, or a neighbour's node has its id. Flash it again, or put back the "
    "keys file that it was flashed with.",
)
