"""The options that commands share, so that each means the same everywhere.

An option whose default or help differs between commands is a function that takes it. Whether r
suits the number of states is checked where the two meet: by `Problem` and as a policy is made.
"""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from aoii.config.web import parse_address
from aoii.durations import DAY_MS, format_duration, parse_duration_ms
from aoii.errors import UserError
from aoii.model.parameters import RANGES, Range
from aoii.policies import BUILT_IN, DEFAULT_POLICY
from aoii.policies.modes import DEFAULT_MODE, MODES
from aoii_protocol.synthetic import MAX_SEED
from aoii_protocol.watch import DEFAULT_HEARTBEAT_SLOTS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def parsed(
    *names: str, metavar: str, parse: Callable[[Any], Any], help: str, **how: Any
) -> Decorator:
    """An option whose text goes through `parse`, which refuses it by raising a `UserError`."""

    def convert(_: click.Context, __: click.Parameter, given: Any) -> Any:
        try:
            return None if given is None else parse(given)
        except UserError as error:
            raise click.BadParameter(str(error)) from error

    how["show_default"] = bool(how.get("default"))
    return click.option(*names, type=str, metavar=metavar, callback=convert, help=help, **how)


def number(flag: str, allowed: Range, default: float | None, text: str) -> Decorator:
    """An option whose every refusal, of NaN or of a word too, states the range."""

    def parse(given: str) -> float:
        if (value := allowed.read(given)) is None:
            raise UserError(f"it must be {allowed}, not {given}.")
        return value

    metavar = "INTEGER" if allowed.whole else "NUMBER"
    shown = None if default is None else str(default)
    return parsed(flag, metavar=metavar, parse=parse, help=text, default=shown)


def file(*names: str, help: str, **how: Any) -> Decorator:
    """An option that names a file, which need not exist yet."""
    kind = click.Path(dir_okay=False, path_type=Path)
    return click.option(*names, type=kind, show_default=True, help=help, **how)


def _parameter(name: str, text: str) -> Callable[..., Decorator]:
    """The option for a parameter of the model, as a function of a command's default."""
    return lambda default=None: number(f"--{name.replace('_', '-')}", RANGES[name], default, text)


states = _parameter("states", "How many states the source has.")
r = _parameter("r", "Chance per slot of moving to each other state: at most 1/(states - 1).")
success = _parameter("success", "Chance that a poll and its reply both arrive.")
poll_cost = _parameter("poll_cost", "What one poll costs, answered or not, in units of AoII.")
polls_per_day = _parameter(
    "polls_per_day", "A budget in place of --poll-cost: the policy finds the cost that spends it."
)
sample_cost = _parameter(
    "sample_cost", "What one reading of the sensor costs, in the units of --poll-cost."
)
period = _parameter("period", "For the fixed policy: slots from a delivery to the next poll.")

