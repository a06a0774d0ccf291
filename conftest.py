"""Settings and fixtures for every test folder."""

import os
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

from aoii.lab.virtual.runtime import find_runtime

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent
SHARED = ROOT.parent / "shared"


@pytest.fixture(scope="session")
def shared_file():
    """Finds a recording or reference file beside the checkout, or skips the test."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"needs ../shared/{name}, which is not part of the project")
        return SHARED / name

    return find


@pytest.fixture(scope="session")
def micropython_runtime():
    """Real MicroPython. Its absence skips a test on a desk, and fails it in CI."""
    runtime = find_runtime()
    if runtime.name != "micropython":
        (pytest.fail if os.environ.get("CI") else pytest.skip)("MicroPython could not be installed")
    return runtime


@pytest.fixture
def micropython(micropython_runtime, tmp_path):
    """Runs a program on MicroPython, with both packages on its path, and returns its output."""

    def run(program):
        (tmp_path / "program.py").write_text(program)
        result = subprocess.run(
            [micropython_runtime.executable, tmp_path / "program.py"],
            env={"MICROPYPATH": f"{ROOT / 'protocol'}:{ROOT / 'firmware'}"},
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run
