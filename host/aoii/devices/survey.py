"""What a board is: the role it holds, whether the firmware fits it, and what we flashed before."""

import json
from pathlib import Path
from typing import NamedTuple, Self

from aoii.config.boards import OLDEST_MICROPYTHON
from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.config.table import read_table
from aoii.devices.image import check_variant, download_advice
from aoii.devices.repl import Repl
from aoii.drafts import draft_of
from aoii.errors import UserError
from aoii_protocol.files import SETTINGS_FILE
from aoii_protocol.limits import MAX_NODE

_FORMAT = 1
_HEADING = f"""\
# `aoii flash` notes here which chip it flashed as what. Deleting this file does no harm.
format = {_FORMAT}
"""
_BYTECODE_FORMAT = 6

# Only the name and the id leave the board: the key is in the same file.
_QUESTIONS = f"""
import json, machine, sys
def aoii_role():
    try:
        with open({SETTINGS_FILE!r}) as file:
            settings = json.load(file)
        node_id = int(settings["node"]["id"]) if "node" in settings else None
        return (str(settings["name"]), node_id), "radio" in settings
    except Exception:
        return None, False
aoii_survey = (
    "".join(["%02x" % byte for byte in getattr(machine, "unique_id", bytes)()]),
    getattr(sys.implementation, "_machine", sys.platform),
    tuple(sys.implementation.version[:2]),
    getattr(sys.implementation, "_mpy", 0) & 0xFF,
) + aoii_role()
"""


class Role(NamedTuple):
    name: str
    node_id: int | None
    """None for a gateway."""

    @classmethod
    def of(cls, spec: GatewaySpec | NodeSpec) -> Self:
        return cls(spec.name, spec.id if isinstance(spec, NodeSpec) else None)

    def __str__(self) -> str:
        if self.node_id is None:
            return f"gateway {self.name!r}"
        return f"node {self.name!r} (id {self.node_id})"

    def overlaps(self, other: "Role") -> bool:
        """Whether two roles share a name or a node id, and so mean the same board."""
        return self.name == other.name or (self.node_id or -1) == other.node_id


class Survey(NamedTuple):
    chip_id: str
    machine: str
    version: tuple[int, int]
    bytecode_format: int
    role: Role | None
    has_driver: bool
    """Whether it was flashed with a radio driver."""


def survey(repl: Repl) -> Survey:
    found = Survey(*repl.evaluate("aoii_survey", _QUESTIONS))
    return found._replace(role=found.role and Role(*found.role))


def check_fit(found: Survey, spec: GatewaySpec | NodeSpec, port: str) -> None:
    board = spec.board
    processor = found.machine.rpartition(" with ")[2].replace("-", "")
    if not processor.startswith("ESP32"):
        raise UserError(f"The board on {port} is no ESP32, but {found.machine!r}. Check the port.")
    # An S3 board's radio pins are those of a plain ESP32's flash chip.
    if board and processor.startswith("ESP32S3") != board["image"].endswith("S3"):
        raise UserError(
            f"The board on {port} is {found.machine!r}, so it is no {board['title']}. "
            "Check the port, and `board` in the testbed file."
        )
    check_variant(found.machine, spec, f"The image on {port}")
    if found.version < OLDEST_MICROPYTHON or found.bytecode_format != _BYTECODE_FORMAT:
        raise UserError(
            "The board on {} has MicroPython {}.{}, and aoii needs a 1.x from {}.{} on. {}".format(
                port, *found.version, *OLDEST_MICROPYTHON, download_advice(board)
            )
        )


class KnownChips:
    """Which chip was flashed as which gateway or node, kept in a file beside the testbed file."""

    def __init__(self, testbed_path: Path) -> None:
        self._path = testbed_path.with_suffix(".chips")
        self._roles: dict[str, Role] = {}
        if not self._path.exists():
            return
        top = read_table(self._path)
        if top.integer("format", 1, 10**6) > _FORMAT:
            top.refuse("format", "is that of a newer aoii. Upgrade aoii, or delete this file.")
        for chip_id, table in top.named_tables("chips"):
            node_id = table.integer("id", 1, MAX_NODE) if "id" in table else None
            self._roles[chip_id] = Role(table.text("name"), node_id)

    def flashed_as(self, role: Role) -> list[str]:
        return [chip_id for chip_id, known in self._roles.items() if known.overlaps(role)]

    def record(self, chip_id: str, role: Role) -> None:
        """Saves that this chip has the role now, and that no other chip has."""
        for other in self.flashed_as(role):
            del self._roles[other]
        self._roles[chip_id] = role
        text = _HEADING
        for known_id, (name, node_id) in sorted(self._roles.items()):
            text += f"\n[chips.{_quoted(known_id)}]\nname = {_quoted(name)}\n"
            text += f"id = {node_id}\n" if node_id else ""
        with draft_of(self._path) as draft:
            draft.write_text(text, encoding="utf-8")


def _quoted(printable: str) -> str:
    return json.dumps(printable, ensure_ascii=False)
