"""Sends requests. Whatever comes back is bounded in size and in time, and is otherwise still hostile."""

import asyncio
import hashlib
import ssl
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass
from io import BufferedRandom
from pathlib import Path
from typing import Any, TypeVar

import aiohttp

from .. import limits
from ..errors import InputError, TransportError
from ..proof.statements import SigningKey
from ..protocol.names import printable
from ..system.files import file_errors
from .proxies import Proxy, proxy_for
from .requests import HEADER, sign_request
from .responses import StatusError, read_response, refusal_in

T = TypeVar("T")


# How often a request is repeated after each status: a proxy lost a server, or the server said when to come back.
_RETRIES = {502: 1, 503: 1, 429: 5}


@dataclass(frozen=True)
class _Outgoing:
    """A request. With no body it is a GET, and with no key it is not signed."""

    address: str
    route: str
    body: bytes | BufferedRandom | None
    key: SigningKey | None
    limit: int
    start: bytes


class Caller:
    """`ca_file` holds the certificates to trust for TLS, in place of the system's."""

    def __init__(self, ca_file: Path | None = None) -> None:
        self._tls: ssl.SSLContext | bool = True
        if ca_file:
            with file_errors("read certificates from", ca_file):
                self._tls = ssl.create_default_context(cafile=ca_file)
        self._session: aiohttp.ClientSession | None = None
        self._proxies: dict[str, Proxy | None] = {}

    async def post(
        self,
        address: str,
        route: str,
        body: bytes | BufferedRandom,
        key: SigningKey | None,
        *,
        limit: int = limits.REQUEST_BYTES,
        seconds: float | None = None,
        start: bytes = b"",
        patient: bool = True,
    ) -> bytes:
        """Gives the answer, which must begin with `start`, have at most `limit` bytes, and come within `seconds`.

        A caller that has another server to ask need not be `patient` with one that tells it to wait.
        """
        return await self._send(_Outgoing(address, route, body, key, limit, start), seconds, patient)

    async def get(
        self, address: str, route: str, *, limit: int = limits.REQUEST_BYTES, start: bytes = b"", patient: bool = True
    ) -> bytes:
        """As `post`, with no body and no signature. A `StatusError` tells a missing file from other failures."""
        return await self._send(_Outgoing(address, route, None, None, limit, start), None, patient)

    async def close(self) -> None:
        if self._session:
            await self._session.close()
            self._session = None

    async def _send(self, request: _Outgoing, seconds: float | None, patient: bool) -> bytes:
        if request.address not in self._proxies:
            self._proxies[request.address] = proxy_for(request.address)
        proxy, seconds = self._proxies[request.address], seconds or limits.ANSWER_SECONDS
        server = f"{request.address} (through the proxy {proxy.url})" if proxy else request.address
        patience = min(limits.RETRY_SECONDS, seconds / 2) if patient else 0
        try:
            async with asyncio.timeout(seconds):
                return await _retrying(lambda: self._send_once(request, proxy, server), patience)
        except TimeoutError:
            raise TransportError(f"{server} did not answer in time") from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, UnicodeError) as error:
            raise TransportError(f"cannot reach {server}: {printable(_cause(error)[:300])}") from None

    async def _send_once(self, request: _Outgoing, proxy: Proxy | None, server: str) -> bytes:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self._tls, keepalive_timeout=limits.REQUEST_SECONDS / 2),
                timeout=aiohttp.ClientTimeout(sock_connect=limits.CONNECT_SECONDS),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
            )
        headers, body = _headers(request), request.body
        # HTTPS goes through a tunnel. The proxy reads only the request that opens it, and the server all the rest.
        tunnelled = request.address.startswith("https:")
        async with self._session.request(
            "GET" if body is None else "POST",
            request.address + request.route,
            data=body if body is None or isinstance(body, bytes) else _chunks(body),
            headers=headers | proxy.headers if proxy and not tunnelled else headers,
            proxy=proxy.url if proxy else None,
            proxy_headers=proxy.headers if proxy and tunnelled else None,
            allow_redirects=False,
        ) as response:
            if response.status == 200:
                return await read_response(response, request.limit, request.start)
            raise await refusal_in(response, server, request.route)


async def _retrying(send: Callable[[], Awaitable[bytes]], patience: float) -> bytes:
    """Any request may be repeated. `patience` is the most seconds to spend, in all, on waits that a server asks for."""
    retries, reconnected = dict(_RETRIES), False
    while True:
        try:
            return await send()
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError):
            if reconnected:
                raise
            reconnected = True  # a kept connection may have gone stale
        except StatusError as error:
            wait = 0 if error.status == 502 else error.retry_after
            if wait is None or wait > patience or not retries.get(error.status):
                raise
            retries[error.status] -= 1
            patience, reconnected = patience - wait, False
            await asyncio.sleep(wait)


def _headers(request: _Outgoing) -> dict[str, str]:
    """Made afresh for each try, since a server accepts a signature only once."""
    headers, body = {"Accept-Encoding": "gzip, zstd"}, request.body or b""
    if isinstance(body, bytes):
        digest = hashlib.sha256(body).digest()
    else:
        body.seek(0)
        digest = hashlib.file_digest(body, "sha256").digest()
        headers["Content-Length"] = str(body.tell())
    if request.key:
        headers[HEADER] = sign_request(request.key, request.address, request.route, digest)
    return headers


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answered {error.status} {error.message}"
    cause = error.os_error if isinstance(error, aiohttp.ClientConnectorError) else error
    return "connection refused" if isinstance(cause, ConnectionRefusedError) else str(cause)


async def _chunks(file: BufferedRandom) -> AsyncIterator[bytes]:
    file.seek(0)
    while chunk := file.read(limits.MB):
        yield chunk


def result_of(future: Future[T]) -> T:
    """Waits in short spells: a Ctrl-C that comes just as a thread starts to wait goes unnoticed until it wakes."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(0.2)
    return future.result()


class BackgroundLoop:
    """Runs coroutines for callers that block, whether or not their own thread has an event loop."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="proofpress", daemon=True)
        self._thread.start()
        self._closing, self._lock = False, threading.Lock()

    @property
    def closed(self) -> bool:
        """Also in a forked process, which has the loop but not its thread."""
        return self._closing or not self._thread.is_alive()

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            if self.closed:
                coroutine.close()
                raise InputError("the connection is closed, or was opened by another process")
            future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return result_of(future)
        except CancelledError:
            raise TransportError("the connection was closed before the answer came") from None
        finally:
            future.cancel()

    def close(self, last: Callable[[], Awaitable[None]] | None = None) -> None:
        """Ends whatever other threads are still waiting for, and then runs `last`."""

        async def finish() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)
            if last:
                await last()
            await self._loop.shutdown_default_executor()

        with self._lock:
            if self.closed:
                return
            self._closing = True
        asyncio.run_coroutine_threadsafe(finish(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
