"""Writing a result to a file without putting anything at risk."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from aoii.drafts import draft_of
from aoii.errors import UserError


@contextmanager
def replacing(path: Path, encoding: str = "utf-8") -> Iterator[TextIO]:
    """The old file stays until the new one is whole. A store, testbed or key file always stays."""
    if path.exists() and not path.is_file():  # a pipe or a device
        with path.open("w", encoding=encoding, newline="") as file:
            yield file
        return
    if _is_precious(path):
        raise UserError(
            f"Writing to {path} would destroy a database or settings. Name another file."
        )
    try:
        with draft_of(path) as draft, draft.open("x", encoding=encoding, newline="") as file:
            yield file
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}.") from error


@contextmanager
def making_folder(folder: Path) -> Iterator[None]:
    """Makes a folder first, so that a bad name fails early, and removes it if the work fails."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for each in new:
            with suppress(OSError):  # it is not empty
                each.rmdir()
        raise


def _is_precious(path: Path) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as file:
        is_database = file.read(15) == b"SQLite format 3"
    return is_database or path.name.endswith((".toml", ".keys", "-wal", "-shm"))
