"""The file beside a testbed file that tells `aoii read` where the running monitor listens.

It counts only while its monitor holds the lock on it, so one that a crash has left misleads nobody.
"""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from aoii.config.spec import Testbed
from aoii.config.web import Address
from aoii.drafts import draft_of
from aoii.errors import UserError
from aoii.store.locks import is_locked, lock_file


class Whereabouts(NamedTuple):
    address: Address
    token_path: Path | None


@contextmanager
def advertised(testbed: Testbed, whereabouts: Whereabouts) -> Iterator[None]:
    """Keeps the file for this block. Of two monitors with one testbed file, the first does."""
    path = _path(testbed.path, testbed.is_simulated)
    with ExitStack() as cleanup:
        try:
            if testbed.path.is_file():
                cleanup.enter_context(lock_file(path))
                cleanup.callback(path.unlink, missing_ok=True)
                _write(path, whereabouts)
        except UserError as error:
            raise OSError("another one runs with the same testbed file.") from error
        yield


def find_monitor(testbed_path: Path, simulated: bool) -> Whereabouts | None:
    path = _path(testbed_path, simulated)
    try:
        host, port, token_path = json.loads(path.read_bytes())
        found = Whereabouts(Address(str(host), int(port)), token_path and Path(token_path))
    except (FileNotFoundError, ValueError, TypeError):
        return None
    return found if is_locked(path) else None


def _write(path: Path, whereabouts: Whereabouts) -> None:
    address, token_path = whereabouts
    with draft_of(path) as draft:
        draft.write_text(json.dumps([*address, token_path and str(token_path.resolve())]))


def _path(testbed_path: Path, simulated: bool) -> Path:
    real = testbed_path.resolve()
    return real.with_name(f".{real.stem}{'.simulated' * simulated}.web")
