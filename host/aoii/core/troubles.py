"""What can be wrong with a node, as views and notices tell it."""

from typing import NamedTuple

from aoii.config.spec import NodeSpec
from aoii.core.readings import FAILED, Reading


class Trouble(NamedTuple):
    """What is wrong with a node. The text follows the node's name in a sentence."""

    label: str
    text: str
    is_total: bool = True
    """Whether none of its values can be relied on."""
    advice: str = ""
    """The next thing to try, unless the text says that."""


SILENT = Trouble(
    "NOT ANSWERING",
    "is not answering.",
    advice="Check its battery and its antenna, and then run `aoii doctor`.",
)
DEAF = Trouble(
    "HEARS NOTHING",
    "calls, but does not hear the gateway's answers.",
    advice="Check both antennas, and look for a source of noise near the node.",
)
WEAK_LINK = Trouble(
    "WEAK LINK",
    "has a weak link, on which most packets are lost.",
    is_total=False,
    advice="Move an antenna, or raise the gateway's spreading_factor.",
)
WRONG_KEY = Trouble(
    "WRONG KEY",
    "calls with the wrong key, or a neighbour's node has its id. Flash it again, or put back the "
    "keys file that it was flashed with.",
)
SILENCES = SILENT, DEAF, WRONG_KEY
"""The troubles of a node from which no reading comes."""
SENSOR_FAULT = "SENSOR FAULT"
FLASH_AGAIN = "FLASH AGAIN"


def sensor_trouble(node: NodeSpec, reading: Reading) -> Trouble | None:
    words, sensors = list(reading.faults), [each for each in node.sensors for _ in each.values]
    if raised := reading.raised:
        sensor = sensors[raised.place]
        file = sensor.file.name if sensor.file else "its driver"
        where = f" at line {raised.line} of {file}" if raised.line else ""
        words[raised.place] = f"{words[raised.place]} with {raised.name}{where}"
    named = zip(node.values, words, strict=True)
    faults = [f"{value.name}: {fault}" for value, fault in named if fault]
    faults += [
        f"{each.name}: its alert pin is stuck, loose or chattering, so the node looks instead"
        for place, each in enumerate(sensors)
        if reading.faulty_alerts >> place & 1
    ]
    if not faults:
        return None
    reasons = "" if faults == [f"state: {FAILED}"] else f" ({'; '.join(faults)})"
    advice = "Check the sensor's wires and its supply. `aoii doctor --scan` lists what answers."
    return Trouble(SENSOR_FAULT, f"has a sensor fault{reasons}.", not reading.has_value, advice)
