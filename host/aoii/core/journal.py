"""What the host has heard of one node. Each contact passes here once, to become an event."""

import json
from dataclasses import replace
from typing import Any, TypeVar

from aoii.config.spec import NodeSpec
from aoii.core.alarms import Alarms
from aoii.core.backlog import Backfill
from aoii.core.battery import Steward
from aoii.core.decoding import Heard, WithReading, contact_fields
from aoii.core.estimate import Estimate
from aoii.core.events import AlarmNotice, Contact, Event, Notice, Reported
from aoii.core.link import LinkQuality
from aoii.core.openings import Openings
from aoii.core.silence import Promise
from aoii.core.slots import Now, Slots
from aoii.core.totals import Totals
from aoii.core.troubles import SENSOR_FAULT, SILENCES, SILENT, WEAK_LINK, Trouble, sensor_trouble
from aoii.durations import format_roughly
from aoii_protocol.backlog import Backlog

ContactT = TypeVar("ContactT", bound=Contact)


class Journal:
    """Keeps all that follows from a node's contacts, and collects the events and the trouble."""

    def __init__(self, node: NodeSpec, estimate: Estimate, slot_ms: int) -> None:
        self.estimate = estimate
        self.battery = Steward(node, slot_ms)
        self.battery.steer(estimate.learner)
        self.alarms = Alarms(node)
        self.totals = Totals(node)
        self.backfill = Backfill(node, self.totals)
        self.link = LinkQuality()
        self.promise: Promise | None = None
        """By when a sleeping node is to speak or call, from what it was last told."""
        self.has_listened = False
        """Whether the node never slept when it was last served. Such a node never calls."""
        self.trouble: Trouble | None = None
        self.is_hurried = True
        """Whether a reading is wanted at once, whatever the policy says."""
        self._node = node
        self._openings = Openings(node) if node.every_change else None
        self._events: list[Event] = []

    @property
    def is_out_of_reach(self) -> bool:
        """Whether its trouble is any but a sensor's, with which the node still answers."""
        return self.trouble is not None and self.trouble.label != SENSOR_FAULT

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def fields_of(self, frame: WithReading, heard: Heard) -> dict[str, Any]:
        """The fields of a contact that every frame with a reading gives."""
        fields = contact_fields(self._node, frame, heard)
        return fields | {"reading": self.totals.carry(fields["reading"])}

    def learn(self, contact: ContactT, ration_slots: int = 0) -> tuple[ContactT, int]:
        """Returns the contact with the AoII that was expected, and a report's patience."""
        outlook = self.estimate.outlook(contact.slot)
        patience_slots = self.estimate.learn(contact, ration_slots)
        self.is_hurried &= not contact.answered
        return replace(contact, expected_aoii=outlook and outlook.expected_aoii), patience_slots

    def record(self, contact: Contact, now: Now, tries: int = 1, alarms: int | None = None) -> None:
        """Makes an event of a contact that has been learned, and now holds the host's decision.

        An answered one took so many `tries`, and may bring the node's own verdict on its `alarms`.
        """
        self.estimate.remember(contact)
        self._events.append(contact)
        for text, is_trouble in self.battery.take(contact, self.estimate.learner):
            self.tell(text, now, is_trouble)
        if (
            self._openings
            and isinstance(contact, Reported)
            and (drop := self._openings.take(contact))
        ):
            self.tell(drop, now, is_trouble=True)
        if contact.reading:
            self.backfill.note(contact)
            self._events += self.alarms.take(contact, alarms)
            self.set_trouble(sensor_trouble(self._node, contact.reading), now)
            if self.link.take(tries):
                is_weak = self.link.is_weak
                self.tell(WEAK_LINK.text if is_weak else "has a sound link again.", now, is_weak)

    def record_backlog(self, frame: Backlog, sent: Now, slots: Slots) -> None:
        """Makes events of what is new in a frame, and tells of an alarm that has come and gone."""
        for event, is_alarm in self.backfill.take(frame, sent, slots):
            self._events.append(event)
            for place in self.alarms.beyond(event.reading) if is_alarm else ():
                value, ago = self._node.values[place], format_roughly(sent.unix_ms - event.unix_ms)
                shown = value.shown(event.reading.values[place] or 0)
                text = f"had an alarm {ago} ago, while out of touch: {value.name} was {shown}."
                is_raised = value.name in self.alarms.names
                self._events.append(
                    AlarmNotice(self._node.name, text, False, sent.unix_ms, value.name, is_raised)
                )

    def note_boot(self, boot: int, now: Now) -> None:
        """Takes the count of its cold starts that a node has joined with."""
        if names := self.totals.note_boot(boot):
            self.tell(
                f"has restarted. The total of {', '.join(names)} goes on from its last reading, so "
                "any pulses between that and the restart are lost.",
                now,
            )

    def memory(self) -> str:
        """What must outlast the monitor beside the contacts, whatever the node's settings."""
        parts = {"alarms": self.alarms.memory(), "totals": self.totals.memory()}
        doubts = {"link": vars(self.link), "silent": self.trouble in SILENCES}
        return json.dumps(parts | doubts | {"promise": self.promise, "listens": self.has_listened})

    def recall(self, memory: str | None, are_boards_new: bool = False) -> None:
        """Takes back a `memory`, once the estimate has been brought back."""
        parts = json.loads(memory or "{}")
        self.alarms.recall(parts.get("alarms", {}))
        if not are_boards_new:
            self.totals.recall(parts.get("totals", {}), self.estimate.values)
            self.link = LinkQuality(**parts.get("link", {}))
            self.promise = parts.get("promise") and Promise(*parts["promise"])
            self.has_listened = parts.get("listens", False)
            self.trouble = SILENT if parts.get("silent") else None

    def set_trouble(self, trouble: Trouble | None, now: Now) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self.tell(trouble.text if trouble else "is well again.", now, trouble is not None)

    def tell(self, text: str, now: Now, is_trouble: bool = False) -> None:
        self._events.append(Notice(self._node.name, text, is_trouble, now.unix_ms))
