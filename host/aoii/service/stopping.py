"""Ends a run on Ctrl-C or SIGTERM, at a moment when nothing is half done."""

import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from aoii.transport.port import Port
from aoii.transport.tasks import RealClock


class _Stopped(BaseException):
    pass


class StoppableClock(RealClock):
    _is_stopping = False

    def wait(self, ports: Sequence[Port], until_ms: float) -> None:
        if self._is_stopping:
            raise _Stopped
        super().wait(ports, until_ms)

    @contextmanager
    def until_signalled(self) -> Iterator[None]:
        """A signal ends the block at its next wait. A second one does not wait."""
        before = {each: signal.signal(each, self._stop) for each in (signal.SIGINT, signal.SIGTERM)}
        try:
            with suppress(_Stopped):
                yield
        finally:
            for each, handler in before.items():
                signal.signal(each, handler)

    def _stop(self, *_: object) -> None:
        if self._is_stopping:
            raise KeyboardInterrupt
        self._is_stopping = True
