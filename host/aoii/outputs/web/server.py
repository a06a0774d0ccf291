"""Runs uvicorn in a thread of the monitor, with bounds on what any client can hold."""

import asyncio
import errno
import os
import socket
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from aoii.config.web import Address
from aoii.errors import UserError
from aoii.outputs.web.guard import MOST_HEAD_BYTES

MOST_CONNECTIONS = 200
STALLED_S = 30
# The radio loop waits this long for the interpreter each time it wakes while a page is drawn.
# Python's own 5 ms would add up to more than a sleeping node listens for.
_SWITCH_INTERVAL_S = 0.0005


class _Connection(H11Protocol):
    """Is dropped once it has taken nothing for `STALLED_S`, or to make room for a newer one.

    uvicorn by itself waits for ever for a client that never ends its request or never reads.
    """

    _timer: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._inner_app, self.app = self.app, self._run_app
        self._timer = self.loop.call_later(STALLED_S, transport.abort)
        if len(self.connections) > MOST_CONNECTIONS:
            connections = cast(set[_Connection], self.connections)
            stalest = min(connections, key=lambda each: each._timer.when())
            connections.discard(stalest)
            stalest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        self.transport.abort()

    async def _run_app(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_and_renew(message: Message) -> None:
            await send(message)  # this waits while the client lags
            if not self._timer.cancelled():
                self._timer.cancel()
                self._timer = self.loop.call_later(STALLED_S, self.transport.abort)

        await self._inner_app(scope, receive, send_and_renew)


class Server:
    def __init__(self, address: Address) -> None:
        """Takes the port. Clients wait until `serving` begins."""
        self._socket = _listen(address)
        weakref.finalize(self, self._socket.close)
        self.address = Address(address.host, self._socket.getsockname()[1]).local

    @contextmanager
    def serving(self, app: ASGIApp) -> Iterator[None]:
        config = uvicorn.Config(
            app,
            http=_Connection,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",  # so that no client can fill the log
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=64,
            limit_concurrency=2 * MOST_CONNECTIONS,  # also counts the requests of clients that left
            timeout_graceful_shutdown=2,
            h11_max_incomplete_event_size=MOST_HEAD_BYTES,
        )
        server, switch_interval_s = uvicorn.Server(config), sys.getswitchinterval()
        thread = threading.Thread(target=server.run, args=[[self._socket]], daemon=True)
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(5)
            self._socket.close()
            sys.setswitchinterval(switch_interval_s)


def _listen(address: Address) -> socket.socket:
    is_ipv6 = ":" in address.host
    try:
        listener = socket.create_server(
            tuple(address),
            family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
            dualstack_ipv6=address.host == "::" and socket.has_dualstack_ipv6(),
        )
    except OSError as error:
        number = error.errno or 0
        remedies = {
            errno.EADDRINUSE: "Stop the monitor or program that has it, or give another port",
            errno.EACCES: "Give a port from 1024 up",
        }
        cause = os.strerror(number) if number > 0 else "There is no such host"
        remedy = remedies.get(number, "Give an address of this computer, or 0.0.0.0 for all,")
        raise UserError(
            f"Cannot serve the page at {address.url}: {cause}. {remedy} in --web or [web]."
        ) from error
    # Connections inherit this, and asyncio sets it only on those of sockets that it has made.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