matrix = file(
    "--matrix",
    "matrix_path",
    help="Any source, in place of --states and --r: its transition matrix, as CSV or JSON.",
)
link_trace = file(
    "--link-trace",
    help="Lose the node's packets as this recording of a link did. --success is then 1 if unset.",
)
sleep = click.option(
    "--sleep",
    type=click.Choice(["never", "light", "deep"]),
    help="How a node sleeps.  [default: never]",
)
heartbeat = click.option(
    "--heartbeat",
    metavar="DURATION",
    help="The longest that a watching node stays silent, such as 4h.  "
    f"[default: {DEFAULT_HEARTBEAT_SLOTS} slots]",
)
workers = number(
    "--workers",
    Range(1, 60, whole=True),
    None,
    "How many processes to use. The result is the same.  [default: one a core]",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
testbed = file("--testbed", "testbed_path", default="testbed.toml", help="The testbed file.")
port = click.option(
    "--port",
    metavar="PORT",
    help="The gateway's serial port or pyserial URL, if there is one gateway.",
)
nodes = click.option(
    "--node", "names", metavar="NAME", multiple=True, help="Only this node. May be repeated."
)
run_ids = click.option(
    "--run",
    "run_ids",
    type=int,
    metavar="ID",
    multiple=True,
    help="Only this run. May be repeated.",
)


def _live_or_simulated(_: click.Context, __: click.Parameter, path: Path) -> Path:
    """The store's path, or that of the rehearsal's store if only that exists and none was named."""
    from aoii.store.schema import simulated_store

    if was_given("store_path") or path.exists() or not simulated_store(path).exists():
        return path
    click.echo(f"There is no {path}, so this is from {simulated_store(path)}.", err=True)
    return simulated_store(path)


store = file(
    "--store",
    "store_path",
    default="testbed.db",
    callback=_live_or_simulated,
    help="The monitor's store.",
)


def firmware(purpose: str) -> Decorator:
    text = f"The folder of the firmware {purpose}.  [default: the installed one]"
    return click.option("--firmware", type=click.Path(path_type=Path), metavar="DIR", help=text)


def web(text: str) -> Decorator:
    return parsed("--web", metavar="[HOST:]PORT", parse=parse_address, help=text)


def mode(default: str | None = DEFAULT_MODE) -> Decorator:
    text = "The host polls, or the node watches and reports, or whichever proves cheaper."
    return click.option(
        "--mode", type=click.Choice(MODES), default=default, show_default=True, help=text
    )


def slots(default: int | None = None) -> Decorator:
    return number("--slots", RANGES["horizon"], default, "How many slots to run.")


def seed(default: int | None = 0) -> Decorator:
    allowed = Range(0, MAX_SEED, whole=True)
    return number("--seed", allowed, default, "The same seed gives the same result.")


def runs(default: int) -> Decorator:
    allowed = Range(1, 1_000_000, whole=True)
    return number("--runs", allowed, default, "How many independent runs to average.")


def policy(default: str | None = DEFAULT_POLICY) -> Decorator:
    """For a command that runs one policy. It warns if it is given several, and keeps the last."""

    def last(given: tuple[str, ...]) -> str | None:
        if len(set(given)) > 1:
            warning = f"Warning: this command takes one --policy, so it uses the last, {given[-1]}."
            click.echo(warning, err=True)
        return given[-1] if given else None

    text = f"{', '.join(BUILT_IN)}, or your own as module:factory. Options follow as in NAME(a=1)."
    defaults = [default] if default else []
    return parsed(
        "--policy", metavar="NAME", parse=last, help=text, multiple=True, default=defaults
    )


def policies(text: str) -> Decorator:
    """For a command that runs several policies, which reach it as `policies`."""
    return click.option("--policy", "policies", metavar="NAME", multiple=True, help=text)


def slot(default: str | None = None) -> Decorator:
    """The option --slot, which reaches the command as `slot_ms`."""

    def parse(given: str) -> int:
        if not 1 <= (slot_ms := parse_duration_ms(given)) <= DAY_MS:
            raise UserError(f"it must be from 1ms to 1d, not {given}.")
        return slot_ms

    text = "How long a slot lasts, such as 30s, 5min or 1h."
    return parsed("--slot", "slot_ms", metavar="DURATION", parse=parse, help=text, default=default)


def heartbeat_slots(heartbeat: str | None, slot_ms: int) -> int:
    if heartbeat is None:
        return DEFAULT_HEARTBEAT_SLOTS
    try:
        slots = parse_duration_ms(heartbeat) // slot_ms
    except UserError as error:
        raise UserError(f"--heartbeat: {error}") from error
    if not (allowed := RANGES["heartbeat_slots"]).holds(slots):
        raise UserError(
            f"--heartbeat must be from 1 to {allowed.most:,} slots of "
            f"{format_duration(slot_ms)}, not {heartbeat}."
        )
    return slots


def was_given(name: str) -> bool:
    """Whether the running command got this option from the user, and not by default."""
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def refuse_two_prices(polls_per_day: float | None, has_poll_cost: bool) -> None:
    if polls_per_day is not None and has_poll_cost:
        raise UserError("--polls-per-day takes the place of --poll-cost. Leave one of them out.")


def print_json(result: Mapping[str, Any]) -> None:
    """Prints one JSON object. It raises ValueError for NaN and infinity, which JSON lacks."""
    click.echo(json.dumps(result, allow_nan=False))
