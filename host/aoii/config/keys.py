"""Nodes' keys, in an owner-only file beside the testbed file."""

import logging
import os
import re
import secrets
from pathlib import Path

from aoii.config.spec import Testbed
from aoii.config.table import read_table
from aoii.drafts import draft_of
from aoii.errors import UserError
from aoii_protocol.ccm import KEY_BYTES

log = logging.getLogger(__name__)

_HEADING = """\
# One key for each node id. Keep this file secret, and keep a copy:
# without it, every node must be flashed again.
"""


def keys_path(testbed_path: Path) -> Path:
    return testbed_path.with_suffix(".keys")


def load_keys(testbed: Testbed) -> dict[int, bytes]:
    path = keys_path(testbed.path)
    keys = _read(path)
    for node in testbed.nodes:
        if node.id not in keys:
            raise UserError(
                f"{path} has no key for node {node.name!r} (id {node.id}). Put back the file "
                "that it was flashed with, or run `aoii flash` for it, which makes a key."
            )
    return keys


def ensure_keys(testbed: Testbed) -> dict[int, bytes]:
    """Makes a key for each node that has none. Keys already there are never touched."""
    path = keys_path(testbed.path)
    keys = _read(path)
    new = {n.id: secrets.token_bytes(KEY_BYTES) for n in testbed.nodes if n.id not in keys}
    if new:
        keys |= new
        text = _HEADING + "".join(f'{id_} = "{key.hex()}"\n' for id_, key in sorted(keys.items()))
        _replace_privately(path, text)
    return keys


def _replace_privately(path: Path, text: str) -> None:
    with (
        draft_of(path) as draft,
        open(draft, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
    ):
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def _read(path: Path) -> dict[int, bytes]:
    if not path.exists():
        return {}
    if os.name == "posix" and path.stat().st_mode & 0o077:
        log.warning("Other users can read %s. Run: chmod 600 %s", path, path)
    table = read_table(path)
    keys = {}
    for name, value in table.content.items():
        # The message must not show the value, which may be nearly a key.
        is_key = isinstance(value, str) and re.fullmatch(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}", value)
        if not (is_key and re.fullmatch("[0-9]{1,3}", name)):
            table.refuse(name, f"must be a node id, set to {2 * KEY_BYTES} hex digits in quotes.")
        keys[int(name)] = bytes.fromhex(value)
    return keys
