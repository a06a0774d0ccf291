"""How long a part of a simulated board has spent in each of its states."""

from collections import defaultdict

from aoii.lab.virtual.agenda import Agenda


class Meter:
    def __init__(self, agenda: Agenda, state: str) -> None:
        self.state = state
        self.since_ms = agenda.now_ms
        self._agenda = agenda
        self._spent_ms: defaultdict[str, float] = defaultdict(float)

    def enter(self, state: str) -> None:
        self._spent_ms[self.state] += self._agenda.now_ms - self.since_ms
        self.state, self.since_ms = state, self._agenda.now_ms

    def spent_ms(self, *states: str) -> float:
        under_way_ms = self._agenda.now_ms - self.since_ms if self.state in states else 0
        return sum(self._spent_ms[state] for state in states) + under_way_ms
