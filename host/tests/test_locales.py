"""Commands print names and units whatever the locale can hold."""

import os
import subprocess
import sys

import pytest

PROGRAM = r"""
from aoii.cli.main import main

main(["--version"], standalone_mode=False)
print("\u00b0C, CO\u2082")
"""


@pytest.mark.parametrize(
    ("encoding", "printed"),
    [("ascii", "°C, CO₂".encode()), ("cp1252", b"\xb0C, CO\\u2082")],
)
def test_text_that_the_locale_lacks_stops_no_command(encoding, printed):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    result = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines()[-1] == printed
