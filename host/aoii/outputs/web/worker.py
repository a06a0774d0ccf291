"""A second process, which reads the store for the page.

A thread that reads many rows takes the interpreter back so quickly after each that the radio loop
can wait tens of milliseconds for it. The process ends when its input does, so it never outlives the
monitor, and unlike those of `multiprocessing` it does not import the monitor's main script.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Generator
from contextlib import suppress
from itertools import count
from typing import Any, TypeVar

from aoii.errors import UserError

T = TypeVar("T")
Chunks = Generator[bytes, None, None]

_PROGRAM = "import aoii.outputs.web.stored; from aoii.outputs.web.worker import serve; serve()"
_streams: dict[int, Chunks] = {}


class Worker:
    """One thread at a time may use it. Functions and their arguments must be fit to pickle."""

    def __init__(self) -> None:
        self._process = _start()
        self._stream_ids = count()

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        if self._process.poll() is not None:
            self.close()
            self._process = _start()
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None
        assert answers is not None
        try:
            pickle.dump((function, arguments), requests)
            requests.flush()
            answer: T | Exception = pickle.load(answers)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            self.close()
            raise UserError("The process that reads the store was ended. Try again.") from error
        if isinstance(answer, Exception):
            raise answer
        return answer

    def stream(self, function: Callable[..., Chunks], *arguments: Any) -> Chunks:
        """Runs a generator there, a chunk at a time."""
        self.call(_begin, stream_id := next(self._stream_ids), function, arguments)
        try:
            while chunk := self.call(_next, stream_id):
                yield chunk
        finally:
            if self._process.poll() is None:
                self.call(_end, stream_id)

    def close(self) -> None:
        with suppress(OSError), self._process:
            self._process.kill()


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        process_group=0,  # Ctrl-C is for the monitor
    )


def serve() -> None:
    """Runs in the second process."""
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer = function(*arguments)
            except Exception as error:
                answer = error
            sys.stdout.buffer.write(pickle.dumps(answer))
            sys.stdout.buffer.flush()


def _begin(stream_id: int, function: Callable[..., Chunks], arguments: tuple[Any, ...]) -> None:
    _streams[stream_id] = function(*arguments)


def _next(stream_id: int) -> bytes:
    return next(_streams[stream_id], b"")


def _end(stream_id: int) -> None:
    if stream_id in _streams:
        _streams.pop(stream_id).close()
