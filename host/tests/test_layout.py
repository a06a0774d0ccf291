"""Each package imports only what docs/architecture.md allows it."""

import ast
from pathlib import Path

import pytest

import aoii

HOST = Path(aoii.__file__).parent
CORE = {"model", "policies", "config", "core"}
SERVICE = CORE | {"transport", "store", "service"}
MAY_IMPORT = {
    "model": set(),
    "policies": {"model"},
    "recordings": {"model"},
    "config": {"model", "policies", "recordings"},
    "core": CORE,
    "transport": {"config"},
    "store": CORE,
    "service": SERVICE,
    "outputs": SERVICE,
    "devices": SERVICE,
}
INPUT_AND_OUTPUT = {
    "os",
    "select",
    "serial",
    "socket",
    "sqlite3",
    "subprocess",
    "threading",
    "time",
}


def imports_of(package):
    for path in (HOST / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_keeps_to_its_layer(package):
    ours = {name.split(".")[1] for name in imports_of(package) if name.startswith("aoii.")}
    assert {name for name in ours if (HOST / name).is_dir()} <= MAY_IMPORT[package] | {package}


def test_the_core_has_no_input_output_or_clock():
    assert not {name.split(".")[0] for name in imports_of("core")} & INPUT_AND_OUTPUT
