"""Accepts connections up to a bound, and at the bound makes room by closing those that serve no known caller.

asyncio's own server accepts until the process has no file descriptors left. It then logs a traceback for every caller
that waits, and whoever holds the connections keeps everyone else out.
"""

import asyncio
import socket
import ssl
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

from .. import limits
from .app import log
from .gate import is_admitted

_GRACE_SECONDS = 1  # in which a caller can send its request and be admitted, however full the server is
_PAUSE_SECONDS = 0.05
_WARNING_SECONDS = 60


@dataclass
class _Connection:
    socket: socket.socket
    since: float  # when it was accepted, or last finished a request
    request: web.Request | None = None


class Connections:
    """One worker's connections."""

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self._tls, self._most = tls, _most_connections()
        self._by_descriptor: dict[int, _Connection] = {}  # closed ones too, until room is needed
        self._handshakes: set[asyncio.Task[None]] = set()
        self._next_warning = 0.0
        self.requests_in_hand = 0

    async def accept(self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        """Runs until it is cancelled."""
        listener.setblocking(False)
        try:
            while True:
                if len(self._by_descriptor) >= self._most:
                    await self._make_room()
                else:
                    await self._accept_one(listener, protocol)
        finally:
            for handshake in self._handshakes:
                handshake.cancel()

    async def serve(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        peer = request.get_extra_info("socket")
        connection = self._by_descriptor.get(peer.fileno()) if peer else None
        self.requests_in_hand += 1
        if connection:
            connection.request = request
        try:
            return await handler(request)
        finally:
            self.requests_in_hand -= 1
            if connection:
                connection.request, connection.since = None, time.monotonic()

    async def _accept_one(self, listener: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        try:
            peer, _ = await asyncio.get_running_loop().sock_accept(listener)
        except ConnectionError:
            return
        except OSError as error:  # something else has taken the descriptors, or the memory
            self._warn(f"cannot accept a connection: {error.strerror}")
            self._close_spare()
            await asyncio.sleep(_PAUSE_SECONDS)
            return
        self._by_descriptor[peer.fileno()] = _Connection(peer, time.monotonic())
        handshake = asyncio.create_task(self._hand_over(peer, protocol))
        self._handshakes.add(handshake)
        handshake.add_done_callback(self._handshakes.discard)

    async def _hand_over(self, peer: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        seconds = limits.REQUEST_SECONDS if self._tls else None
        with suppress(OSError):  # a caller that fails its handshake is not worth a line in the log
            await asyncio.get_running_loop().connect_accepted_socket(
                protocol, peer, ssl=self._tls, ssl_handshake_timeout=seconds
            )

    async def _make_room(self) -> None:
        self._by_descriptor = {key: each for key, each in self._by_descriptor.items() if each.socket.fileno() >= 0}
        if len(self._by_descriptor) >= self._most:
            self._warn(f"at the limit of {self._most:,} connections; closing idle ones and strangers'")
            self._close_spare()
            await asyncio.sleep(_PAUSE_SECONDS)

    def _close_spare(self) -> None:
        """Closes up to a quarter of the connections: idle ones before strangers' requests, and the oldest first."""
        settled = time.monotonic() - _GRACE_SECONDS
        spare = [
            each
            for each in self._by_descriptor.values()
            if each.socket.fileno() >= 0
            and each.since < settled
            and (each.request is None or not is_admitted(each.request))
        ]
        spare.sort(key=lambda each: (each.request is not None, each.since))
        for connection in spare[: self._most // 4]:
            with suppress(OSError):
                connection.socket.shutdown(socket.SHUT_RDWR)  # its transport sees the end, and closes it

    def _warn(self, message: str) -> None:
        if time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _WARNING_SECONDS
            log.warning("%s", message)


def _most_connections() -> int:
    """Leaves a quarter of the process's descriptors for the store, uploads and outgoing requests."""
    if sys.platform == "win32":
        return limits.CONNECTIONS
    import resource

    descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return (
        limits.CONNECTIONS if descriptors == resource.RLIM_INFINITY else min(limits.CONNECTIONS, descriptors * 3 // 4)
    )
