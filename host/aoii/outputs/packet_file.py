"""The packet log as a file of JSON Lines, for `aoii monitor --packet-log`."""

import json
import sys
import threading
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aoii.config.spec import Testbed
from aoii.errors import UserError
from aoii.outputs.formats import simulation_marks, utc_text
from aoii.service.packets import Packet, PacketLog
from aoii.service.service import Options, Output, Service
from aoii.service.worker import wait_unless_stuck

_LINE_START = b'{"time": '
_WRITE_EVERY_S = 0.2


class PacketFile(Output):
    """Adds to the file from a thread of its own, since many packets lead to no event."""

    def __init__(self, path: Path, is_simulated: bool) -> None:
        self._path = path
        self._marks = simulation_marks(is_simulated)
        self._is_closing = threading.Event()
        self._written = self._skipped = 0
        self._untold: deque[str] = deque()
        self._check_file()

    @classmethod
    def if_wanted(cls, testbed: Testbed, options: Options) -> "PacketFile | None":
        path = options.get("packet_log")
        return cls(path, testbed.is_simulated) if path else None

    def open(self, service: Service) -> None:
        monitor = self._monitor = service.monitor
        if self._path.resolve() == service.store_path.resolve():
            raise UserError(f"{self._path} is the store. Give --packet-log another file.")
        self._origin_ms = monitor.clock.now_ms()
        self._log = PacketLog(
            lambda: (monitor.testbed, monitor.keys), monitor.slots, self._origin_ms
        )
        monitor.taps.append(self._log.note)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closing.set()
        wait_unless_stuck(self._thread, lambda: self._written)
        for text in [*self._untold]:  # the run ended before they could become notices
            print(self._path, text, file=sys.stderr)

    def _check_file(self) -> None:
        """Refuses a file that cannot be written, or that holds anything but a packet log."""
        path = self._path
        if not path.parent.is_dir():
            raise UserError(f"Cannot write {path}: there is no folder {path.parent}.")
        self._is_torn = False
        if not path.is_file():  # it is new, or a pipe or a device
            return
        with path.open("r+b") as file:
            start = file.read(len(_LINE_START) + 200)
            if start and not (start.startswith(_LINE_START) and b'"direction": ' in start):
                raise UserError(f"{path} is not a packet log. Give --packet-log another file.")
            if start:
                file.seek(-1, 2)
                self._is_torn = file.read() != b"\n"

    def _run(self) -> None:
        try:
            # Opened here, since opening a pipe waits for its reader.
            with self._path.open("a", encoding="utf-8", newline="\n") as file:
                file.write("\n" * self._is_torn)
                is_last = False
                while not is_last:
                    is_last = self._is_closing.wait(_WRITE_EVERY_S)
                    for line in self._lines():
                        file.write(json.dumps(line | self._marks) + "\n")
                        self._written += 1
                    file.flush()
        except OSError as error:
            self._tell(f"cannot be written ({error.strerror}). The monitor goes on without it.")

    def _lines(self) -> Iterator[dict[str, Any]]:
        if skipped := self._log.skipped - self._skipped:
            self._skipped += skipped
            self._tell(f"lacks {skipped:,} packets, since it was not written fast enough.")
        # Worked out anew each time, since the computer's clock may have been set.
        origin_unix_ms = self._origin_ms + self._wall_clock_lead_ms()
        for packet in self._log.take():
            yield _line(packet, origin_unix_ms)

    def _wall_clock_lead_ms(self) -> float:
        while True:
            now = self._monitor.now()
            if self._monitor.clock.now_ms() - now.ms < 2:  # else time moved between the two looks
                return now.unix_ms - now.ms

    def _tell(self, text: str) -> None:
        self._untold.append(text)
        self._monitor.submit(
            lambda monitor: monitor.tell(str(self._path), self._untold.popleft(), is_trouble=True)
        )


def _line(packet: Packet, origin_unix_ms: float) -> dict[str, Any]:
    time = utc_text(origin_unix_ms + packet.time_ms)
    shown = {name: value for name, value in vars(packet).items() if name not in ("time_ms", "data")}
    return {"time": time} | shown | {"bytes": len(packet.data)}
