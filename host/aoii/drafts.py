"""Replacing a file so that it is never found half written."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A new name to write to. If all goes well, that file takes the place of `path`."""
    real = path.resolve()
    draft = real.with_name(f".aoii-{secrets.token_hex(4)}")
    try:
        yield draft
        draft.replace(real)
    finally:
        draft.unlink(missing_ok=True)
