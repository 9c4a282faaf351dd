"""Answers queries, from subscribers and from anonymous readers.

Every query starts in the *quick lane*, which is for lookups. One that turns out to be more work starts again in the
*slow lane*, where each asker has one turn at a time. All anonymous readers together count as one asker.
"""

import asyncio
import math
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TypeVar

from aiohttp import web

from ..common import limits
from ..common.errors import InputError
from ..common.proof.directory import ANONYMOUS_KEY
from ..common.proof.statements import Request, Signed
from ..common.protocol import messages
from ..common.replies.snapshot import Spend
from ..common.system.collector import collection_paused
from ..common.web.app import send_now, xml_response
from ..common.web.gate import STRANGERS, Gate, Refusal
from .audit import AuditLog
from .store import Store

_QUICK_UNITS = 150  # of work, past which a query leaves the quick lane
_QUICK_BYTES = 16 * limits.KB  # of a request, likewise
_LOOKUP_THREADS = 8
_SLOW_THREADS = 4
_ANONYMOUS_LOOKUPS = 3  # at one time, which is the most that a subscriber's lookup waits behind
_CACHE_SECONDS = 5  # for which a cache may keep an anonymous reply
_CACHEABLE = {"Cache-Control": f"public, max-age={_CACHE_SECONDS}", "Vary": "Accept-Encoding"}
_OPEN_TO_PAGES = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "Retry-After",
    "Content-Security-Policy": "sandbox",  # a link can lead a browser here
}
_SUBJECT = re.compile(rb'"subject"\s*:\s*"([0-9a-f]{32})"')

T = TypeVar("T")


class _Slow(Exception):
    pass


class _Asking:
    """One request to read. An anonymous one is not `signed`."""

    def __init__(self, request: web.Request, body: bytes, signed: Signed[Request] | None, gate: Gate) -> None:
        self.request, self.body, self.signed = request, body, signed
        self.key = signed.key if signed else ANONYMOUS_KEY
        self.arrived, self.is_admitted, self._spent = time.monotonic(), False, 0
        self._admit = partial(gate.admit, signed) if signed else partial(gate.admit_anonymous, request)

    def admit(self) -> None:
        if not self.is_admitted:
            self._admit()
            self.is_admitted = True

    def spend_in_quick_lane(self, units: int) -> None:
        self._spent += units
        if self._spent > _QUICK_UNITS:
            raise _Slow


class QueryRoutes:
    def __init__(self, store: Store, gate: Gate, audit_log: AuditLog | None) -> None:
        self._store, self._gate, self._audit_log = store, gate, audit_log
        # SQLite answers at once. A database across the network must not hold up the event loop.
        self._lookups = None if store.database.is_sqlite else ThreadPoolExecutor(_LOOKUP_THREADS)
        self._slow = ThreadPoolExecutor(_SLOW_THREADS)  # apart, so that uploads and health checks never queue behind
        self._anonymous_lookups = asyncio.Semaphore(_ANONYMOUS_LOOKUPS)
        self._anonymous_unsent = 0  # bytes

    def add_to(self, app: web.Application) -> None:
        public = app.router.add_resource(messages.PUBLIC)
        public.add_route("GET", self._anonymous)
        public.add_route("POST", self._anonymous)
        public.add_route("OPTIONS", _preflight)
        app.router.add_post(messages.QUERY, self._subscriber)
        app.on_response_prepare.append(_open_to_pages)

    async def quickly(self, lookup: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._lookups, lookup) if self._lookups else lookup()

    def close(self) -> None:
        if self._lookups:
            self._lookups.shutdown()
        self._slow.shutdown(cancel_futures=True)

    async def _subscriber(self, request: web.Request) -> web.Response:
        signed, body = await self._gate.receive(request, limits.REQUEST_BYTES)
        asking = _Asking(request, body, signed, self._gate)
        with suppress(_Slow):
            return await self.quickly(partial(self._in_quick_lane, asking))
        async with self._gate.turn(signed.key if asking.is_admitted else STRANGERS):
            return await send_now(request, await self._in_slow_lane(asking))

    async def _anonymous(self, request: web.Request) -> web.Response:
        if request.method == "GET":
            body = messages.out_of_url(request.query.get("request", ""))
        else:
            body = await self._gate.receive_unsigned(request, limits.REQUEST_BYTES)
        asking = _Asking(request, body, None, self._gate)
        with suppress(_Slow):
            async with self._anonymous_lookups:
                await asyncio.sleep(0)  # the place is held while the loop goes round, and serves everyone else
                return await self.quickly(partial(self._in_quick_lane, asking))
        async with self._gate.turn(ANONYMOUS_KEY if asking.is_admitted else STRANGERS):
            if self._anonymous_unsent > limits.ANONYMOUS_UNSENT_BYTES:
                raise Refusal(429, "too many large replies are on their way to anonymous readers", 5)
            response = await self._in_slow_lane(asking)
        # They share one turn, so a reader on a slow line must not keep it.
        size = response.content_length or 0
        self._anonymous_unsent += size
        try:
            return await send_now(request, response)
        finally:
            self._anonymous_unsent -= size

    def _in_quick_lane(self, asking: _Asking) -> web.Response:
        if len(asking.body) <= _QUICK_BYTES:
            return self._answer(asking, asking.spend_in_quick_lane, asking.arrived)
        # Even parsing a large body is slow work, so whose turn it takes is told from a glance at it.
        claim = _SUBJECT.search(asking.body)
        if claim and self._store.subscribes(claim[1].decode(), asking.key):
            asking.admit()
        else:
            self._gate.allow_stranger()
        raise _Slow

    async def _in_slow_lane(self, asking: _Asking) -> web.Response:
        def answer() -> web.Response:
            with collection_paused():  # a collection among millions of objects would halt every lookup
                return self._answer(asking, lambda _units: None)

        return await asyncio.get_running_loop().run_in_executor(self._slow, answer)

    def _answer(self, asking: _Asking, spend: Spend, arrived: float = math.inf) -> web.Response:
        asked = messages.decode_read_request(asking.body)
        if not asking.signed and asked.subject != messages.ANONYMOUS_SUBJECT:
            raise InputError(f"an anonymous request has the subject {messages.ANONYMOUS_SUBJECT}")
        served = self._store.reply(asked, asking.key, asking.admit, spend, arrived)
        reply = served.reply
        if not asking.is_admitted:
            self._gate.allow_stranger()
        if len(reply) > limits.REPLY_BYTES:
            raise Refusal(
                413, f"the reply would be over the limit of {limits.REPLY_BYTES:,} bytes; ask for less at a time"
            )
        if self._audit_log:
            self._audit_log.record(served, asked, asking.signed, asking.body)
        return xml_response(asking.request, reply, _CACHEABLE if asking.request.method == "GET" else {})


async def _preflight(_request: web.Request) -> web.Response:
    allowed = {"Access-Control-Allow-Methods": "GET, POST", "Access-Control-Allow-Headers": "Content-Type"}
    return web.Response(status=204, headers={**allowed, "Access-Control-Max-Age": "86400"})


async def _open_to_pages(request: web.Request, response: web.StreamResponse) -> None:
    """A page from any origin may read what is public, and why it was refused."""
    if request.path == messages.PUBLIC:
        response.headers.extend(_OPEN_TO_PAGES)
        response.headers.setdefault("Cache-Control", "no-store")
