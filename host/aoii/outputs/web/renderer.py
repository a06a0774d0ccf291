"""The one thread that draws pages, and keeps that to a share of the time.

Whatever is drawn is used again for a while: the longer it took, and the more things are being
watched, the longer that is. So open pages leave most of a small computer to the radio loop.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Generator, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

_BUSY_SHARE = 0.2
# Something counts as being watched for this long after it was last asked for.
_WATCHED_S = 5
_MOST_KEPT = 64
# Whatever takes longer was held up by something else, and must not freeze the page for minutes.
_MOST_COST_S = 1


@dataclass
class _Kept:
    result: Any
    cost_s: float
    made_s: float
    asked_s: float


class Renderer:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "aoii-web")
        self._kept: dict[Hashable, _Kept] = {}

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    def recent(self, key: Hashable, draw: Callable[[], T]) -> T:
        """What `draw` gives, or lately gave for this key. Call it from work given to `run`."""
        now_s = time.monotonic()
        kept = self._kept.pop(key, None)
        watched = 1 + sum(now_s - each.asked_s < _WATCHED_S for each in self._kept.values())
        if kept is None or now_s - kept.made_s > kept.cost_s * watched / _BUSY_SHARE:
            drawn, made_s = draw(), time.monotonic()
            kept = _Kept(drawn, min(made_s - now_s, _MOST_COST_S), made_s, made_s)
        kept.asked_s, self._kept[key] = time.monotonic(), kept
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        result: T = kept.result
        return result

    async def stream(self, chunks: Generator[bytes, None, None]) -> AsyncGenerator[bytes, None]:
        """Makes each chunk when it is wanted, so that pages are drawn in between."""
        try:
            while chunk := await self.run(lambda: next(chunks, b"")):
                yield chunk
        finally:
            with suppress(RuntimeError):  # the monitor has stopped
                self._thread.submit(chunks.close)

    def close(self) -> None:
        self._thread.shutdown()
