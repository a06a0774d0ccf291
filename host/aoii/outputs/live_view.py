"""The monitor's picture as a table that redraws itself in the terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from aoii.core.events import Event, Notice
from aoii.durations import format_duration
from aoii.outputs.log_lines import plain_line
from aoii.service.dispatcher import Dispatcher
from aoii.service.monitor import Monitor
from aoii.service.station import Station
from aoii.transport.gateway import Delivery
from aoii.transport.tasks import Task, sleep

_REDRAW_MS = 1000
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
_LEGEND = "right: chance that the state still holds · AoII: expected · link: delivery ratio"


@contextmanager
def live_view(monitor: Monitor, console: Console) -> Iterator[Task[None]]:
    """Gives a task to run beside the monitor. Drawing, the slow part, is in rich's own thread."""

    def redraw() -> Task[None]:
        while True:
            most_rows = console.height - 7 - len(monitor.dispatchers)
            live.update(picture(monitor, most_rows, console.width))
            yield from sleep(monitor.clock, monitor.clock.now_ms() + _REDRAW_MS)

    def show_notice(event: Event) -> None:
        if isinstance(event, Notice):
            line = plain_line(event, monitor.testbed.slot_ms)
            console.print(Text(line, "red" if event.is_trouble else "dim"))

    monitor.listeners.append(show_notice)
    waiting = Text("Connecting, and looking for the nodes", "dim")
    with Live(waiting, console=console, refresh_per_second=2, redirect_stdout=False) as live:
        yield redraw()


def picture(monitor: Monitor, most_rows: int, width: int) -> Group:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    fits = [width >= least_width for least_width in _COLUMNS.values()]
    for heading in compress(_COLUMNS, fits):
        if heading in ("node", "state"):
            table.add_column(heading, overflow="fold")
        else:
            is_words = heading == "next poll"
            table.add_column(heading, justify="left" if is_words else "right", no_wrap=True)
    stations = list(monitor.stations.values())
    if hidden := max(len(stations) - max(most_rows, 1), 0):
        stations = sorted(stations, key=lambda station: not station.trouble)[:-hidden]
    for station in stations:
        table.add_row(*compress(_row(station, monitor), fits))
    more = [Text(f"and {hidden} more; those in trouble are shown first", "dim")] if hidden else []
    gateways = [_gateway_line(each, monitor) for each in monitor.dispatchers]
    return Group(table, *more, Text(), *filter(None, gateways), Text(_LEGEND, "dim"))


def _row(station: Station, monitor: Monitor) -> list[Text]:
    slots, now_ms = monitor.slots, monitor.clock.now_ms()
    reading, heard = station.reading, station.heard
    state = right = aoii = ago = signal = volts = "-"
    if reading:
        state = str(reading.state_name)
        if outlook := station.learner.outlook(max(slots.at(now_ms), station.contact_slot)):
            right = f"{outlook.chance_right:.0%}"
            aoii = _brief(outlook.expected_aoii * slots.slot_ms)
    if heard:
        ago = f"{_brief(now_ms - slots.start_ms(heard.slot) - station.offset_ms)} ago"
        signal = "-" if heard.rssi_dbm is None else str(heard.rssi_dbm)
        volts = f"{heard.battery_mv / 1000:.2f}" if heard.battery_mv else "-"
    link = "-" if station.delivery_ratio is None else f"{station.delivery_ratio:.0%}"
    return [
        Text(station.spec.name),
        Text(state, "dim" if station.trouble else "bold"),
        *map(Text, (right, aoii, ago)),
        _condition(station, monitor),
        *map(Text, (link, signal, volts)),
    ]


def _condition(station: Station, monitor: Monitor) -> Text:
    slots, now_ms = monitor.slots, monitor.clock.now_ms()
    if station.trouble:
        return Text(station.trouble.label, "bold red")
    if not station.is_joined:
        return Text("joining", "yellow")
    if station.heartbeat_slot is not None:
        is_late = slots.at(now_ms) > station.heartbeat_slot + 1
        return Text("heartbeat late", "yellow") if is_late else Text("watching", "green")
    if station.learner.watching:
        return Text("told to watch", "yellow")
    if station.due_slot is None:
        return Text("quiet, never", "green")
    wait_ms = slots.start_ms(station.due_slot) + station.offset_ms - now_ms
    if wait_ms <= 0:
        return Text("due", "yellow" if station.misses else "")
    if station.misses:
        return Text(f"retry in {_brief(wait_ms)}", "yellow")
    return Text(f"quiet for {_brief(wait_ms)}", "green")


def _gateway_line(dispatcher: Dispatcher, monitor: Monitor) -> Text | None:
    gateway, delivery = dispatcher.gateway, dispatcher.errands.delivery
    name = gateway.spec.name
    if not gateway.port.is_open:
        return Text(f"{name}: unplugged from {gateway.port.url}", "bold red")
    if gateway.spec.radio is None:
        return None
    used = gateway.ledger.used_ms(int(monitor.clock.now_ms())) / 3_600_000
    line = f"{name}: duty cycle {used:.3%} of {gateway.spec.radio.duty_permille / 10:g}% allowed"
    return Text(line) if delivery is Delivery.SENT else Text(f"{line}; {delivery.value}", "red")


def _brief(duration_ms: float) -> str:
    seconds = max(duration_ms, 0) / 1000
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else format_duration(duration_ms)
