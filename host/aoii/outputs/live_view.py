"""The monitor's picture as a table that redraws itself in the terminal."""

from collections.abc import Callable
from itertools import accumulate, compress

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from aoii.config.spec import Testbed
from aoii.core.events import Event, Notice
from aoii.durations import format_roughly
from aoii.outputs.formats import local_text, value_texts
from aoii.outputs.log_lines import is_on_terminal, plain_line
from aoii.service.service import Options, Output, Service
from aoii.service.status import GatewayStatus, NodeStatus, Status

# Each column, and the least width of terminal in which it is shown.
_COLUMNS = {
    "node": 0,
    "state": 0,
    "right": 52,
    "AoII": 60,
    "heard": 44,
    "next poll": 0,
    "link": 66,
    "dBm": 78,
    "V": 78,
}
_STATE_WIDTH = 12  # the room that those widths leave for a state
_MOST_ADVISED = 2
_LEGEND = "right: chance that the state still holds · AoII: expected · link: delivery ratio"


class LiveView(Output):
    """A table of the nodes, which rich's own thread draws from the service's latest status."""

    def __init__(self, console: Console) -> None:
        self._console = console

    @classmethod
    def if_wanted(cls, testbed: Testbed, options: Options) -> "LiveView | None":
        is_wanted = not options.get("json_lines") and is_on_terminal()
        return cls(Console(stderr=True)) if is_wanted else None

    def open(self, service: Service) -> None:
        def draw() -> Group:
            most_rows = self._console.height - 8 - _MOST_ADVISED - len(service.status.gateways)
            return picture(service.status, service.unix_ms(), most_rows, self._console.width)

        self._slot_ms = service.status.testbed.slot_ms
        self._live = Live(
            console=self._console, get_renderable=draw, refresh_per_second=2, redirect_stdout=False
        )
        self._live.start()

    def show(self, event: Event) -> None:
        if isinstance(event, Notice):
            line = plain_line(event, self._slot_ms)
            self._console.print(Text(line, "red" if event.is_bad else "dim"))

    def close(self) -> None:
        self._live.stop()


def picture(status: Status, unix_ms: int, most_rows: int, width: int) -> Group:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    nodes = list(status.nodes.values())
    # Named values take their room from the last columns.
    named = [line for each in nodes if len(each.values) > 1 for line in _value_lines(each)]
    width -= max([_STATE_WIDTH, *map(len, named)]) - _STATE_WIDTH
    fits = [width >= least_width or not least_width for least_width in _COLUMNS.values()]
    for heading in compress(_COLUMNS, fits):
        if heading in ("node", "state"):
            table.add_column(heading, overflow="fold")
        else:
            is_words = heading == "next poll"
            table.add_column(heading, justify="left" if is_words else "right", no_wrap=True)
    heights = accumulate(len(each.values) for each in status.worst_first)
    if hidden := len(nodes) - max(sum(height <= most_rows for height in heights), 1):
        nodes = status.worst_first[:-hidden]
    for each in nodes:
        table.add_row(*compress(_row(each, unix_ms), fits))

    more = [Text(f"and {hidden} more; those in trouble are shown first", "dim")] if hidden else []
    advised = [each for each in status.worst_first if each.condition.level == "bad"]
    more += [Text(each.condition_text, "red") for each in advised[:_MOST_ADVISED]]
    more += [
        Text(f"Update: {n.node.name} {n.update_text}", "cyan") for n in nodes if n.update_text
    ][:5]
    gateways = filter(None, map(_gateway_line, status.gateways))
    if status.testbed.is_simulated:
        now = local_text(unix_ms)
        more.append(Text(f"SIMULATED: it is {now}, in slot {max(status.slot, 0):,}", "magenta"))
    return Group(table, *more, Text(), *gateways, Text(_LEGEND, "dim"))


def _value_lines(status: NodeStatus) -> list[str]:
    return value_texts(status.node, status.values) if status.last_reading else ["-"]


def _row(status: NodeStatus, unix_ms: int) -> list[Text]:
    def cell(value: float | None, show: Callable[[float], str]) -> Text:
        return Text("-" if value is None else show(value))

    heard = status.last_heard
    return [
        Text(status.node.name),
        Text("\n".join(_value_lines(status)), "bold" if status.is_available else "dim"),
        cell(status.chance_right, "{:.0%}".format),
        cell(status.expected_aoii_ms, format_roughly),
        cell(
            unix_ms - heard.unix_ms if heard else None,
            lambda ago_ms: f"{format_roughly(ago_ms)} ago",
        ),
        _next(status, unix_ms),
        cell(status.delivery_ratio, "{:.0%}".format),
        cell(heard.rssi_dbm if heard else None, str),
        cell(heard.battery_mv if heard else None, lambda mv: f"{mv / 1000:.2f}"),
    ]


def _next(status: NodeStatus, unix_ms: int) -> Text:
    """When a node is next polled, or its condition if that says more."""
    level, label, *_ = status.condition
    if level != "good":
        return Text(label.upper(), "bold red") if level == "bad" else Text(label, "yellow")
    if status.is_to_watch or label in ("joining", "tuning"):
        return Text(label, "green")
    if status.next_unix_ms is None:
        return Text("due") if status.is_to_be_booked else Text("quiet, never", "green")
    if (wait_ms := status.next_unix_ms - unix_ms) <= 0:
        return Text("due", "yellow" if status.misses else "")
    if status.misses:
        return Text(f"retry in {format_roughly(wait_ms)}", "yellow")
    return Text(f"quiet for {format_roughly(wait_ms)}", "green")


def _gateway_line(status: GatewayStatus) -> Text | None:
    name, radio = status.gateway.name, status.gateway.radio
    if status.trouble:
        return Text(f"{name}: {status.trouble}", "bold red")
    if radio is None:
        return None
    return Text(
        f"{name}: duty cycle {status.duty_used:.3%} of {radio.duty_permille / 10:g}% allowed"
    )
