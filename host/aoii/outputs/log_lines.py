"""The monitor's events as lines: of text on stderr for people, or of JSON on stdout."""

import json
import sys
from datetime import UTC, datetime
from typing import Any

import click
from rich.console import Console

from aoii.config.spec import NodeSpec, Testbed
from aoii.core.events import Contact, Event, Notice, Reported, outcome_of
from aoii.core.readings import Values
from aoii.durations import format_duration
from aoii.service.service import Options, Output


class LogLines(Output):
    def __init__(self, slot_ms: int, as_json: bool, is_simulated: bool = False) -> None:
        self._marks = {"simulated": True} if is_simulated else {}
        self._slot_ms = slot_ms
        self._as_json = as_json

    @classmethod
    def if_wanted(cls, testbed: Testbed, options: Options) -> "LogLines | None":
        as_json = bool(options.get("json_lines"))
        is_wanted = as_json or not is_on_terminal()
        return cls(testbed.slot_ms, as_json, testbed.is_simulated) if is_wanted else None

    def show(self, event: Event) -> None:
        line = (
            json_line(event, **self._marks) if self._as_json else plain_line(event, self._slot_ms)
        )
        click.echo(line, err=not self._as_json)


def is_on_terminal() -> bool:
    return sys.stderr.isatty() and Console(stderr=True).is_interactive


def plain_line(event: Event, slot_ms: int) -> str:
    stamp = datetime.fromtimestamp(event.unix_ms / 1000).isoformat(" ", "seconds")
    if isinstance(event, Notice):
        return f"{stamp} {event.subject} {event.text}"
    if not (event.reading and event.has_value):
        return f"{stamp} {event.node.name}: {'sensor fault' if event.answered else 'no answer'}"
    remarks = ["reported"] if isinstance(event, Reported) else []
    if event.rssi_dbm is not None:
        remarks.append(f"{event.rssi_dbm} dBm")
    if event.threshold is not None and not isinstance(event, Reported):
        remarks.append(f"next poll in {format_duration((event.threshold + 1) * slot_ms)}")
    aside = f" ({', '.join(remarks)})" if remarks else ""
    return f"{stamp} {event.node.name} = {values_text(event.node, event.reading.values)}{aside}"


def values_text(node: NodeSpec, values: Values) -> str:
    return ", ".join(value_texts(node, values))


def value_texts(node: NodeSpec, values: Values) -> list[str]:
    """Each of a node's values for people. A lone one needs no name."""
    shown = [
        "?" if value is None else spec.shown(value)
        for spec, value in zip(node.values, values, strict=True)
    ]
    if len(shown) == 1:
        return shown
    return [f"{spec.name} {text}" for spec, text in zip(node.values, shown, strict=True)]


def sent_text(polls: int, replies: int, reports: int) -> str:
    polled = f"{polls:,} {'poll' if polls == 1 else 'polls'}"
    replied = f"{replies:,} {'reply' if replies == 1 else 'replies'}"
    reported = f"{reports:,} {'report' if reports == 1 else 'reports'}"
    if not reports:
        return f"{polled} and {replied}"
    return f"{polled}, {replied} and {reported}" if polls else reported


def json_line(event: Event, **marks: bool) -> str:
    if isinstance(event, Notice):
        notice = {"subject": event.subject, "text": event.text, "trouble": event.is_trouble}
        return json.dumps({"event": "notice", "time": utc_text(event.unix_ms), **notice, **marks})
    return json.dumps({"event": outcome_of(event.reading), **contact_fields(event), **marks})


def contact_fields(contact: Contact) -> dict[str, Any]:
    """A contact under the keys that JSON Lines and MQTT share."""
    node, values, faults = contact.node, {}, {}
    if contact.reading:
        for spec, value, fault in zip(node.values, *contact.reading, strict=True):
            values[spec.name] = spec.exported(value)
            if fault:
                faults[spec.name] = fault
    return {
        "time": utc_text(contact.unix_ms),
        "node": node.name,
        "slot": contact.slot,
        "state": values.get("state" if node.followed is None else node.values[node.followed].name),
        "values": values,
        "faults": faults,
        "rssi_dbm": contact.rssi_dbm,
        "snr_db": contact.snr_db,
        "battery_v": contact.battery_mv and contact.battery_mv / 1000,
    }


def utc_text(unix_ms: float) -> str:
    return datetime.fromtimestamp(unix_ms / 1000, UTC).isoformat(timespec="milliseconds")


def due_text(unix_ms: float | None) -> str | None:
    """A time to come, or None for never. A policy may wait past the year 9999."""
    try:
        return None if unix_ms is None else utc_text(unix_ms)
    except (ValueError, OverflowError, OSError):
        return None
