"""Which of a node's values are in alarm, as far as the host knows."""

from collections.abc import Iterator
from typing import Any

from aoii.config.alarms import alarm_rules, judges_itself
from aoii.config.spec import NodeSpec
from aoii.core.events import AlarmNotice, Contact
from aoii.core.readings import Reading
from aoii_protocol.alarms import is_beyond, judge


class Alarms:
    """Takes an adaptive node's word for its alarms, and judges all others from the readings."""

    def __init__(self, node: NodeSpec) -> None:
        self.raised = 0
        """A bit for each value."""
        self._node = node
        self._rules = alarm_rules(node)
        self._since: list[int | None] = [None] * len(self._rules)

    @property
    def names(self) -> list[str]:
        """Those of the values in alarm, sorted."""
        return sorted(v.name for n, v in enumerate(self._node.values) if self.raised >> n & 1)

    def take(self, contact: Contact, told: int | None) -> Iterator[AlarmNotice]:
        """Yields the starts and ends that a reading brings. `told` is the node's own verdict."""
        assert contact.reading
        before, codes = self.raised, self._codes(contact.reading)
        self.raised = judge(self._rules, self._since, before, codes, contact.unix_ms)
        for place, *_ in self._rules:
            value, bit, number = self._node.values[place], 1 << place, contact.reading.values[place]
            if number is None:
                continue
            if told is not None and judges_itself(self._node, value):
                self.raised = self.raised & ~bit | told & bit
            if (self.raised ^ before) & bit:
                is_raised, now = bool(self.raised & bit), f"{value.name} is {value.shown(number)}"
                text = f"has no alarm on {value.name} any more: it is {value.shown(number)}."
                if is_raised:
                    text = f"has an ALARM: {now} (the alarm is for {value.alarm_text})."
                yield AlarmNotice(
                    self._node.name, text, False, contact.unix_ms, value.name, is_raised
                )

    def beyond(self, reading: Reading) -> list[int]:
        """The places of the values that are beyond their limits in a reading."""
        codes = self._codes(reading)
        return [
            n for n, _, _, limits in self._rules if codes[n] >= 0 and is_beyond(limits, codes[n])
        ]

    def memory(self) -> dict[str, Any]:
        """For each value with an alarm, whether that is raised and since when it has been due."""
        return {
            self._node.values[place].name: [self.raised >> place & 1, since]
            for (place, *_), since in zip(self._rules, self._since, strict=True)
        }

    def recall(self, memory: dict[str, Any]) -> None:
        for number, (place, *_) in enumerate(self._rules):
            is_raised, self._since[number] = memory.get(self._node.values[place].name, (0, None))
            self.raised |= is_raised << place

    def _codes(self, reading: Reading) -> list[int]:
        pairs = zip(self._node.values, reading.values, strict=True)
        return [-1 if number is None else value.encode(number) for value, number in pairs]
