"""The firmware as it is flashed: precompiled, so that a board boots fast and in little memory."""

import subprocess
import tempfile
from functools import cache, lru_cache
from pathlib import Path

from aoii.config.folding import folded
from aoii_protocol.files import BUNDLE_FILE

LOADER_SOURCE = "aoii_firmware/loader.py"
FIXED_FILES = {
    "aoii_firmware/loader.mpy": "aoii_loader.mpy",
    "aoii_firmware/chooser.mpy": "aoii_chooser.mpy",
}
"""The modules that lie beside the bundle, under these names. Only flashing changes them."""
_EMPTY_MODULES = ("aoii_firmware/__init__.mpy",)
PLAIN_MAIN = b"import aoii_firmware.start\n\naoii_firmware.start.run()\n"
"""The main.py of firmware 0.1, whose modules are separate files under lib/."""
MAIN = b"import aoii_loader\n" + PLAIN_MAIN


def firmware_files(sources: dict[str, Path], driver: dict[str, bytes]) -> dict[str, bytes]:
    """The bundle of the firmware and a compiled radio driver, and the loader that reads it."""
    compiled = compile_all(sources)
    modules = bundled(compiled) | driver
    index, start = "\n", 0
    for path, code in modules.items():
        index += f"/{path} {start} {len(code)}\n"
        start += len(code)
    bundle = len(index).to_bytes(2) + index.encode("ascii") + b"".join(modules.values())
    fixed = {name: compiled[path] for path, name in FIXED_FILES.items() if path in compiled}
    return {BUNDLE_FILE: bundle} | fixed


def bundled(compiled: dict[str, bytes]) -> dict[str, bytes]:
    """Those of the firmware's modules that go into its bundle."""
    # MicroPython needs no __init__.py, and one that holds only a docstring would still be loaded.
    left_out = {*FIXED_FILES, *_EMPTY_MODULES}
    return {path: code for path, code in compiled.items() if path not in left_out}


def compile_all(sources: dict[str, Path]) -> dict[str, bytes]:
    """Plain bytecode of format 6, which every MicroPython from 1.19 on can load."""
    return dict(_compiled(tuple((name, path.read_bytes()) for name, path in sources.items())))


@lru_cache(maxsize=8)
def _compiled(sources: tuple[tuple[str, bytes], ...]) -> dict[str, bytes]:
    texts = folded(dict(sources))
    return {
        name.removesuffix(".py") + ".mpy": compile_module(name, text)
        for name, text in texts.items()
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
