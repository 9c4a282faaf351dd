"""The publisher's HTTP API, and the routes that the owner calls. `queries.py` has those for readers."""

import asyncio
import tempfile
from contextlib import nullcontext
from pathlib import Path

from aiohttp import web

from ..common import limits
from ..common.errors import DeniedError, TamperedError
from ..common.proof.keychain import check_keychain, claimed_keys
from ..common.protocol import messages
from ..common.web.app import new_app, repeat
from ..common.web.gate import STRANGERS, Gate, Refusal, body_chunks
from ..common.web.options import ServerOptions
from ..common.xml import wire
from .audit import AuditLog
from .queries import QueryRoutes
from .store import Store

_CHEAP_GREETING_BYTES = 16 * limits.KB
_SWEEP_SECONDS = 60


def make_app(
    store: Store, options: ServerOptions, spool_folder: Path, audit_log: AuditLog | None = None
) -> web.Application:
    gate = Gate(store.database, options, store.is_read_only)
    queries = QueryRoutes(store, gate, audit_log)
    routes = _Routes(store, gate, queries, spool_folder)
    app = new_app("publisher", store.gauges)
    gate.guard(app)
    queries.add_to(app)
    app.add_routes([web.post(messages.STATUS, routes.status), web.post(messages.UPLOAD, routes.upload)])
    repeat(app, lambda: asyncio.to_thread(routes.sweep), _SWEEP_SECONDS)
    app.on_cleanup.append(routes.close)
    return app


class _Routes:
    def __init__(self, store: Store, gate: Gate, queries: QueryRoutes, spool_folder: Path) -> None:
        self._store, self._gate, self._queries, self._spool_folder = store, gate, queries, spool_folder

    async def status(self, request: web.Request) -> web.Response:
        signed, body = await self._gate.receive(request, limits.REQUEST_BYTES)

        def greet() -> bytes:
            greeting = messages.read(body, messages.Greeting)
            try:
                chain = wire.parse_fragment(greeting.keys)
                if self._store.pinned not in claimed_keys(chain):
                    raise DeniedError("this publisher serves another owner; start it with this owner's key")
                keys = check_keychain(chain, self._store.pinned)
            except TamperedError as error:
                raise DeniedError(str(error)) from None
            status = self._store.greet(keys, signed.key, lambda: self._gate.admit(signed), greeting.expected)
            return messages.encode(**vars(status))

        # A long chain of keys is slow to parse, and anyone can send one.
        is_cheap = len(body) <= _CHEAP_GREETING_BYTES or await self._is_owner(signed.key)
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
                answer = await asyncio.to_thread(self._store.accept, file, signed.key)
        except OSError as error:
            raise Refusal(507, f"the publisher cannot hold the upload: {error.strerror}") from error
        return web.Response(body=messages.encode(**vars(answer)), content_type="application/json")

    def sweep(self) -> None:
        self._gate.sweep()
        self._store.sweep()

    async def close(self, _app: web.Application) -> None:
        self._queries.close()
        self._gate.close()
        self._store.database.close()

    async def _is_owner(self, signer: bytes) -> bool:
        try:
            await self._queries.quickly(lambda: self._store.check_owner(signer))
        except DeniedError:
            return False
        return True
