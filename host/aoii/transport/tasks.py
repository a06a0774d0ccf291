"""Runs several exchanges at once, on a real or a virtual clock, with no threads.

A task is a generator that yields what it waits for. It may be resumed early, so it checks for
itself whether that has happened. asyncio would do as well on a real clock, but a lockstep clock
has to own the one place where the host waits.
"""

import select
import time
from collections.abc import Generator, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from aoii.transport.port import Port

T = TypeVar("T")

# Commands wait this long at most, and select does not count the time that a laptop is suspended.
_LONGEST_WAIT_S = 0.2
_POLLING_S = 0.004


class Wait(NamedTuple):
    until_ms: float
    port: Port | None = None


Task = Generator[Wait, None, T]


class Clock(Protocol):
    def now_ms(self) -> float: ...

    def unix_ms(self) -> int: ...

    def wait(self, ports: Sequence[Port], until_ms: float) -> None:
        """Blocks until the deadline or until a port may have input."""


class RealClock:
    def now_ms(self) -> float:
        # Linux's plain monotonic clock stops in suspend, while the nodes' run on.
        if hasattr(time, "CLOCK_BOOTTIME"):
            return 1000 * time.clock_gettime(time.CLOCK_BOOTTIME)
        return 1000 * time.monotonic()

    def unix_ms(self) -> int:
        return time.time_ns() // 1_000_000

    def wait(self, ports: Sequence[Port], until_ms: float) -> None:
        descriptors = [port.descriptor() for port in ports if port.is_open]
        selectable = [descriptor for descriptor in descriptors if descriptor is not None]
        longest_s = _LONGEST_WAIT_S if selectable == descriptors else _POLLING_S
        timeout_s = min(max(until_ms - self.now_ms(), 0) / 1000, longest_s)
        if selectable:
            select.select(selectable, [], [], timeout_s)
        else:
            time.sleep(timeout_s)


def sleep(clock: Clock, until_ms: float) -> Task[None]:
    while clock.now_ms() < until_ms:
        yield Wait(until_ms)


def run_all(clock: Clock, tasks: Iterable[Task[Any]], beside: Iterable[Task[Any]] = ()) -> None:
    """Runs until all `tasks` have ended. Those `beside` them run only for that long."""
    needed = set(running := list(tasks))
    running += beside
    while needed:
        waits = []
        for task in list(running):
            try:
                waits.append(next(task))
            except StopIteration:
                running.remove(task)
                needed.discard(task)
        if needed:
            ports = [wait.port for wait in waits if wait.port]
            clock.wait(ports, min(wait.until_ms for wait in waits))


def run_one(clock: Clock, task: Task[T]) -> T:
    results: list[T] = []

    def keeping_result() -> Task[None]:
        results.append((yield from task))

    run_all(clock, [keeping_result()])
    return results[0]
