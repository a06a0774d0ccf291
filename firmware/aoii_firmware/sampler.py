"""Reads the source for polls and for the probe that follows each."""

from aoii_firmware.sensors import Sensors
from aoii_protocol.frames import MAX_PROBE_AGE_SLOTS, SENSOR_FAULT, Reply


class Sampler:
    KEPT = ("probe_due", "_slot", "_before", "_after")

    def __init__(self, sensors: Sensors, states: int) -> None:
        self._sensors = sensors
        self._states = states
        self.forget()

    def forget(self) -> None:
        self.probe_due = False
        self._slot = 0
        self._before = self._after = SENSOR_FAULT

    def answer(self, slot: int, battery_steps: int) -> Reply:
        """The state now, with the last probe. That probe is sent this once."""
        state = self.read(slot)
        if self.probe_due and slot == self._slot + 1:
            self._after = state  # one reading serves both
        age = slot - self._slot
        if SENSOR_FAULT in (self._before, self._after) or age > MAX_PROBE_AGE_SLOTS:
            reply = Reply(state, 0, 0, 0, battery_steps)
        else:
            reply = Reply(state, age, self._before, self._after, battery_steps)
        self._slot, self._before, self._after = slot, state, SENSOR_FAULT
        self.probe_due = state != SENSOR_FAULT
        return reply

    def probe_slot(self) -> int:
        return self._slot + 1

    def probe(self) -> None:
        self._after = self.read(self.probe_slot())
        self.probe_due = False

    def read(self, slot: int) -> int:
        state = self._sensors.read(slot)[0]
        return state if state < self._states else SENSOR_FAULT
