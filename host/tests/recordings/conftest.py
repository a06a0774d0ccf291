import itertools

import pytest

from aoii.recordings import ReadOptions, load_recording


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes as a new file."""
    numbers = itertools.count(1)

    def save(content):
        path = tmp_path / f"{next(numbers)}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def load(write):
    """Loads a recording from the contents of its files."""

    def load_contents(*contents, slot_ms=None, states=None, **options):
        paths = [write(content) for content in contents]
        return load_recording(paths, ReadOptions(**options), slot_ms=slot_ms, states=states)

    return load_contents
