"""The driver alone shows its faults on the models. So the firmware's tests could fail."""

import json

import pytest

SX1262, SX1276 = "heltec-v3", "heltec-v2"

PRELUDE = """
import aoii_loader, json, time, lora
from machine import SPI, Pin
from chip_base import note
pins = {name: Pin(pin) for name, pin in json.load(open("wiring.json")).items() if name != "chip"}
spi = SPI(1, 1, sck=pins["sck"], mosi=pins["mosi"], miso=pins["miso"])

def sx1276(**config):
    config["freq_khz"] = 868300
    return lora.SX1276(spi, pins["cs"], pins["dio0"], reset=pins["reset"], lora_cfg=config)

def sx1262(dio1=pins.get("dio1"), tcxo_us=5000, **config):
    config["freq_khz"] = 868300
    cs, busy, reset = pins["cs"], pins["busy"], pins["reset"]
    return lora.SX1262(spi, cs, busy, dio1, True, 1800, tcxo_us, reset, config)

def send(modem):
    modem.prepare_send(b"hello")
    modem.start_send()
    time.sleep_ms(1000)
    note("outcome", still_sending=modem.poll_send() is True)

try:
    {program}
except (RuntimeError, KeyError) as error:
    note("outcome", error=type(error).__name__)
"""


@pytest.fixture
def run_driver(chip_bench):
    """Runs a program in place of the gateway's firmware, and returns all that was noted."""

    def run(board, program, arrivals=()):
        rig = chip_bench(board, wiring={"switch_needs_vext": False}).rig
        device = rig.devices["hub"]
        (device.folder / "main.py").write_text(PRELUDE.replace("{program}", program))
        (rig.devices["node"].folder / "main.py").write_text("")
        rig.start()
        for at_ms, packet, crc_ok in arrivals:
            event = "packet", packet.hex(), -90, 0, crc_ok
            rig.agenda.at(at_ms, lambda event=event: device.interrupt(*event))
        while rig.clock.now_ms() < 5000:
            rig.clock.wait([], 5000)
        facts = {}
        for line in (device.folder / "chip.log").read_text().splitlines():
            facts |= json.loads(line)
        return facts

    return run


@pytest.mark.parametrize(
    ("board", "program", "fault"),
    [
        (SX1276, "send(sx1276())", {"crc": False, "preamble_symbols": 8, "antenna_dbm": None}),
        (SX1276, "send(sx1276(tx_ant='PA_BOOST', output_power=20))", {"antenna_dbm": 10}),
        (SX1276, "sx1276(rx_boost=True)", {"error": "KeyError"}),
        (SX1262, "send(sx1262())", {"dc_dc": False, "calibrated": False, "preamble_symbols": 12}),
        (SX1262, "send(sx1262(dio1=None))", {"still_sending": True}),
        (SX1262, "send(sx1262(tcxo_us=1000))", {"error": "RuntimeError"}),
        (
            SX1262,
            "m = sx1262(output_power=14); m.configure({'pa_ramp_us': 40}); send(m)",
            {"antenna_dbm": 22},
        ),
    ],
)
def test_a_setting_goes_wrong(run_driver, board, program, fault):
    facts = run_driver(board, program)
    assert {key: facts[key] for key in fault} == fault


def test_an_sx1276_left_receiving_gives_stale_bytes_after_a_crc_error(run_driver):
    program = (
        "m = sx1276(); m.start_recv(continuous=True); time.sleep_ms(1000); m.poll_recv();"
        "time.sleep_ms(1000); note('read', text=bytes(m.poll_recv()).decode())"
    )
    arrivals = [(1000, b"damaged", False), (2000, b"healthy", True)]
    assert run_driver(SX1276, program, arrivals)["text"] == "damaged"
