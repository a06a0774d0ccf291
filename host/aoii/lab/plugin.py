"""The pytest fixtures that ship with aoii. docs/hil.md shows their use.

pytest loads this in every run, so the rest of aoii is imported only once a fixture is used.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from aoii.config.spec import Testbed
    from aoii.lab.bench import Bench

Description = str | os.PathLike[str] | dict[str, Any]


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("aoii").addoption(
        "--testbed",
        type=Path,
        metavar="FILE",
        help="run aoii_bench tests on the real boards of this testbed file",
    )


@pytest.fixture
def aoii_bench(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Bench"]]:
    """Makes a bench: of simulated boards, or with --testbed of the real ones in that file."""
    with ExitStack() as cleanup:
        yield partial(_make_bench, cleanup, request.config.getoption("testbed"))


@pytest.fixture
def aoii_virtual_bench(
    request: pytest.FixtureRequest, aoii_bench: Callable[..., "Bench"]
) -> Callable[..., "Bench"]:
    """The same, for a test that sets pins or cuts power. With --testbed it is skipped."""
    if request.config.getoption("testbed"):
        pytest.skip("needs the virtual testbed")
    return aoii_bench


def _make_bench(
    cleanup: ExitStack,
    real: Path | None,
    testbed: Description,
    settings: dict[str, Any] | None = None,
    *,
    real_time: bool = False,
    **channel: Any,
) -> "Bench":
    from aoii.config.file import load_testbed, parse_testbed
    from aoii.config.timetable import turn_ms
    from aoii.lab.bench import Bench
    from aoii.lab.channel import Channel

    def read(settings: dict[str, Any]) -> "Testbed":
        source = real or testbed
        if isinstance(source, dict):
            return parse_testbed(source, settings)
        return load_testbed(Path(source), settings)

    settings = settings or {}
    if settings.get("slot") == "shortest":
        # With room to spare, since a test machine is often busy.
        turns_ms = sum(map(turn_ms, read(settings | {"slot": None}).nodes))
        settings = settings | {"slot": f"{2 * turns_ms}ms"}
    described = read(settings)
    if real:
        return cleanup.enter_context(Bench(described, Channel(**channel), None))
    return cleanup.enter_context(Bench.virtual(described, Channel(**channel), real_time))
