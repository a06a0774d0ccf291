"""Finds and loads kinds of sensor. Each is a folder with `kind.py`, `driver.py` and `model.py`.

A folder is built in, or comes from another package, or is named by a testbed file. Only those that
are asked for are loaded.
"""

import importlib
import importlib.util
import re
import sys
import traceback
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

import aoii_firmware
from aoii.config.bytecode import compile_module
from aoii.config.sensor_kinds import Kind
from aoii.config.table import Table
from aoii.errors import UserError

_ENTRY_POINTS = "aoii.sensors"
_BUILT_IN = Path(aoii_firmware.__path__[0], "kinds")


@cache
def built_in_folders() -> dict[str, Path]:
    return {path.parent.name: path.parent for path in sorted(_BUILT_IN.glob("*/kind.py"))}


def find_kind(table: Table, beside: Path) -> Path:
    """The folder that a sensor's `kind` names. A path counts from the folder `beside`."""
    name = table.content.get("kind")
    if isinstance(name, str) and name in built_in_folders():
        return built_in_folders()[name]
    if isinstance(name, str) and "/" in name:
        table.check_name("kind", Path(name).name)
        folder = (beside / Path(name).expanduser()).resolve()
    else:
        folder = _named_folder(table)
    try:
        kind_in(folder)
    except UserError as error:
        table.refuse("kind", f"is {name!r}. {error}")
    return folder


@cache
def kind_in(folder: Path) -> Kind:
    kind = _load(folder, "kind", "KIND")
    if not isinstance(kind, Kind):
        raise _broken(folder, "KIND in kind.py must be an aoii.kinds.Kind")
    if kind.driver and not (_BUILT_IN / kind.driver / "driver.py").is_file():
        raise _broken(folder, f"no built-in driver is named {kind.driver!r}")
    if file := outside_driver(folder, kind):
        try:
            compile_module(file.name, file.read_bytes())
        except (OSError, SyntaxError) as error:
            raise _broken(folder, " ".join(str(error).split())) from None
        if not re.search(rb"\bDriver\b", file.read_bytes()):
            raise _broken(folder, "driver.py has no class Driver")
    return kind


def model_of(folder: Path, bases: tuple[type, ...]) -> Any:
    """The class of a kind's model for simulated boards."""
    model = _load(folder, "model", "Model")
    if not (isinstance(model, type) and issubclass(model, bases)):
        raise _broken(folder, "Model in model.py must be a subclass of aoii.kinds.Chip")
    return model


def outside_driver(folder: Path, kind: Kind) -> Path | None:
    """The file of a kind's driver, if it is not part of the firmware."""
    return None if kind.driver or folder.parent == _BUILT_IN else folder / "driver.py"


def driver_module(folder: Path) -> str:
    """The name by which a board imports a kind's driver."""
    kind = kind_in(folder)
    if outside_driver(folder, kind):
        return f"aoii_kinds.{_unique_name(folder)}"
    return f"aoii_firmware.kinds.{kind.driver or folder.name}.driver"


@contextmanager
def blaming(folders: Iterable[Path]) -> Iterator[None]:
    """Turns an error from the code of these kinds into a message, unless they are built in."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        places = [(at.filename, at.lineno) for at in traceback.extract_tb(error.__traceback__)]
        places += [(error.filename or "", error.lineno)] if isinstance(error, SyntaxError) else []
        outside = {folder for folder in folders if folder.parent != _BUILT_IN}
        for file, line in reversed(places):
            if (path := Path(file)).parent in outside:
                cause = f"{type(error).__name__} at line {line} of {path.name}: {error}"
                raise _broken(path.parent, cause) from error
        raise


def _named_folder(table: Table) -> Path:
    """The folder of an installed kind, or of a built-in one in another letter case."""
    from importlib.metadata import entry_points  # slow, so not for built-in kinds

    entries = {entry.name: entry for entry in entry_points(group=_ENTRY_POINTS)}
    if (name := table.choice("kind", {**built_in_folders(), **entries})) in built_in_folders():
        return built_in_folders()[name]
    entry = entries[name]
    try:
        spec = importlib.util.find_spec(entry.module)
        if not (spec and spec.submodule_search_locations):
            raise ImportError(f"{entry.module} is no folder on Python's path")
    except Exception as error:  # the packages above it are imported, and may raise anything
        table.refuse(
            "kind",
            f"is {entry.name!r}, from the package {entry.dist and entry.dist.name}, which is "
            f"broken: {type(error).__name__}: {error}. Mend or reinstall that.",
        )
    return Path(next(iter(spec.submodule_search_locations))).resolve()


def _load(folder: Path, file: str, name: str) -> Any:
    package = f"aoii_firmware.kinds.{folder.name}"
    if not (folder / f"{file}.py").is_file():
        raise _broken(folder, f"there is no {file}.py")
    if folder.parent != _BUILT_IN:
        package = f"aoii_kind_{_unique_name(folder)}"
        spec = ModuleSpec(package, None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules.setdefault(package, importlib.util.module_from_spec(spec))
    with blaming([folder]):
        return getattr(importlib.import_module(f"{package}.{file}"), name, None)


def _unique_name(folder: Path) -> str:
    return f"{re.sub('[^A-Za-z0-9]', '_', folder.name)}_{zlib.crc32(bytes(folder)):08x}"


def _broken(folder: Path, cause: str) -> UserError:
    return UserError(
        f"The sensor kind in {folder} is broken: {cause.rstrip('.')}. "
        "docs/sensors.md says what a kind needs."
    )
