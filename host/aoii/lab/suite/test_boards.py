"""Each board's profile and drivers agree with how it is really wired."""

import tomllib
from pathlib import Path

import pytest

from aoii.config.boards import built_in_boards
from aoii.config.firmware_folder import boards_file
from aoii.config.radio import REGIONS
from aoii.config.spec import NodeSpec
from aoii.lab.suite.steps import Settings, Start, Trial, any_testbed, cases, near, since
from aoii.lab.virtual.wiring import BATTERY_DIVIDERS, SX1276_ANTENNA

_RADIOS: dict[str, Settings] = {
    **{name: {"radio": {"region": name}} for name in REGIONS},
    "weakest": {"radio": {"power_dbm": 2, "spreading_factor": 12, "coding_rate": 8}},
    "strongest": {"radio": {"power_dbm": 22, "frequency_mhz": 869.525, "bandwidth_khz": 250}},
}
_CHIPS = {each["chip"]: {"board": name} for name, each in reversed(built_in_boards().items())}
# From the data sheets. A T-Beam's power chip: the bits that say which it is; then by register the
# bits that give the radio 3.3 V, cut the GPS and measure the cell; and its registers at 3.85 V.
_POWER_CHIPS = {
    "axp192": (0x03, {0x28: (0xF0, 0xF0), 0x12: (0x0C, 0x04), 0x82: (0x80, 0x80)}),
    "axp2101": (0x4A, {0x93: (0x1F, 28), 0x90: (6, 2), 0x50: (0x1F, 0x10), 0x30: (3, 1)}),
}
_CELL_REGISTERS = {0x00: 0x08, 0x01: 0x20, 0x34: 0x0F, 0x35: 0x0A, 0x78: 0xDA, 0x79: 0x0C}
_CELL_MV = 3850


def _every_board(firmware: str | None) -> dict[str, Settings]:
    """A profile that only the firmware under test has is taken at its word."""
    theirs = tomllib.loads(boards_file(Path(firmware) if firmware else None).read_text("utf-8"))
    new = {name: each for name, each in theirs.items() if name not in built_in_boards()}
    return {name: {"board": name, "boards": new} for name in built_in_boards() | new}


def _expect_radios(trial: Trial) -> None:
    for spec in trial.testbed.boards:
        device = trial.world.devices[spec.name]
        radio = (spec.gateway if isinstance(spec, NodeSpec) else spec).radio
        if not radio:
            continue
        assert device.radio.tuning
        wanted = vars(radio) | {"preamble_symbols": 8, "sync_word": 0x12, "checks_packets": True}
        if device.chip == "sx1276":
            wanted |= {"antenna": SX1276_ANTENNA, "power_dbm": min(radio.power_dbm, 17)}
        elif device.resets == ["power"]:  # after a deep sleep the chip still knows these
            is_known = device.wiring is not spec.board
            wanted |= {"tcxo_mv": device.wiring.get("tcxo_mv"), "calibrated": True}
            wanted |= {"image_calibrated": True, "command 0x93": 0x30}
            wanted |= {"dio2_switch": True, "command 0x96": 1} if is_known else {}
        told = device.radio.told | device.radio.tuning._asdict()
        for key in sorted(wanted.keys() - {"region", "duty_permille"}):
            trial.expect(f"the radio's {key}", told.get(key), wanted[key], spec.name)


@any_testbed
@since("0.2")
@cases(_CHIPS, _RADIOS)
def test_the_radio_is_told_what_the_file_says(polled: Start) -> None:
    trial = polled()
    _expect_radios(trial)
    trial.await_readings(2, within_slots=30)


@since("0.3")
@pytest.mark.cases.with_args(_every_board)
def test_a_board_works_on_its_true_wiring(start: Start, case: Settings) -> None:
    trial = start(sleep="deep", period=2)
    node, wiring, wrong = trial.node, trial.node.wiring, list[str]()
    pin, ratio, enable, level = BATTERY_DIVIDERS.get(case["board"], (None, 1, None, None))

    def is_connected() -> bool:
        return enable is None or node.pads[enable].output == level

    def note_switch() -> None:
        state = node.radio.meter.state
        fed = node.pads[wiring["vext"]].output == 0 if wiring.get("switch_needs_vext") else True
        rx = node.pads[wiring["rx_enable"]].output if "rx_enable" in wiring else None
        if state in ("receive", "transmit") and not (fed and rx in (None, state == "receive")):
            wrong.append(state)

    if pin:
        node.pins[pin] = lambda: round(_CELL_MV / ratio) * is_connected()
    trial.world.air.taps.append(lambda _: note_switch())
    trial.start()
    _expect_radios(trial)
    trial.run(6)
    trial.expect("the readings in six slots", len(trial.heard), 3)
    trial.expect("the states in which the antenna was not connected", wrong, [])
    if pin:
        trial.expect("the battery in mV", trial.heard[-1].battery_mv, near(_CELL_MV, 25))
    trial.run(1)
    trial.expect("the sleep", (node.cpu.state, node.radio.meter.state), ("deep", "sleep"))
    for key, rest in (("cs", 1), ("reset", 1), ("rx_enable", 0)):
        if key in wiring:
            trial.expect(f"the pin {key} in sleep", node.pads[wiring[key]].output, rest)
    for name, device in trial.world.devices.items():
        if "display" in wiring:
            said = [device.registers.get((wiring["display"][0], 0x3C, n)) for n in range(3)]
            trial.expect("the commands that darken the display", said, [0xAE, 0x8D, 0x10], name)
    if "vext" in wiring:
        trial.expect("Vext on in sleep", node.pads[wiring["vext"]].output == 0, False)


@since("0.3")
@pytest.mark.parametrize("chip", _POWER_CHIPS)
def test_a_power_chip_feeds_the_radio_and_tells_the_cell(start: Start, chip: str) -> None:
    trial, (identity, wanted) = start(board="t-beam", sleep="light"), _POWER_CHIPS[chip]
    before = _CELL_REGISTERS | {3: identity} | {at: 0xFF ^ bits for at, (_, bits) in wanted.items()}
    for device in trial.world.devices.values():
        device.registers = {(21, 0x34, at): bits for at, bits in before.items()}
    trial.await_readings(2, within_slots=3)
    for name, device in trial.world.devices.items():
        for at, (mask, bits) in wanted.items():
            right = hex(before[at] & ~mask | bits)
            trial.expect(
                f"{chip} register {at:#x}", hex(device.registers[21, 0x34, at]), right, name
            )
    trial.expect("the battery in mV", trial.heard[-1].battery_mv, near(_CELL_MV, 20))
