"""Settings that can crash a board, cut it off or spoil its readings, but that 0.1 accepted.

A file with one still loads, with a warning, so that boards which are flashed keep their monitor.
Only `aoii flash` refuses it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from aoii.config.boards import FIRST_INPUT_ONLY_PIN, WAKE_PINS, Profile, pin_keys
from aoii.config.sensors import SensorSpec
from aoii.config.spec import GatewaySpec, NodeSpec

_CONSOLE_PINS = {"ESP32_GENERIC": (1, 3), "ESP32_GENERIC_S3": (19, 20, 43, 44)}
_LINEAR_MV = (150, 2450)
_S3_FULL_SCALE_MV = 3100


class Hazard(NamedTuple):
    text: str
    stops_flash: bool = True


def hazards(spec: GatewaySpec | NodeSpec) -> Iterator[Hazard]:
    board = spec.board
    if not board:  # a wired node need not say what it is
        return
    is_node = isinstance(spec, NodeSpec)
    owner = f"{'node' if is_node else 'gateway'} {spec.name!r}"
    for key in pin_keys(board):
        if harm := harm_of_pin(board, board[key]):
            yield Hazard(f"The board of {owner} has {key} on pin {board[key]}, {harm}")
    for sensor in spec.sensors if isinstance(spec, NodeSpec) else ():
        for text, stops_flash in _sensor_hazards(sensor, board):
            yield Hazard(f"Sensor {sensor.name!r} of {owner} {text}", stops_flash)


def pins_in_use(spec: GatewaySpec | NodeSpec) -> set[int]:
    sensors = spec.sensors if isinstance(spec, NodeSpec) else ()
    pins = {spec.board[key] for key in pin_keys(spec.board)}
    return pins.union(*map(_pins_of, sensors))


def free_wake_pins(board: Profile) -> list[int]:
    """The pins that can wake the chip, and that the board has no other use for."""
    taken = {board[key] for key in pin_keys(board)}.union(board.get("reserved_radio", ()))
    return [pin for pin in sorted(WAKE_PINS[board["image"]] - taken) if not harm_of_pin(board, pin)]


def _pins_of(sensor: SensorSpec) -> list[int]:
    return [pin for pin, _ in sensor.pins.values()]


def harm_of_pin(board: Profile, pin: int) -> str | None:
    """What is wrong with any use of this pin."""
    if pin in _CONSOLE_PINS[board["image"]]:
        return "which carries the console, so using it can cut the board off. Choose another pin."
    if pin in board.get("reserved_memory", ()):
        return "which belongs to the flash chip, so using it crashes the board. Choose another pin."
    return None


def _sensor_hazards(sensor: SensorSpec, board: Profile) -> Iterator[Hazard]:
    is_s3 = board["image"] == "ESP32_GENERIC_S3"
    taken = dict.fromkeys(board.get("reserved_radio", ()), "is wired to an output of the radio")
    for key in ("battery_enable", "vext"):
        if key in board:
            taken[board[key]] = f"the firmware drives as {key}"
    for pin in _pins_of(sensor):
        if harm := harm_of_pin(board, pin):
            yield Hazard(f"is on pin {pin}, {harm}")
        elif pin in taken:
            yield Hazard(f"is on pin {pin}, which {taken[pin]}. Choose another pin.")
    pull, pin = sensor.settings.get("pull", "none"), sensor.settings.get("pin", 0)
    # A board's own button comes with a resistor.
    if pull != "none" and not is_s3 and FIRST_INPUT_ONLY_PIN <= pin != board.get("button"):
        yield Hazard(
            f"asks for a pull on pin {pin}, which has none, so it would float. "
            'Choose a pin below 34, or fit a resistor and set pull = "none".'
        )
    least_mv, most_mv = _LINEAR_MV
    edges_mv = sensor.edges if sensor.kind == "adc" else []
    if outside := [edge for edge in edges_mv if not least_mv <= edge <= most_mv]:
        yield Hazard(
            f"has an edge at {outside[-1]:g} mV, but the ADC is only linear from {least_mv} to "
            f"{most_mv:,} mV. Move the edge, or divide the voltage.",
            # An S3's ADC reads further, if less truly.
            stops_flash=not is_s3 or outside[-1] > _S3_FULL_SCALE_MV,
        )
