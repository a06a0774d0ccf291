"""The pytest fixtures and options that ship with aoii. docs/hil.md shows their use.

pytest loads this in every run, so the rest of aoii is imported only once a fixture is used.
"""

import os
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

from aoii.errors import LacksAbility, UserError

if TYPE_CHECKING:
    from aoii.config.spec import Testbed
    from aoii.core.score import Score
    from aoii.lab.baseline import Tolerance
    from aoii.lab.bench import Bench

Description = str | os.PathLike[str] | dict[str, Any]

_BENCHES = pytest.StashKey[list["Bench"]]()
_RENEWED = "aoii.renewed"


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("aoii")
    group.addoption(
        "--testbed",
        type=Path,
        metavar="FILE",
        help="run aoii_bench tests on the real boards of this testbed file",
    )
    # These bear the package's name, so that they clash with no option of a user's own.
    group.addoption(
        "--aoii-firmware",
        type=os.path.abspath,
        metavar="DIR",
        help="run the firmware in this folder on the simulated boards",
    )
    group.addoption("--aoii-simulate", action="store_true", help="simulate the boards of --testbed")
    group.addoption(
        "--aoii-renew",
        action="store_true",
        help="save the scores of aoii_baseline tests as their new baselines",
    )


def is_real(config: pytest.Config) -> bool:
    """Whether the run is on real boards."""
    return bool(config.getoption("testbed")) and not config.getoption("aoii_simulate")


def pytest_configure(config: pytest.Config) -> None:
    if folder := _firmware_folder(config):
        from aoii.config.firmware_folder import check_folder

        if is_real(config):
            raise pytest.UsageError(
                "--aoii-firmware is for simulated boards, and --testbed for real ones, which run "
                "what they were flashed with. Give one of them, or add --aoii-simulate."
            )
        try:
            check_folder(folder)
        except UserError as error:
            raise pytest.UsageError(f"--aoii-firmware: {error}") from None


def pytest_report_header(config: pytest.Config) -> list[str]:
    if not (folder := _firmware_folder(config)):
        return []
    from aoii.config.firmware_folder import identity_of

    identity = ", ".join(f"{name} {text}" for name, text in identity_of(folder).items())
    return [f"aoii firmware: {folder} ({identity})"]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: pytest.CallInfo[None]
) -> Generator[None, Any, None]:
    """Gives JUnit each bench's set-up and scores, and a failed test an account of its benches."""
    report = (yield).get_result()
    if call.excinfo and isinstance(call.excinfo.value, LacksAbility):
        report.outcome = "skipped"
        report.longrepr = str(item.path), item.location[1], f"Skipped: {call.excinfo.value}"
    if report.failed and _BENCHES in item.stash and not item.config.getoption("fulltrace"):
        report.longrepr = _refusal(item, call) or report.longrepr
    benches = item.stash.get(_BENCHES, [])
    is_for_junit = report.when == "call" and item.config.getoption("xmlpath", None)
    if not (benches and (is_for_junit or report.failed)):
        return
    from aoii.lab.evidence import account_of, properties_of

    for number, bench in enumerate(benches, start=1):
        prefix = "aoii." if number == 1 else f"aoii.bench{number}."
        try:
            if is_for_junit:
                item.user_properties += [(prefix + name, x) for name, x in properties_of(bench)]
            account = account_of(bench) if report.failed else None
        except Exception as error:  # scoring calls the test's own functions
            account = f"The bench could not be scored: {error!r}"
        if account:
            report.sections.append((f"aoii bench {number}", account))


def pytest_terminal_summary(terminalreporter: Any) -> None:
    if not terminalreporter.config.getoption("aoii_renew"):
        return
    reports = [each for kind in ("passed", "failed") for each in terminalreporter.getreports(kind)]
    calls = [each for each in reports if each.when == "call"]
    texts = [text for each in calls for name, text in each.user_properties if name == _RENEWED]
    terminalreporter.section("aoii baselines")
    terminalreporter.line("\n".join(texts) or "No baseline has changed.")


@pytest.fixture
def _aoii_bench_class() -> type["Bench"]:
    """The ready suite has a class of its own."""
    from aoii.lab.bench import Bench

    return Bench


