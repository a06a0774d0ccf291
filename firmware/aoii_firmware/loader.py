"""Serves the firmware's modules to the importer from one file, the bundle.

Looking up a name on littlefs takes dozens of flash reads, and the importer tries several names for
each module. The bundle is opened once, and only the modules that are imported are read from it.
This file is flashed beside the bundle, as `aoii_loader.mpy`.

A bundle is the length of its index in two bytes, the index, and the modules. The index has a line
"/package/module.mpy start length" for each, where the start counts from the end of the index.
"""

import sys

import vfs

_usual_path = sys.path[:]
# These are built in, but a file could override them, so each import would search the flash.
sys.path[:] = [".frozen"]
for _name in "binascii cryptolib hashlib io json machine os select struct time".split():  # noqa: SIM905
    sys.modules[_name] = __import__(_name)

_MOUNT_POINT = "/aoii_code"
_FOLDER, _FILE, _NO_SUCH_FILE = 0x4000, 0x8000, 2


class _Bundle:
    """As much of a file system as the importer uses."""

    def __init__(self) -> None:
        self._file = open("aoii.bundle", "rb")  # noqa: SIM115
        self._index = self._file.read(int.from_bytes(self._file.read(2), "big"))

    def mount(self, read_only: bool, make: bool) -> None:
        pass

    def stat(self, path: str) -> tuple[int, ...]:
        for ending, mode in (("/", _FOLDER), (" ", _FILE)):
            if ("\n" + path + ending).encode() in self._index:
                return (mode, 0, 0, 0, 0, 0, 0, 0, 0, 0)
        raise OSError(_NO_SUCH_FILE)

    def open(self, path: str, mode: str) -> object:
        line = self._index.index(("\n" + path + " ").encode()) + 1
        _, start, length = self._index[line : self._index.index(b"\n", line)].split()
        self._file.seek(2 + len(self._index) + int(start))
        return sys.modules["io"].BytesIO(self._file.read(int(length)))


def _read_in_larger_pieces() -> None:
    """Mounts the flash anew, since most of a read's cost is the same whatever its size."""
    try:
        littlefs = vfs.VfsLfs2(__import__("flashbdev").bdev, readsize=256)  # type: ignore[abstract]
    except (ImportError, OSError):  # it holds another file system
        return
    try:
        littlefs.stat("boot.py")  # the user's, which may have files open under the old mount
    except OSError:
        vfs.umount("/")
        vfs.mount(littlefs, "/")


try:
    _read_in_larger_pieces()
    vfs.mount(_Bundle(), _MOUNT_POINT)
finally:
    sys.path[:] = [_MOUNT_POINT] + _usual_path
