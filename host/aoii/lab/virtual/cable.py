"""A USB cable from a simulated board to a real pseudo-terminal."""

import contextlib
import os
import select
import tty
from pathlib import Path
from typing import Any

import serial

from aoii.lab.virtual.agenda import Agenda
from aoii.lab.virtual.device import Device
from aoii.transport.port import BAUD

_BYTE_MS = 10_000 / BAUD
_PATIENCE_S = 30


class Cable:
    def __init__(self, device: Device, port: Path, agenda: Agenda) -> None:
        self.port = port
        self.master: int | None = None
        self.host: CountingSerial | None = None
        self._device = device
        self._agenda = agenda
        self._slave = -1
        self._busy_until_ms = 0.0
        device.serial_out = self.to_host
        self.plug()

    def plug(self) -> None:
        """The port keeps its name, as one under /dev/serial/by-id does."""
        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self.master, False)
        self.port.symlink_to(os.ttyname(self._slave))

    def unplug(self) -> None:
        if self.master is not None:
            self.port.unlink()
            os.close(self.master)
            os.close(self._slave)
            self.master = None
            if self.host:
                self.host.unsent = 0
                self.host.unread = 1  # so that it looks, and finds the port gone

    def to_host(self, data: bytes) -> None:
        if self.master is not None:
            with contextlib.suppress(BlockingIOError):  # nobody reads
                written = os.write(self.master, data)
                if self.host:
                    self.host.unread += written

    def to_board(self, data: bytes) -> None:
        self._busy_until_ms = max(self._busy_until_ms, self._agenda.now_ms) + len(data) * _BYTE_MS
        self._agenda.at(self._busy_until_ms, lambda: self._device.serial_in(data))

    def collect(self) -> None:
        """Takes what the host has written. The kernel may be slow, so counted bytes are awaited."""
        assert self.master is not None
        wait_readable(self.master)
        data = os.read(self.master, 4096)
        if self.host:
            self.host.unsent -= len(data)
        self.to_board(data)


def wait_readable(descriptor: int) -> None:
    if not select.select([descriptor], [], [], _PATIENCE_S)[0]:
        raise TimeoutError("bytes written to a pseudo-terminal never came out of it")


class CountingSerial(serial.Serial):
    """The host's end, which knows how many bytes are on their way: lockstep time waits for them."""

    unsent = 0
    unread = 0

    def write(self, data: Any) -> int:
        written = super().write(data) or 0
        self.unsent += written
        return written

    def read(self, size: int = 1) -> bytes:
        if not self.unread:
            return b""
        data = super().read(size)
        self.unread = max(0, self.unread - len(data))
        return data
