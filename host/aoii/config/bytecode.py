"""The firmware as it is flashed: precompiled, so that a board boots fast and in little memory."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import aoii_firmware
import aoii_protocol


def firmware_sources() -> dict[str, Path]:
    """Each file of the two packages, by its path in a board's lib folder."""
    return {
        f"{package.__name__}/{path.relative_to(package.__path__[0]).as_posix()}": path
        for package in (aoii_protocol, aoii_firmware)
        for path in sorted(Path(package.__path__[0]).rglob("*.py"))
    }


def compile_all(sources: dict[str, Path]) -> dict[str, bytes]:
    """Plain bytecode of format 6, which every MicroPython from 1.19 on can load."""
    return {
        name.removesuffix(".py") + ".mpy": compile_module(name, path.read_bytes())
        for name, path in sources.items()
    }


@cache
def compile_module(name: str, source: bytes) -> bytes:
    import mpy_cross

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "module.py")
        path.write_bytes(source)
        compiler = mpy_cross.run("-s", name, str(path), stderr=subprocess.PIPE, text=True)
        complaint = compiler.communicate()[1]
        if compiler.returncode:
            raise SyntaxError(f"MicroPython cannot compile {name}: {complaint}")
        return path.with_suffix(".mpy").read_bytes()
