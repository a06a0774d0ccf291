"""What a board is and holds, and whether the firmware can run on it."""

from typing import NamedTuple

from aoii.config.boards import Profile
from aoii.config.settings import SETTINGS_FILE
from aoii.devices.image import download_advice
from aoii.devices.repl import Repl
from aoii.devices.roles import Role
from aoii.errors import UserError

_OLDEST_MICROPYTHON = (1, 23)
_BYTECODE_FORMAT = 6

# Only the name and the id leave the board: the key is in the same file.
_QUESTIONS = f"""
import json, machine, sys
def aoii_role():
    try:
        with open({SETTINGS_FILE!r}) as file:
            settings = json.load(file)
        return str(settings["name"]), int(settings["node"]["id"]) if "node" in settings else None
    except Exception:
        return None
aoii_survey = (
    bytes(machine.unique_id()) if hasattr(machine, "unique_id") else b"",
    getattr(sys.implementation, "_machine", sys.platform),
    tuple(sys.implementation.version[:2]),
    getattr(sys.implementation, "_mpy", 0) & 0xFF,
    aoii_role(),
)
"""


class Survey(NamedTuple):
    chip_id: str
    machine: str
    version: tuple[int, int]
    bytecode_format: int
    role: Role | None


def survey(repl: Repl) -> Survey:
    chip_id, machine, version, bytecode_format, role = repl.evaluate("aoii_survey", _QUESTIONS)
    return Survey(chip_id.hex(), machine, version, bytecode_format, role and Role(*role))


def check_fit(found: Survey, board: Profile, port: str) -> None:
    processor = found.machine.rpartition(" with ")[2].replace("-", "")
    if not processor.startswith("ESP32"):
        raise UserError(f"The board on {port} is no ESP32, but {found.machine!r}. Check the port.")
    # An S3 board's radio pins are those of a plain ESP32's flash chip.
    if board and processor.startswith("ESP32S3") != board["image"].endswith("S3"):
        raise UserError(
            f"The board on {port} is {found.machine!r}, so it is no {board['title']}. "
            "Check the port, and `board` in the testbed file."
        )
    if found.version < _OLDEST_MICROPYTHON or found.bytecode_format != _BYTECODE_FORMAT:
        raise UserError(
            "The board on {} has MicroPython {}.{}, and aoii needs a 1.x from {}.{} on. {}".format(
                port, *found.version, *_OLDEST_MICROPYTHON, download_advice(board)
            )
        )
