"""The code that a simulated board loads: what is in its flash, and the stand-ins beneath that."""

import json
import os
from functools import lru_cache
from pathlib import Path

from aoii.config.bytecode import (
    LOADER_SOURCE,
    PLAIN_MAIN,
    compile_all,
    compile_module,
    firmware_files,
)
from aoii.config.firmware_folder import sources_in
from aoii.config.settings import (
    MAIN_FILE,
    RELEASED_BOOTS_FILE,
    UPDATE_FOLDER,
    board_files,
    outside_sources,
    source_crc,
)
from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.config.user_code import CODE_FOLDER
from aoii.errors import UserError
from aoii.lab.virtual.runtime import Runtime
from aoii_protocol.files import BOOTS_FILE, BUNDLE_FILE, SETTINGS_FILE, TUNING_FILE

_STAND_INS = Path(__file__).parent / "board"
_ENTRY = "power_on.py"
_NEWER_BOARD_KEYS = ("vext", "display", "sleep_ma", "reserved")


def install_stand_ins(folder: Path, runtime: Runtime) -> Path:
    """Writes the stand-ins for a board's hardware, and returns the script that starts a board."""
    sources = {path.name: path for path in _STAND_INS.glob("*.py")}
    sources["lora.py"] = sources.pop("board_lora.py")  # imported when the real one would be
    entry = {_ENTRY: sources.pop(_ENTRY).read_bytes()}
    write_files(folder, entry | _modules(sources, runtime))
    return folder / _ENTRY


def flash_files(
    spec: GatewaySpec | NodeSpec,
    slot_ms: int,
    key: bytes | None,
    runtime: Runtime,
    folder: Path | None = None,
) -> dict[str, bytes]:
    """What `aoii flash` writes, less the radio driver, with the firmware in that folder."""
    sources, files = (
        sources_in(folder) | outside_sources(spec),
        board_files(spec, slot_ms, key, folder),
    )
    if LOADER_SOURCE not in sources:
        files = _as_released(spec, files)
    elif runtime.name == "micropython":
        return firmware_files(sources, {}) | files
    # Firmware 0.1 has no bundle, and CPython could not load one.
    modules = {f"lib/{path}": code for path, code in _modules(sources, runtime).items()}
    return modules | files | {MAIN_FILE: PLAIN_MAIN}


def bundle_on_trial(folder: Path) -> Path | None:
    """The bundle of an update that a board is trying out, if it is."""
    bundle = folder / UPDATE_FOLDER / "new" / BUNDLE_FILE
    return bundle if not (folder / bundle.name).exists() and bundle.exists() else None


def module_bytes(folder: Path, names: list[str]) -> dict[str, int]:
    """The sizes of modules in a board's flash. That of a stand-in or a built-in module is 0."""
    bundle = bundle_on_trial(folder) or folder / BUNDLE_FILE
    bundled = _index_of(bundle, bundle.stat().st_mtime_ns) if bundle.exists() else {}
    return {name: bundled[name] if name in bundled else _size(folder, name) for name in names}


def _size(folder: Path, name: str) -> int:
    stem = name.replace(".", "/")
    for place in (stem, f"lib/{stem}", f"{CODE_FOLDER}/{stem}"):
        for ending in (".py", ".mpy", "/__init__.py", "/__init__.mpy"):
            if os.path.isfile(f"{folder}/{place}{ending}"):  # pathlib would slow every boot
                path = folder / f"{place}{ending}"
                # Only where CPython runs the boards is the firmware not compiled already.
                is_ours = place.startswith("lib/aoii_") and path.suffix == ".py"
                return (
                    len(compile_module(path.name, path.read_bytes()))
                    if is_ours
                    else path.stat().st_size
                )
    return 0


@lru_cache(maxsize=512)
def _index_of(bundle: Path, changed_ns: int) -> dict[str, int]:
    """The size of each module in a bundle, by its name. A package with no code of its own has 0."""
    with bundle.open("rb") as file:
        lines = file.read(int.from_bytes(file.read(2))).decode().split("\n")[1:-1]
    sizes = {
        path[1:].removesuffix(".mpy").removesuffix("/__init__").replace("/", "."): int(length)
        for path, _, length in map(str.split, lines)
    }
    return {name[:at]: 0 for name in sizes for at, c in enumerate(name) if c == "."} | sizes


def write_files(folder: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _modules(sources: dict[str, Path], runtime: Runtime) -> dict[str, bytes]:
    if runtime.name == "micropython":
        return compile_all(sources)
    return {name: path.read_bytes() for name, path in sources.items()}


def _as_released(spec: GatewaySpec | NodeSpec, files: dict[str, bytes]) -> dict[str, bytes]:
    """Today's board files, turned into those that version 0.1 wrote."""
    settings = json.loads(files[SETTINGS_FILE])
    settings["board"] = {
        key: value for key, value in spec.board.items() if not key.startswith(_NEWER_BOARD_KEYS)
    }
    if isinstance(spec, NodeSpec):
        if (source := spec.sensors[0].released_settings) is None:
            raise UserError(f"Firmware 0.1 cannot run {spec.name!r}: it needs a one-state source.")
        settings["node"] = {
            "id": spec.id,
            "key": settings["node"]["key"],
            "states": len(spec.values[0].states),
            "sleep": spec.sleep,
            "read_ms": spec.read_ms,
            "source": source,
            "source_crc": source_crc(spec),
        }
        files[RELEASED_BOOTS_FILE] = files.pop(BOOTS_FILE)
        del files[TUNING_FILE]
    return files | {SETTINGS_FILE: json.dumps(settings).encode()}
