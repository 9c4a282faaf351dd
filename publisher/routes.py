"""The publisher's HTTP API."""

import asyncio
import re
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TypeVar

from aiohttp import web

from ..common import limits, messages
from ..common.collector import collection_paused
from ..common.errors import DeniedError, TamperedError
from ..common.proof.keychain import check_keychain, claimed_keys
from ..common.web.app import new_app, repeat, send_now, xml_response
from ..common.web.gate import STRANGERS, Gate, Refusal, body_chunks
from ..common.web.options import ServerOptions
from ..common.xml import wire
from .store import Store

_QUICK_UNITS = 150  # of work, past which a query leaves the lookups' lane for its subject's own
_QUICK_BYTES = 16 * limits.KB  # of a request, likewise
_SLOW_THREADS = 4
_SWEEP_SECONDS = 60
_SUBJECT = re.compile(rb'"subject"\s*:\s*"([0-9a-f]{32})"')

T = TypeVar("T")


class _Slow(Exception):
    pass


def make_app(store: Store, options: ServerOptions, spool_folder: Path) -> web.Application:
    gate = Gate(store.database, options)
    routes = _Routes(store, gate, spool_folder)
    app = new_app("publisher", store.gauges)
    gate.guard(app)
    app.add_routes(
        [
            web.post(messages.QUERY, routes.query),
            web.post(messages.STATUS, routes.status),
            web.post(messages.UPLOAD, routes.upload),
        ]
    )
    repeat(app, lambda: asyncio.to_thread(routes.sweep), _SWEEP_SECONDS)
    app.on_cleanup.append(routes.close)
    return app


class _Routes:
    def __init__(self, store: Store, gate: Gate, spool_folder: Path) -> None:
        self._store, self._gate, self._spool_folder = store, gate, spool_folder
        # SQLite answers at once. A database across the network must not hold up the event loop.
        self._lookups = None if store.database.is_sqlite else ThreadPoolExecutor(8)
        self._slow = ThreadPoolExecutor(_SLOW_THREADS)  # apart, so that uploads and health checks never queue behind

    async def query(self, request: web.Request) -> web.Response:
        signed, body = await self._gate.receive(request, limits.REQUEST_BYTES)
        loop, admitted, spent = asyncio.get_running_loop(), False, 0

        def admit() -> None:
            nonlocal admitted
            if not admitted:
                self._gate.admit(signed)
                admitted = True

        def admit_if_subscribed(subject: str) -> None:
            if self._store.subscribes(subject, signed.key):
                admit()

        def spend(units: int) -> None:
            nonlocal spent
            spent += units
            if spent > _QUICK_UNITS:
                raise _Slow

        def answer(meter: Callable[[int], None]) -> web.Response:
            reply = self._store.reply(messages.decode_read_request(body), signed.key, admit, meter)
            if not admitted:
                self._gate.allow_stranger()
            if len(reply) > limits.REPLY_BYTES:
                raise Refusal(
                    413, f"the reply would be over the limit of {limits.REPLY_BYTES:,} bytes; ask for less at a time"
                )
            return xml_response(request, reply)

        def answer_in_full() -> web.Response:
            with collection_paused():  # a collection among millions of objects would halt every lookup
                return answer(lambda _units: None)

        if len(body) <= _QUICK_BYTES:
            with suppress(_Slow):
                return await self._quickly(lambda: answer(spend))
        # Even parsing a large body is slow work, so whose turn it takes is told from a glance at it.
        elif claim := _SUBJECT.search(body):
            await self._quickly(lambda: admit_if_subscribed(claim[1].decode()))
        if not admitted:
            self._gate.allow_stranger()
        async with self._gate.turn(signed.key if admitted else STRANGERS):
            return await send_now(request, await loop.run_in_executor(self._slow, answer_in_full))

    async def status(self, request: web.Request) -> web.Response:
        signed, body = await self._gate.receive(request, limits.REQUEST_BYTES)

        def greet() -> bytes:
            xml = messages.take(messages.decode(body), "keys", str)
            try:
                chain = wire.parse_fragment(xml)
                if self._store.pinned not in claimed_keys(chain):
                    raise DeniedError("this publisher serves another owner; start it with this owner's key")
                keys = check_keychain(chain, self._store.pinned)
            except TamperedError as error:
                raise DeniedError(str(error)) from None
            return messages.encode(**self._store.greet(keys, signed.key, lambda: self._gate.admit(signed)))

        # A long chain of keys is slow to parse, and anyone can send one.
        is_cheap = len(body) <= _QUICK_BYTES or await self._is_owner(signed.key)
        async with nullcontext() if is_cheap else self._gate.turn(STRANGERS):
            return web.Response(body=await asyncio.to_thread(greet), content_type="application/json")

    async def upload(self, request: web.Request) -> web.Response:
        signed = self._gate.check(request, limits.UPLOAD_BYTES)
        await asyncio.to_thread(self._store.check_owner, signed.key)
        await asyncio.to_thread(self._gate.admit, signed)
        try:
            with tempfile.SpooledTemporaryFile(limits.MB, dir=str(self._spool_folder)) as file:
                async for chunk in body_chunks(request, signed, limits.UPLOAD_BYTES):
                    file.write(chunk)
                file.seek(0)
                sequence = await asyncio.to_thread(self._store.accept, file, signed.key)
        except OSError as error:
            raise Refusal(507, f"the publisher cannot hold the upload: {error.strerror}") from error
        return web.Response(body=messages.encode(sequence=sequence), content_type="application/json")

    def sweep(self) -> None:
        self._gate.sweep()
        self._store.sweep()

    async def close(self, _app: web.Application) -> None:
        if self._lookups:
            self._lookups.shutdown()
        self._slow.shutdown(cancel_futures=True)
        self._gate.close()
        self._store.database.close()

    async def _quickly(self, lookup: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._lookups, lookup) if self._lookups else lookup()

    async def _is_owner(self, signer: bytes) -> bool:
        try:
            await self._quickly(lambda: self._store.check_owner(signer))
        except DeniedError:
            return False
        return True
