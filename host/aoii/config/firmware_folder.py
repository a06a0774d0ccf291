"""The firmware to flash or simulate: the installed one, or that in a user's folder."""

import ast
import glob
import hashlib
import os
import re
import subprocess
from collections.abc import Iterable
from pathlib import Path

import aoii_firmware
import aoii_protocol
from aoii.config.boards import Profile, boards_in, built_in_boards
from aoii.config.kind_folders import driver_module
from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.errors import UserError

_FIRMWARE, _PROTOCOL = "aoii_firmware", "aoii_protocol"


def sources_in(folder: Path | None) -> dict[str, Path]:
    """Each file of the firmware and its protocol, by its path as a module.

    The folder is the root of a checkout, or the package `aoii_firmware`, or what holds that. If no
    `aoii_protocol` lies beside it, the installed one is used.
    """
    protocol, package = _packages(folder)
    return _files(protocol, _PROTOCOL) | _files(package, _FIRMWARE)


def _packages(folder: Path | None) -> tuple[Path, Path]:
    protocol = Path(aoii_protocol.__path__[0])
    if folder is None:
        return protocol, Path(aoii_firmware.__path__[0])
    if not folder.is_dir():
        raise UserError(f"There is no folder {folder}. Name the one that holds the firmware.")
    places = (folder / "firmware" / _FIRMWARE, folder / _FIRMWARE, folder)
    package = next((each.resolve() for each in places if _is_firmware(each)), None)
    if package is None:
        raise UserError(
            f"{folder} holds no aoii firmware, which has start.py and node.py. Name the root of "
            f"a checkout, or a copy of the folder {_FIRMWARE}."
        )
    places_beside = (package.parent / _PROTOCOL, package.parent.parent / "protocol" / _PROTOCOL)
    return next((each for each in places_beside if each.is_dir()), protocol), package


def boards_file(folder: Path | None) -> Path:
    """The firmware's `boards.toml`, or the installed one if the folder has none."""
    own = _packages(folder)[1] / "boards.toml"
    return own if own.is_file() else boards_file(None)


def profile_in(folder: Path | None, profile: Profile) -> Profile:
    """A built-in board's profile as that firmware has it. A user's own stays as it is."""
    theirs = boards_in(boards_file(folder)) if folder else {}
    names = [name for name, each in built_in_boards().items() if each == profile]
    return theirs.get(names[0], profile) if names else profile


def check_drivers(folder: Path | None, boards: Iterable[GatewaySpec | NodeSpec]) -> None:
    """Refuses firmware that lacks the driver of a sensor of these boards."""
    package = _packages(folder)[1]
    if not (package / "loader.py").is_file():  # firmware 0.1 has no drivers
        return
    for node in (each for each in boards if isinstance(each, NodeSpec)):
        for sensor in node.sensors:
            path = driver_module(sensor.folder).replace(".", "/") + ".py"
            name = Path(path).parent.name
            places = f"kinds/{name}/driver.py", f"drivers/{name}.py"  # 0.2 had the second
            if path.startswith(_FIRMWARE) and not any((package / p).is_file() for p in places):
                raise UserError(
                    f"The firmware in {folder} has no driver for the {sensor.kind} of node "
                    f"{node.name!r}. Add {path} to it, or use firmware that has this kind."
                )


def check_folder(folder: Path, boards: Iterable[GatewaySpec | NodeSpec] = ()) -> None:
    """Refuses a folder that holds no firmware, a broken file, or too little for these boards."""
    boards_in(boards_file(folder))
    check_drivers(folder, boards)
    for path in sources_in(folder).values():
        try:
            ast.parse(path.read_bytes())
        except (SyntaxError, ValueError) as error:
            raise UserError(f"{path} is not valid Python: {error}.") from None


def identity_of(folder: Path | None) -> dict[str, str]:
    """The firmware's version, a hash of its sources, and its commit if git knows the folder."""
    sources = sources_in(folder)
    header = sources.get(f"{_PROTOCOL}/__init__.py")
    version = re.search(rb"""__version__ = ["'](.+?)["']""", header.read_bytes() if header else b"")
    identity = {
        "version": version[1].decode(errors="replace") if version else "unknown",
        "sha256": _digest(folder).hex()[:16],
    }
    commit = _commit(sources[f"{_FIRMWARE}/start.py"])
    return identity | ({"commit": commit} if commit else {})


def firmware_check(folder: Path | None) -> bytes:
    """Three bytes by which a node tells which firmware it has."""
    return _digest(folder)[:3]


def _digest(folder: Path | None) -> bytes:
    digest, sources = hashlib.sha256(), sources_in(folder) | {"boards": boards_file(folder)}
    for name, path in sorted(sources.items()):
        # Line endings differ between checkouts of one commit.
        code = path.read_bytes().replace(b"\r\n", b"\n")
        digest.update(f"{name} {len(code)}\n".encode() + code)
    return digest.digest()


def _is_firmware(folder: Path) -> bool:
    return (folder / "start.py").is_file() and (folder / "node.py").is_file()


def _files(folder: Path, package: str) -> dict[str, Path]:
    # Editors and macOS leave hidden files that end in .py and are no modules, which glob skips.
    names = glob.glob("**/*.py", root_dir=folder, recursive=True)
    names = sorted(name.replace(os.sep, "/") for name in names)
    # Of a kind of sensor, only the driver runs on a board.
    names = [name for name in names if not name.startswith("kinds/") or name.endswith("/driver.py")]
    return {f"{package}/{name}": folder / name for name in names}


def _commit(file: Path) -> str | None:
    """The commit that a file is checked out from, with "-dirty" if the checkout has changes."""

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(file.parent), *arguments]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL, timeout=20)

    try:
        # A virtual environment may lie inside some other project's checkout.
        git("ls-files", "--error-unmatch", file.name)
        return git("describe", "--always", "--dirty", "--abbrev=12", "--exclude=*").strip()
    except (OSError, subprocess.SubprocessError):
        return None
