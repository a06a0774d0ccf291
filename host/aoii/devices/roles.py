"""Which chip was flashed as which gateway or node, kept in a file beside the testbed file."""

import json
from pathlib import Path
from typing import NamedTuple, Self

from aoii.config.spec import GatewaySpec, NodeSpec
from aoii.config.toml_file import read_table
from aoii.drafts import draft_of
from aoii_protocol.frames import MAX_NODE

_FORMAT = 1
_HEADING = f"""\
# `aoii flash` notes here which chip it flashed as what. Deleting this file does no harm.
format = {_FORMAT}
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
        """A node that was renamed, or given a new id, is still that node."""
        return self.name == other.name or (self.node_id or -1) == other.node_id


class KnownChips:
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
        """That chip takes the role from any other."""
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
