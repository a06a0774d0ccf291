"""What the two radio models share. The chip_*.py files run on MicroPython, inside a board.

They are written from the chips' documented behaviour and the driver's bus traffic, and have never
been compared with silicon. What a test may ask about goes to chip.log, a JSON object a line.
"""

import binascii
import json

import bus


def note(event, **facts):
    with open("chip.log", "a") as log:
        log.write(json.dumps(dict(facts, event=event)) + "\n")


class Chip:
    TABLES = ()

    def __init__(self, wiring, raise_interrupt):
        self.wiring = wiring
        self._raise_interrupt = raise_interrupt
        self._interrupt_was_high = False
        bus.handlers["packet"] = self._packet
        bus.handlers["sent"] = self._sent
        bus.handlers["brown_out"] = self.reset
        self.forget()
        if bus.facts["reset_cause"] == "deep":
            with open("chip.state") as file:
                for name, value in eval(file.read()).items():
                    setattr(self, name, value)

    def outlast_the_cpu(self):
        """A deep sleep ends the board's process, but the chip keeps all that it holds."""
        plain = (int, bool, str, bytes, bytearray)
        kept = {name: value for name, value in self.__dict__.items() if isinstance(value, plain)}
        with open("chip.state", "w") as file:
            file.write(repr(dict(kept, **{name: getattr(self, name) for name in self.TABLES})))

    def reset(self):
        self.forget()
        bus.act("tune", None)
        note("reset")

    def forget(self):
        self.state = "standby"
        self._tuned_to = None
        self.load_defaults()

    def enter(self, state):
        self.state = state
        if state in ("receive", "transmit") and self.tuning() != self._tuned_to:
            self._tuned_to = self.tuning()
            bus.act("tune", self._tuned_to)
        if state != "transmit":
            bus.act("radio", state)

    def transmit(self, packet, **facts):
        self.enter("transmit")
        note("transmit", **dict(facts, **self.tuning()))
        bus.act("transmit", binascii.hexlify(packet).decode())

    def update_interrupt(self):
        """The CPU sees edges: a flag that is never cleared hides every later one."""
        was_high, self._interrupt_was_high = self._interrupt_was_high, self.interrupt_is_high()
        if self._interrupt_was_high and not was_high:
            self._raise_interrupt()

    def _packet(self, text, rssi_dbm, snr_quarter_db, crc_ok):
        if self.state == "receive":
            self.receive(binascii.unhexlify(text), rssi_dbm, snr_quarter_db, crc_ok)
            self.update_interrupt()

    def _sent(self):
        if self.state == "transmit":
            self.state = "standby"
            self.finish_sending()
            self.update_interrupt()
