"""The world around a simulated node: the true value of each thing that it senses."""

from collections.abc import Callable

from aoii.config.sensor_kinds import GAIN_ONE, TOP_MV
from aoii.config.sensors import SensorSpec
from aoii.config.spec import NodeSpec
from aoii.config.values import ValueSpec
from aoii.errors import UserError, suggest


class SimulatedSensors:
    """A device's `sensors`. A value is a number in its unit, or the index of a state."""

    def __init__(self, node: NodeSpec, pins: dict[int, Callable[[], int]]) -> None:
        self._node = node
        self._pins = pins
        self._truths: dict[str, Callable[[], float]] = {}

    def set(self, name: str, truth: Callable[[], float]) -> None:
        """Makes the sensor measure `truth()` for the value of this name."""
        sensor, value = self._find(name)
        if sensor.kind not in ("pin", "adc"):
            raise UserError(
                f"{name!r} of node {self._node.name!r} is {sensor.kind}: it cannot be set."
            )
        self._truths[name] = truth
        self._pins[sensor.settings["pin"]] = lambda: _at_pin(sensor, value, truth())

    def get(self, name: str) -> float | None:
        """The true value now, or None if the testbed does not decide it."""
        self._find(name)
        return self._truths[name]() if name in self._truths else None

    def _find(self, name: str) -> tuple[SensorSpec, ValueSpec]:
        found = {v.name: (sensor, v) for sensor in self._node.sensors for v in sensor.values}
        if name not in found:
            raise UserError(
                f"Node {self._node.name!r} has no value {name!r}. {suggest(name, found)}"
            )
        return found[name]


def _at_pin(sensor: SensorSpec, value: ValueSpec, truth: float) -> int:
    """The level, or the millivolts, that a pin or ADC sensor reads as `truth`."""
    settings = sensor.settings
    if sensor.kind == "pin":
        return int(truth) ^ int(settings["invert"])
    if sensor.edges:
        ends = [0, *sensor.edges, TOP_MV]
        return int(ends[int(truth)] + ends[int(truth) + 1]) // 2
    mv = (truth * 10.0**value.decimals * GAIN_ONE - settings["offset"]) / settings["gain"]
    return max(0, min(round(float(mv)), TOP_MV))