@pytest.fixture
def aoii_bench(
    request: pytest.FixtureRequest, _aoii_bench_class: type["Bench"]
) -> Iterator[Callable[..., "Bench"]]:
    """Makes a bench: of simulated boards, or with --testbed of the real ones in that file."""
    benches: list[Bench] = []

    def make(
        testbed: Description,
        settings: dict[str, Any] | None = None,
        *,
        real_time: bool = False,
        **channel: Any,
    ) -> "Bench":
        __tracebackhide__ = True
        bench = _make_bench(
            _aoii_bench_class, request.config, testbed, settings or {}, real_time, channel
        )
        benches.append(cleanup.enter_context(bench))
        return bench

    request.node.stash[_BENCHES] = benches
    with ExitStack() as cleanup:
        cleanup.callback(benches.clear)  # pytest keeps each test to the end, and logs are large
        yield make


@pytest.fixture
def aoii_virtual_bench(
    request: pytest.FixtureRequest, aoii_bench: Callable[..., "Bench"]
) -> Callable[..., "Bench"]:
    """The same, for a test that sets pins or cuts power. With --testbed it is skipped."""
    if request.config.getoption("testbed"):
        pytest.skip("needs simulated boards")
    return aoii_bench


@pytest.fixture
def aoii_baseline(request: pytest.FixtureRequest) -> Callable[..., None]:
    """Holds scores against those saved beside the test. With --aoii-renew it saves them."""
    item, config = request.node, request.config
    used: set[Path] = set()

    def compare(
        scores: "Mapping[str, Score] | Score",
        name: str | None = None,
        *,
        rel: "Tolerance" = None,
        abs: "Tolerance" = None,
        ignore: Collection[str] = (),
    ) -> None:
        __tracebackhide__ = True
        from aoii.lab import baseline
        from aoii.lab.evidence import set_up_of

        found = baseline.figures_of(scores)
        names = list(next(iter(found.values())))
        tolerances = baseline.Tolerances(names, rel, abs, ignore)
        classes = [each.name for each in item.listchain() if isinstance(each, pytest.Class)]
        title = ".".join([*classes, item.name, *([] if name is None else [str(name)])])
        path = baseline.baseline_path(item.path, title, is_real(config))
        if path in used:
            raise UserError("This test has several baselines. Give each a name of its own.")
        used.add(path)

        saved, problem = None, None
        try:
            saved = baseline.load_baseline(path)
        except UserError as error:
            problem = str(error)
        if not config.getoption("aoii_renew"):
            if saved is not None and (lines := list(tolerances.differences(saved, found))):
                problem = "\n  ".join([f"The scores differ from {path}:", *lines])
            if problem:
                pytest.fail(f"{problem}\nTo save this run as the baseline, give --aoii-renew.")
        elif saved != found:
            benches = item.stash.get(_BENCHES, [])
            baseline.save_baseline(path, found, set_up_of(benches[-1]) if benches else {})
            lines = list(baseline.Tolerances(names, 0, 0, ()).differences(saved or found, found))
            item.user_properties.append((_RENEWED, "\n  ".join([f"Saved {path}", *lines])))

    return compare


def _refusal(item: pytest.Item, call: pytest.CallInfo[None]) -> str | None:
    """A `UserError` names its cause and remedy, so only the test's own lines are added to it."""
    if not (call.excinfo and isinstance(call.excinfo.value, UserError)):
        return None
    own = [each for each in call.excinfo.traceback if each.path == item.path]
    places = "".join(f"\n{item.location[0]}:{each.lineno + 1}: UserError" for each in own)
    return f"{call.excinfo.value}\n{places}"


def _firmware_folder(config: pytest.Config) -> Path | None:
    folder = config.getoption("aoii_firmware")
    return Path(folder) if folder else None


def _make_bench(
    kind: type["Bench"],
    config: pytest.Config,
    testbed: Description,
    settings: dict[str, Any],
    real_time: bool,
    faults: dict[str, Any],
) -> "Bench":
    from aoii.config.file import load_testbed, parse_testbed
    from aoii.config.timetable import turn_ms
    from aoii.lab.channel import Channel

    path, folder = config.getoption("testbed"), _firmware_folder(config)

    def read(settings: dict[str, Any]) -> "Testbed":
        source = path or testbed
        if isinstance(source, dict):
            return parse_testbed(source, settings)
        return load_testbed(Path(source), settings)

    if settings.get("slot") == "shortest":
        # With room to spare, since a test machine is often busy.
        turns_ms = sum(map(turn_ms, read(settings | {"slot": None}).nodes))
        settings = settings | {"slot": f"{2 * turns_ms}ms"}
    described, channel = read(settings), Channel()
    for name, value in faults.items():
        setattr(channel, name, value)
    if is_real(config):
        return kind(described, channel, None)
    firmware = {board.name: folder for board in described.boards} if folder else None
    return kind.virtual(described, channel, real_time, firmware=firmware)
