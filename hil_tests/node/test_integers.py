"""An ESP32's floats have single precision, which no MicroPython on a PC shows. So none is used."""

import ast
import json

import pytest

from aoii.config.file import parse_testbed
from aoii.config.firmware_folder import sources_in
from aoii.config.settings import board_files
from aoii_protocol.files import SETTINGS_FILE


def floats_in(source):
    return [
        ast.unparse(node)
        for node in ast.walk(ast.parse(source))
        if isinstance(getattr(node, "op", None), ast.Div)
        or isinstance(getattr(node, "value", None), float)
        or getattr(node, "id", None) in ("float", "math")
    ]


def test_the_search_finds_floats():
    assert len(floats_in("a /= 2; b = 0.5 * float(c) // 2")) == 3


@pytest.mark.parametrize("package", ["aoii_firmware", "aoii_protocol"])
def test_code_on_a_board_makes_no_float(package):
    modules = [path for name, path in sources_in(None).items() if name.startswith(package)]
    assert modules
    assert [found for each in modules for found in floats_in(each.read_bytes())] == []


def test_a_boards_settings_hold_no_float(describe):
    testbed = parse_testbed(describe())
    for spec in (*testbed.gateways, *testbed.nodes):
        floats = []
        settings = board_files(spec, testbed.slot_ms, bytes(16))[SETTINGS_FILE]
        json.loads(settings, parse_float=floats.append)
        assert floats == []
