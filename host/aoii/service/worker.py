"""A thread that works off a queue, for which the one who fills the queue never waits."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from aoii.service.status import Status

T = TypeVar("T")
_STUCK_S = 5


class Batch(NamedTuple, Generic[T]):
    """All that has been put since the last batch, and the latest status."""

    items: list[T]
    status: Status
    dropped: int


class Worker(Generic[T]):
    """A thread with a bounded queue. Putting never waits: it drops the oldest items instead."""

    def __init__(
        self, work: Callable[[Batch[T]], None], most: int, fail: Callable[[Exception], None]
    ) -> None:
        """If `work` raises an error, `fail` gets it and the thread ends."""
        self.backlog: deque[T] = deque(maxlen=most)
        self._work = work
        self._fail = fail
        self._changed = threading.Condition()
        self._status: Status | None = None
        self._dropped = 0
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def put(self, items: Sequence[T], status: Status) -> None:
        with self._changed:
            before = len(self.backlog)
            self.backlog.extend(items)
            self._dropped += before + len(items) - len(self.backlog)
            self._status = status
            self._changed.notify()

    def finish(self, progress: Callable[[], int] | None = None) -> None:
        """Lets it work off its queue and end. Given its `progress`, a stuck one is left behind."""
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        if progress:
            wait_unless_stuck(self._thread, progress)
        else:
            self._thread.join()

    def _run(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._status or self._is_closing)
                    if self._status is None:
                        return
                    batch = Batch(list(self.backlog), self._status, self._dropped)
                    self.backlog.clear()
                    self._status, self._dropped = None, 0
                self._work(batch)
        except Exception as error:
            self._fail(error)


def wait_unless_stuck(thread: threading.Thread, progress: Callable[[], int]) -> None:
    """Waits for a thread to end, but leaves it behind once `progress` has stood still a while."""
    before = None
    while before != progress() and thread.is_alive():
        before = progress()
        thread.join(_STUCK_S)
