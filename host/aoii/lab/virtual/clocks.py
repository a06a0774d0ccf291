"""The two ways in which simulated time passes."""

import select
import threading
from collections.abc import Sequence

import serial

from aoii.lab.virtual.agenda import Agenda
from aoii.lab.virtual.cable import Cable, CountingSerial, wait_readable
from aoii.transport.port import BAUD, Port, open_serial
from aoii.transport.tasks import RealClock


class Lockstep:
    """Time moves on only when the host and every board wait, and every byte has been taken."""

    def __init__(self, agenda: Agenda, cables: Sequence[Cable]) -> None:
        self._agenda = agenda
        self._cables = cables
        self.started_unix_ms = RealClock().unix_ms()

    def now_ms(self) -> float:
        return self._agenda.now_ms

    def unix_ms(self) -> int:
        return self.started_unix_ms + round(self._agenda.now_ms)

    def open_serial(self, url: str) -> serial.SerialBase:
        cable = next(cable for cable in self._cables if str(cable.port) == url)
        cable.host = CountingSerial(url, BAUD, timeout=0, exclusive=True)
        return cable.host

    def wait(self, ports: Sequence[Port], until_ms: float) -> None:
        urls = [port.url for port in ports if port.is_open]
        watched = [cable.host for cable in self._cables if cable.host and str(cable.port) in urls]
        for cable in self._cables:
            while cable.host and cable.host.unsent:
                cable.collect()
        while True:
            for host in watched:
                if host.unread:
                    wait_readable(host.fileno())
                    return
            if not self._agenda.step(until_ms):
                return

    def stop(self) -> None:
        pass


class RealTime(RealClock):
    """The boards run in a thread, by the wall clock, and any program can open their ports."""

    _LONGEST_WAIT_MS = 50

    def __init__(self, agenda: Agenda, cables: Sequence[Cable]) -> None:
        self._agenda = agenda
        self._cables = cables
        self._started_ms = super().now_ms() - agenda.now_ms
        self._stopping = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def now_ms(self) -> float:
        return super().now_ms() - self._started_ms

    def open_serial(self, url: str) -> serial.SerialBase:
        return open_serial(url)

    def stop(self) -> None:
        self._stopping = True
        self._thread.join()
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        try:
            while not self._stopping:
                cables = {c.master: c for c in self._cables if c.master is not None}
                wait_ms = min(self._agenda.next_ms - self.now_ms(), self._LONGEST_WAIT_MS)
                ready, _, _ = select.select(list(cables), [], [], max(wait_ms, 0) / 1000)
                now_ms = self.now_ms()
                while self._agenda.step(now_ms):
                    pass
                for master in ready:
                    if cables[master].master == master:
                        cables[master].collect()
        except Exception as error:
            self._failure = error
