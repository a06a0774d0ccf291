"""Keeps a second monitor off a store or a port. A lock dies with its process."""

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from aoii.errors import UserError


def lock_file(path: Path) -> AbstractContextManager[None]:
    return _held(_lock_path(path), str(path))


def is_locked(path: Path) -> bool:
    """Whether a running monitor holds `lock_file(path)`. Another user's lock counts as held."""
    if not _lock_path(path).exists():
        return False
    try:
        with lock_file(path):
            return False
    except (UserError, OSError):
        return True


def lock_network_port(url: str) -> AbstractContextManager[None]:
    """Locks a URL. pyserial locks a device by itself, and each `loop://` is a port of its own."""
    if "://" not in url or url.lower().startswith("loop://"):
        return nullcontext()
    name = hashlib.sha256(url.partition("?")[0].lower().encode()).hexdigest()[:16]
    return _held(user_cache_path("aoii", ensure_exists=True) / f"port-{name}.lock", url)


def _lock_path(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f".{real.name}.lock")


@contextmanager
def _held(lock_path: Path, what: str) -> Iterator[None]:
    try:
        lock = FileLock(lock_path).acquire(blocking=False)
    except Timeout:
        raise UserError(f"Another monitor is using {what}. Stop it first.") from None
    with lock:
        yield
