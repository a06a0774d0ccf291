"""Finds an interpreter for the simulated boards: MicroPython if at all possible."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_cache_path

from aoii.errors import UserError

log = logging.getLogger(__name__)

_VERSION = "1.29.0"
_NEEDS = "import binascii, cryptolib, hashlib, io, json; binascii.crc32, hashlib.sha256, io.IOBase"
_INSTALL_TIMEOUT_S = 120


class Runtime(NamedTuple):
    name: str
    executable: str

    def command(self, script: Path, heap_kib: int) -> list[str]:
        limit = ["-X", f"heapsize={heap_kib}k"] if self.name == "micropython" else []
        return [self.executable, *limit, str(script)]


CPYTHON = Runtime("cpython", sys.executable)


@cache
def find_runtime() -> Runtime:
    """The MicroPython that AOII_MICROPYTHON names, or one from PATH, or one installed once."""
    if chosen := os.environ.get("AOII_MICROPYTHON"):
        # Boards run in folders of their own, so the path must be absolute.
        executable = os.path.abspath(shutil.which(chosen) or chosen)
        if not _works(executable):
            raise UserError(
                f"AOII_MICROPYTHON is {chosen!r}, which does not run as a MicroPython with "
                "cryptolib. Name another, or unset it."
            )
        return Runtime("micropython", executable)
    prefix = user_cache_path("aoii") / f"micropython-{_VERSION}"
    cached = str(prefix / "bin" / "micropython")
    for candidate in (shutil.which("micropython"), cached):
        if candidate and _works(candidate):
            return Runtime("micropython", candidate)
    log.warning("Installing MicroPython %s from conda-forge into %s (once).", _VERSION, prefix)
    problem = _install(prefix)
    if _works(cached):
        return Runtime("micropython", cached)
    log.warning("Could not install MicroPython (%s). The firmware runs on CPython.", problem)
    return CPYTHON


def _works(executable: str) -> bool:
    try:
        result = subprocess.run([executable, "-c", _NEEDS], capture_output=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return result.returncode == 0


def _install(prefix: Path) -> str:
    """Returns what went wrong, in case it did."""
    try:
        prefix.parent.mkdir(parents=True, exist_ok=True)
        # Built aside and then renamed, so that no run ever finds half an installation.
        with tempfile.TemporaryDirectory(dir=prefix.parent) as scratch:
            draft = Path(scratch, "prefix")
            # In a process of its own, which can be timed out when the network stalls.
            result = subprocess.run(
                [sys.executable, "-m", __name__, str(draft), f"micropython =={_VERSION}"],
                capture_output=True,
                text=True,
                timeout=_INSTALL_TIMEOUT_S,
            )
            if result.returncode and not (draft / "bin" / "micropython").exists():
                return " ".join(result.stderr.strip().splitlines()[-1:])
            if not _works(str(prefix / "bin" / "micropython")):
                shutil.rmtree(prefix, ignore_errors=True)
                draft.rename(prefix)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return "it does not run on this system"


async def _download(prefix: str, *packages: str) -> None:
    import rattler

    records = await rattler.solve(
        ["conda-forge"], packages, virtual_packages=rattler.VirtualPackage.detect()
    )
    await rattler.install(records, target_prefix=prefix, show_progress=False)


if __name__ == "__main__":
    import asyncio

    asyncio.run(_download(*sys.argv[1:]))
