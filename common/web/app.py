"""What both servers' applications share: errors, logs, metrics, health, and work that recurs."""

import asyncio
import gzip
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import TypeVar

import zstandard
from aiohttp import web
from aiohttp.typedefs import Handler

from .. import limits
from ..errors import InputError, ProofpressError, RefusedError
from ..store.engine import StoreError, StoreUnavailableError
from .faults import describe
from .gate import HEALTH, METRICS, Refusal
from .metrics import CONTENT_TYPE, Tally

TALLY = web.AppKey("tally", Tally)
_HEALTH_SECONDS = 5
_STORE_RETRY_SECONDS = 2
_COMPRESS_FROM_BYTES = 16 * limits.KB  # a smaller reply is mostly digests
_ZSTANDARD_FROM_BYTES = limits.MB  # it is three times as fast as gzip, which then repays a caller for loading it

T = TypeVar("T")

log = logging.getLogger("proofpress.server")


def new_app(
    role: str, gauges: Callable[[], dict[str, float]], trouble: Callable[[], str | None] = lambda: None
) -> web.Application:
    """`gauges` reads the server's state. The server is healthy if it can, and `trouble` has nothing to say."""
    prefix = f"proofpress_{role}"
    read_state = _shared(lambda: (gauges(), trouble()))

    @cache
    def routes() -> list[str]:
        return ["other", *dict.fromkeys(resource.canonical for resource in app.router.resources())]

    @web.middleware
    async def observe(request: web.Request, handler: Handler) -> web.StreamResponse:
        started = time.perf_counter()
        try:
            response = await handler(request)
        except Exception as error:
            response = _refusal(request, error)
        resource, elapsed = request.match_info.route.resource, time.perf_counter() - started
        route, status = resource.canonical if resource else "other", response.status
        app[TALLY].count(routes().index(route), status, elapsed)
        if log.isEnabledFor(logging.INFO):
            # Only our own words go in the log: a request's names and values may be a document's content.
            size = response.content_length or 0
            log.info("%s %s %d %d bytes %.1f ms", request.remote, route, status, size, elapsed * 1000)
        return response

    async def health(_request: web.Request) -> web.Response:
        values, message = await read_state()
        if message:
            return web.json_response({"status": "trouble", "message": message, **values}, status=503)
        return web.json_response({"status": "ok", **values})

    async def metrics(_request: web.Request) -> web.Response:
        lines = []
        with suppress(ProofpressError):
            values, _ = await read_state()
            lines = [f"# TYPE {prefix}_{name} gauge\n{prefix}_{name} {value}\n" for name, value in values.items()]
        body = app[TALLY].report(prefix, routes()) + "".join(lines).encode()
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})

    app = web.Application(middlewares=[observe])
    app[TALLY] = Tally()
    app.add_routes([web.get(HEALTH, health), web.get(METRICS, metrics)])
    return app


def _shared(read: Callable[[], T]) -> Callable[[], Awaitable[T]]:
    """Anyone may ask for a server's state. All who ask at one time share one thread, and so one database connection."""
    reading: asyncio.Future[T] | None = None

    async def join() -> T:
        nonlocal reading
        if reading is None or reading.done():
            reading = asyncio.get_running_loop().run_in_executor(None, read)
            reading.add_done_callback(lambda ended: ended.cancelled() or ended.exception())  # all may have given up
        joined = reading
        await asyncio.wait([joined], timeout=_HEALTH_SECONDS)
        if not joined.done():
            raise StoreUnavailableError(f"the store has not answered for {_HEALTH_SECONDS} s")
        return joined.result()

    return join


def repeat(app: web.Application, work: Callable[[], Awaitable[object]], seconds: float) -> None:
    """Does `work` again and again, for as long as the application runs."""

    async def loop() -> None:
        while True:
            try:
                await work()
            except Exception as error:
                log.error("%s", describe(error))
            await asyncio.sleep(seconds)

    async def context(_app: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(loop())
        yield
        task.cancel()

    app.cleanup_ctx.append(context)


def xml_response(request: web.Request, body: bytes, headers: Mapping[str, str] = {}) -> web.Response:
    """No cache may keep it, unless `headers` say otherwise."""
    headers = {"Content-Type": "application/xml", "Cache-Control": "no-store", **headers}
    accepted = request.headers.get("Accept-Encoding", "")
    coding = "zstd" if len(body) >= _ZSTANDARD_FROM_BYTES and "zstd" in accepted else "gzip"
    if len(body) >= _COMPRESS_FROM_BYTES and coding in accepted:
        packed = zstandard.compress(body, 1) if coding == "zstd" else gzip.compress(body, compresslevel=1)
        # A caller checks as it reads, and takes what unpacks too well for a bomb.
        if len(body) <= limits.GZIP_FREE_BYTES or len(body) * 10 <= limits.may_unpack_to(len(packed)):
            body, headers["Content-Encoding"] = packed, coding
    return web.Response(body=body, headers=headers)


async def send_now(request: web.Request, response: web.Response) -> web.Response:
    """Returns once the caller has taken a large response, or has been cut off for taking it too slowly."""
    try:
        async with asyncio.timeout(
            limits.REQUEST_SECONDS + (response.content_length or 0) / limits.SLOWEST_BYTES_PER_SECOND
        ):
            await response.prepare(request)
            await response.write_eof()
    except (TimeoutError, ConnectionError):
        if request.transport:
            request.transport.abort()
    return response


def _refusal(request: web.Request, error: Exception) -> web.Response:
    (status, kind, message), headers = _explain(error), _advice(error)
    response = web.json_response({"error": kind, "message": message}, status=status, headers=headers)
    if not request.content.at_eof():
        response.force_close()
    return response


def _advice(error: Exception) -> dict[str, str]:
    """The headers that tell a caller what to do next."""
    match error:
        case web.HTTPMethodNotAllowed():
            return {"Allow": error.headers["Allow"]}
        case StoreUnavailableError():
            return {"Retry-After": str(_STORE_RETRY_SECONDS)}
        case Refusal():
            return error.headers
    return {}


def _explain(error: Exception) -> tuple[int, str, str]:
    match error:
        case web.HTTPException():
            return error.status, "transport", error.reason
        case StoreError():
            log.error("%s", describe(error))
            return 503, "transport", error.for_callers
        case Refusal():
            return error.status, error.kind, str(error)
        case RefusedError():
            return 403, error.kind, str(error)
        case InputError():
            return 400, error.kind, str(error)
        case ProofpressError():
            return 503, error.kind, str(error)
    log.error("%s", describe(error))
    return 500, "transport", "the server failed; its log says where"
