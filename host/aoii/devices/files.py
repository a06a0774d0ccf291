"""Makes a board's files those of the firmware, and loses none of the user's.

main.py goes first and comes back last. So a board never runs half an installation, and an
interrupted one is mended by doing it all again.
"""

from collections.abc import Callable
from hashlib import sha256
from itertools import count

from aoii.config.settings import MAIN_FILE
from aoii.devices.repl import Repl
from aoii.errors import UserError

_OUR_PACKAGES = ("aoii_firmware", "aoii_protocol")
_DRIVER_PACKAGE = "lora"
_MODULE_SUFFIXES = (".py", ".mpy")
_ASIDE_SUFFIX = ".before-aoii"
_WRITE_ATTEMPTS = 3


class BoardFiles:
    def __init__(self, repl: Repl, wanted: dict[str, bytes], say: Callable[[str], None]) -> None:
        self._repl = repl
        self._wanted = wanted
        self._hashes = {path: sha256(content).digest() for path, content in wanted.items()}
        self._say = say

    def disable_main(self) -> None:
        if self._is_right(MAIN_FILE):
            self._repl.remove(MAIN_FILE)
        elif self._repl.exists(MAIN_FILE):
            self._set_aside(MAIN_FILE)

    def clear_the_way(self) -> None:
        """MicroPython looks in the root before lib, and takes a .py before a .mpy."""
        for package in _OUR_PACKAGES:
            self._unshadow(package)
            for path in self._modules_of(package):
                if path not in self._wanted:
                    self._repl.remove(path)
        if any(path.startswith(f"lib/{_DRIVER_PACKAGE}/") for path in self._wanted):
            self._unshadow(_DRIVER_PACKAGE)
            for path in self._modules_of(_DRIVER_PACKAGE):
                if not self._is_right(path):  # it may be the user's own copy, changed
                    self._set_aside(path)

    def write(self, path: str) -> bool:
        """False if the board had that very file already."""
        if self._is_right(path):
            return False
        for _ in range(_WRITE_ATTEMPTS):
            if self._repl.write(path, self._wanted[path], self._hashes[path]):
                return True
        raise UserError(
            f"{path} reached the board damaged, {_WRITE_ATTEMPTS} times. "
            "Try another USB cable or socket, and run this again."
        )

    def _is_right(self, path: str) -> bool:
        return path in self._hashes and self._repl.sha256(path) == self._hashes[path]

    def _modules_of(self, package: str) -> list[str]:
        paths = self._repl.files_in(f"lib/{package}")
        return [path for path in paths if path.endswith(_MODULE_SUFFIXES)]

    def _unshadow(self, package: str) -> None:
        for suffix in ("", *_MODULE_SUFFIXES):
            if self._repl.exists(package + suffix):
                self._set_aside(package + suffix)

    def _set_aside(self, path: str) -> None:
        names = (f"{path}{_ASIDE_SUFFIX}{f'-{n}' if n > 1 else ''}" for n in count(1))
        free = next(name for name in names if not self._repl.exists(name))
        self._repl.rename(path, free)
        self._say(f"Kept the board's own {path} as {free}.")
