"""What every request passes before a server acts on it: its signature, its size and pace, and its sender's share.

A request is **admitted** once its signer is known to be a subscriber, an invited subject or the owner. Each such signer
has an allowance of requests and a turn at slow work. Every other request is a **stranger's**. Anyone can make new keys,
so all strangers together have one allowance and one turn. Where anything is public, anonymous readers together have
an allowance and a turn of their own. They are never admitted, so a full server closes their connections first.
"""

import asyncio
import hashlib
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from weakref import WeakValueDictionary

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from .. import limits
from ..errors import DeniedError, TransportError
from ..proof.statements import Request, Signed
from ..store.database import Database
from .allowance import RequestAllowance
from .options import ServerOptions, addresses
from .replay import ReplayGuard
from .requests import HEADER, check_request

STRANGERS = b""
"""Stands for all strangers, in place of a signer's key."""
MONITORING_ROUTES = HEALTH, METRICS = "/healthz", "/metrics"

_STRANGER_BURST = 1000
_HOLD_SECONDS = 1
_SIGNED = web.RequestKey("signed", Signed[Request])
_ADMITTED = web.RequestKey("admitted", bool)
_ANONYMOUS = web.RequestKey("anonymous", bool)


class Refusal(TransportError):
    """A refusal that has an HTTP status of its own, and perhaps the seconds after which to try again."""

    def __init__(self, status: int, message: str, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status, self.headers = status, {"Retry-After": str(math.ceil(retry_after))} if retry_after else {}


def is_admitted(request: web.Request) -> bool:
    return _ADMITTED in request


class Gate:
    def __init__(
        self, database: Database, options: ServerOptions, is_read_only: Callable[[], bool] = lambda: False
    ) -> None:
        self._options, self._replays = options, ReplayGuard(database, options.clock_skew, is_read_only)
        self._allowances: dict[bytes, RequestAllowance] = {}
        self._strangers = RequestAllowance(limits.STRANGER_REQUESTS_PER_MINUTE, _STRANGER_BURST)
        # Apart, so that a flood elsewhere does not make a server look ill.
        self._monitors = RequestAllowance(limits.STRANGER_REQUESTS_PER_MINUTE, _STRANGER_BURST)
        anonymous = options.requests_per_minute * limits.ANONYMOUS_ALLOWANCES
        self._anonymous = RequestAllowance(anonymous, anonymous)
        self._requests = WeakValueDictionary[int, web.Request]()  # by the identity of their signed statements
        self._waiting = Counter[bytes]()
        self._turns: dict[bytes, asyncio.Lock] = {}

    def guard(self, app: web.Application) -> None:
        """Charges the strangers' allowance for each request that ends without having been admitted.

        Who sent a request is known only after it has been checked, so a flood cannot be refused unread. Instead, once
        the allowance is spent, each answer is held back, which slows that connection to a request a second.
        """

        @web.middleware
        async def pace(request: web.Request, handler: Handler) -> web.StreamResponse:
            response = await handler(request)
            if not is_admitted(request) and _ANONYMOUS not in request:
                allowance = self._monitors if request.path in MONITORING_ROUTES else self._strangers
                if allowance.seconds_to_wait():
                    await asyncio.sleep(_HOLD_SECONDS)
                else:
                    allowance.spend()
            return response

        app.middlewares.insert(0, pace)

    def check(self, request: web.Request, limit: int) -> Signed[Request]:
        """All that can be told before the body is read."""
        _check_announced_body(request, limit)
        local = request.get_extra_info("sockname") or ("", 0)
        own = addresses(self._options, local[0], local[1])
        signed = check_request(request.headers.get(HEADER), own, request.path, self._options.clock_skew)
        request[_SIGNED], self._requests[id(signed)] = signed, request
        return signed

    async def receive(self, request: web.Request, limit: int) -> tuple[Signed[Request], bytes]:
        signed = self.check(request, limit)
        return signed, await read_body(request, signed, limit)

    async def receive_unsigned(self, request: web.Request, limit: int) -> bytes:
        _check_announced_body(request, limit)
        return await read_body(request, None, limit)

    def admit(self, signed: Signed[Request]) -> None:
        """Once the signer is known, so that strangers can fill neither table. Any thread may call this."""
        most = self._options.requests_per_minute
        allowance = self._allowances.get(signed.key) or self._allowances.setdefault(
            signed.key, RequestAllowance(most, most)
        )
        if wait := allowance.seconds_to_wait():
            raise Refusal(429, f"more than the limit of {most:,} requests a minute", wait)
        self._replays.admit(signed.digest, signed.body.issued)
        allowance.spend()  # only now, or whoever replays a request could spend its signer's share
        if (request := self._requests.get(id(signed))) is not None:
            request[_ADMITTED] = True

    def admit_anonymous(self, request: web.Request) -> None:
        """Once something is known to be public. It writes nothing, and any thread may call it."""
        if wait := self._anonymous.seconds_to_wait():
            most = self._options.requests_per_minute * limits.ANONYMOUS_ALLOWANCES
            raise Refusal(429, f"more than the limit of {most:,} requests a minute from all anonymous readers", wait)
        self._anonymous.spend()
        request[_ANONYMOUS] = True

    def allow_stranger(self) -> None:
        """Call this before serving a stranger, signed or not. It refuses while the strangers' allowance is spent."""
        if wait := self._strangers.seconds_to_wait():
            most = limits.STRANGER_REQUESTS_PER_MINUTE
            raise Refusal(429, f"more than the limit of {most:,} requests a minute from all who do not subscribe", wait)

    @asynccontextmanager
    async def turn(self, signer: bytes) -> AsyncIterator[None]:
        """Each signer's slow requests go one at a time, so that it holds one thread and one large message at most."""
        if self._waiting[signer] > limits.SLOW_REQUESTS_WAITING:
            raise Refusal(429, f"more than the limit of {limits.SLOW_REQUESTS_WAITING} slow requests are waiting", 1)
        self._waiting[signer] += 1
        try:
            async with self._turns.setdefault(signer, asyncio.Lock()):
                yield
        finally:
            self._waiting[signer] -= 1
            if not self._waiting[signer]:
                del self._waiting[signer], self._turns[signer]

    def sweep(self) -> None:
        self._replays.sweep()

    def close(self) -> None:
        self._replays.close()


async def read_body(request: web.Request, signed: Signed[Request] | None, limit: int) -> bytes:
    return b"".join([chunk async for chunk in body_chunks(request, signed, limit)])


async def body_chunks(request: web.Request, signed: Signed[Request] | None, limit: int) -> AsyncIterator[bytes]:
    """Raises at the end if the body is not the one that was signed."""
    digest, size = hashlib.sha256(), 0
    deadline = asyncio.get_running_loop().time() + limits.REQUEST_SECONDS
    while not request.content.at_eof():
        try:
            if not (chunk := request.content.read_nowait()):  # a small body has come already, and needs no timer
                async with asyncio.timeout_at(deadline + size / limits.SLOWEST_BYTES_PER_SECOND):
                    chunk = await request.content.readany()
        except TimeoutError:
            raise Refusal(408, "the request's body came too slowly") from None
        except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
            raise Refusal(400, "the request's body is cut short or malformed") from None
        size += len(chunk)
        if size > limit:
            raise _too_large(limit)
        digest.update(chunk)
        yield chunk
    if signed and digest.digest() != signed.body.body:
        raise DeniedError("the request's body is not the one that was signed")


def _check_announced_body(request: web.Request, limit: int) -> None:
    if (request.content_length or 0) > limit:
        raise _too_large(limit)
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise Refusal(415, "a request's body may not be compressed")


def _too_large(limit: int) -> Refusal:
    return Refusal(413, f"the request is over the limit of {limit:,} bytes")
