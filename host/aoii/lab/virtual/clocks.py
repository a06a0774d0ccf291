"""The two ways in which simulated time passes."""

import math
import select
import threading
import time
from collections.abc import Callable, Sequence

import serial

from aoii.lab.virtual.agenda import Agenda
from aoii.lab.virtual.cable import Cable, CountingSerial, wait_readable
from aoii.transport.port import BAUD, Port, open_serial
from aoii.transport.tasks import RealClock

# A paced clock lets the host see to its inbox this often.
_GLANCE_S = 0.05
# Time that a busy computer has lost beyond this is not made up.
_MOST_LAG_S = 0.5


class _Pace:
    """Holds simulated time to a multiple of the wall clock, and still while `must_wait()`."""

    def __init__(self, agenda: Agenda, speed: float, must_wait: Callable[[], bool]) -> None:
        self._agenda = agenda
        self._ms_per_s = 1000 * speed
        self._must_wait = must_wait
        self._origin_s = time.monotonic() - agenda.now_ms / self._ms_per_s

    def step(self, until_ms: float, deadline_s: float) -> bool:
        """Is the agenda's `step` at this pace. It gives up at that time of the wall clock."""
        agenda, now_s = self._agenda, time.monotonic()
        if self._must_wait():
            time.sleep(_GLANCE_S / 10)
            return False
        if self._ms_per_s < math.inf:
            lag_s = now_s - self._origin_s - agenda.now_ms / self._ms_per_s
            self._origin_s += max(lag_s - _MOST_LAG_S, 0)
            until_ms = min(until_ms, (deadline_s - self._origin_s) * self._ms_per_s)
            due_s = self._origin_s + min(agenda.next_ms, until_ms) / self._ms_per_s
            if due_s > now_s:
                time.sleep(due_s - now_s)
        return agenda.step(until_ms) and now_s < deadline_s


class Lockstep:
    """Time moves on only when the host and every board wait, and every byte has been taken."""

    def __init__(self, agenda: Agenda, cables: Sequence[Cable]) -> None:
        self._agenda = agenda
        self._cables = cables
        self.started_unix_ms = RealClock().unix_ms()
        self._pace: _Pace | None = None

    def pace(self, speed: float, must_wait: Callable[[], bool]) -> None:
        """Slows time to `speed` times the wall clock's, which changes nothing that happens in it.

        A wait then ends early rather than last long, so the host stays responsive.
        """
        self._pace = _Pace(self._agenda, speed, must_wait)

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
        pace, deadline_s = self._pace, time.monotonic() + _GLANCE_S
        while True:
            for host in watched:
                if host.unread:
                    wait_readable(host.fileno())
                    return
            if not (pace.step(until_ms, deadline_s) if pace else self._agenda.step(until_ms)):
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
