"""The code that every simulated board loads: the firmware, and the stand-ins beneath it."""

from pathlib import Path

from aoii.config.bytecode import compile_all, firmware_sources
from aoii.lab.virtual.runtime import Runtime

_STAND_INS = Path(__file__).parent / "board"
_ENTRY = "power_on.py"


def install_library(folder: Path, runtime: Runtime) -> Path:
    """Returns the script that starts a board."""
    sources = firmware_sources() | {path.name: path for path in _STAND_INS.glob("*.py")}
    files = {_ENTRY: sources.pop(_ENTRY).read_bytes()}
    if runtime.name == "micropython":
        files |= compile_all(sources)
    else:
        files |= {name: path.read_bytes() for name, path in sources.items()}
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / _ENTRY
