"""The monitor's events as lines, for people or for programs."""

import json
from datetime import UTC, datetime
from typing import Any

from aoii.core.events import Contact, Event, Notice, Reported, unix_ms
from aoii.durations import format_duration


def plain_line(event: Event, slot_ms: int) -> str:
    stamp = datetime.now().isoformat(" ", "seconds")
    if isinstance(event, Notice):
        return f"{stamp} {event.subject} {event.text}"
    if event.state is None:
        return f"{stamp} {event.node.name}: {'sensor fault' if event.answered else 'no answer'}"
    remarks = ["reported"] if isinstance(event, Reported) else []
    if event.rssi_dbm is not None:
        remarks.append(f"{event.rssi_dbm} dBm")
    if event.threshold is not None and not isinstance(event, Reported):
        remarks.append(f"next poll in {format_duration((event.threshold + 1) * slot_ms)}")
    aside = f" ({', '.join(remarks)})" if remarks else ""
    return f"{stamp} {event.node.name} = {event.state_name}{aside}"


def sent_text(polls: int, replies: int, reports: int) -> str:
    if not reports:
        return f"{polls:,} polls and {replies:,} replies"
    return (
        f"{polls:,} polls, {replies:,} replies and {reports:,} reports"
        if polls
        else f"{reports:,} reports"
    )


def json_line(event: Event) -> str:
    if isinstance(event, Notice):
        notice = {"subject": event.subject, "text": event.text, "trouble": event.is_trouble}
        return json.dumps({"event": "notice", "time": _utc(unix_ms()), **notice})
    kind = "reading" if event.state is not None else "sensor_fault" if event.answered else "lost"
    return json.dumps({"event": kind, **contact_fields(event)})


def contact_fields(contact: Contact) -> dict[str, Any]:
    """The same keys in JSON Lines and on MQTT."""
    return {
        "time": _utc(contact.unix_ms),
        "node": contact.node.name,
        "slot": contact.slot,
        "state": contact.state_name,
        "rssi_dbm": contact.rssi_dbm,
        "snr_db": contact.snr_db,
        "battery_v": contact.battery_mv and contact.battery_mv / 1000,
    }


def _utc(at_unix_ms: int) -> str:
    return datetime.fromtimestamp(at_unix_ms / 1000, UTC).isoformat(timespec="milliseconds")
