"""The page's token, which is kept in a file and never shown."""

import json
import logging
import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

from aoii.config.web import Web
from aoii.errors import UserError

log = logging.getLogger(__name__)

_SHORTEST, _LONGEST = 16, 256


def token_path(testbed_path: Path, web: Web) -> Path | None:
    return (web.token_file or testbed_path.with_suffix(".token")) if web.needs_token else None


def ensure_token(path: Path) -> str:
    """Reads the token. If there is no such file, it first makes one that only its owner reads."""
    if not path.exists():
        with (
            suppress(FileExistsError),
            open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file,
        ):
            file.write(f"{secrets.token_urlsafe(24)}\n")
    if os.name == "posix" and path.stat().st_mode & 0o007:
        log.warning("Other users can read %s. Run: chmod 600 %s", path, path)
    return read_token(path)


def read_token(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(4 * _LONGEST)
    token = data.decode(json.detect_encoding(data), "replace").strip()
    if not re.fullmatch(f"[!-~]{{{_SHORTEST},{_LONGEST}}}", token):
        raise UserError(
            f"{path} must hold one token of {_SHORTEST} to {_LONGEST} ASCII letters, digits or "
            "signs, with no space. The monitor makes a new one if you delete the file."
        )
    return token
