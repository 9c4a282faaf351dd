"""Runs an application: in a thread, or in the foreground with workers and a graceful stop."""

import asyncio
import gc
import logging
import multiprocessing
import multiprocessing.connection
import os
import signal
import socket
import ssl
import sys
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import closing, contextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from .. import limits
from ..errors import InputError, ProofpressError
from .app import TALLY, log
from .caller import BackgroundLoop
from .connections import Connections
from .metrics import Tally
from .options import ServerOptions, require_posix, url_of

AppFactory = Callable[[], web.Application]
_Stop = Callable[[], Coroutine[None, None, None]]
_OnReady = Callable[[asyncio.Event], None]  # is given the event that tells the worker to stop
_Work = Callable[[int, _OnReady], Coroutine[None, None, None]]

_BACKLOG = 1024
_STOP_SECONDS = 30
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# aiohttp quotes a malformed request in its log, and a request may hold a document's content.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)


@contextmanager
def running(make_app: AppFactory, options: ServerOptions) -> Iterator[str]:
    """Serves in a thread of this process, and gives the URL."""
    with _listening(options) as (listener, tls, url), closing(BackgroundLoop()) as loop:
        stop = loop.run(_start(make_app, listener, tls))
        try:
            yield url
        finally:
            loop.run(stop())


def serve(make_app: AppFactory, options: ServerOptions, on_ready: Callable[[str], None]) -> None:
    """Serves until SIGTERM or SIGINT, then finishes the requests in hand."""
    require_posix()
    # A thread that builds a large reply must hand the interpreter to the lookups often.
    sys.setswitchinterval(0.0005)
    with _listening(options) as (listener, tls, url):
        tally = Tally(options.workers)

        def make_counted_app() -> web.Application:
            app = make_app()
            app[TALLY] = tally
            return app

        async def work(worker: int, ready: _OnReady) -> None:
            tally.worker = worker
            await _work(make_counted_app, listener, tls, ready)

        if options.workers == 1:
            asyncio.run(work(0, lambda _stop: on_ready(url)))
        else:
            _supervise(work, options.workers, lambda: on_ready(url), listener)


@contextmanager
def _listening(options: ServerOptions) -> Iterator[tuple[socket.socket, ssl.SSLContext | None, str]]:
    tls = None
    if options.tls_cert:
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            tls.load_cert_chain(options.tls_cert, options.tls_key)
        except OSError as error:
            raise InputError(f"cannot use the TLS certificate {options.tls_cert} and its key: {error}") from error
    try:
        family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
        listener = socket.create_server((options.host, options.port), family=family, backlog=_BACKLOG)
    except (OSError, OverflowError, TypeError) as error:
        raise InputError(f"cannot listen on {options.host} port {options.port}: {error}") from error
    with listener:
        if hasattr(socket, "TCP_USER_TIMEOUT"):  # drops a caller that has stopped reading its answer
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limits.ANSWER_SECONDS * 1000)
        yield listener, tls, url_of(options, options.host, listener.getsockname()[1])


async def _start(make_app: AppFactory, listener: socket.socket, tls: ssl.SSLContext | None) -> _Stop:
    connections, stopping = Connections(tls), False

    @web.middleware
    async def count(request: web.Request, handler: Handler) -> web.StreamResponse:
        response = await connections.serve(request, handler)
        if stopping:
            response.force_close()
        return response

    async def stop() -> None:
        nonlocal stopping
        stopping = True
        accepting.cancel()
        await asyncio.wait([accepting])
        listener.close()
        # aiohttp's own stop would read no more of a body that is still arriving.
        deadline = time.monotonic() + _STOP_SECONDS
        while connections.requests_in_hand and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        await runner.cleanup()

    app = make_app()
    app.middlewares.insert(0, count)
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_SILENT,
        auto_decompress=False,
        keepalive_timeout=limits.REQUEST_SECONDS,
        lingering_time=2,
        shutdown_timeout=2,
    )
    await runner.setup()
    assert runner.server
    accepting = asyncio.create_task(connections.accept(listener, runner.server))
    return stop


async def _work(make_app: AppFactory, listener: socket.socket, tls: ssl.SSLContext | None, on_ready: _OnReady) -> None:
    told = asyncio.Event()
    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, told.set)
    stop = await _start(make_app, listener, tls)
    try:
        gc.freeze()  # what start-up has made is never garbage, and need not be looked through again and again
        on_ready(told)
        await told.wait()
    finally:
        await stop()


def _supervise(work: _Work, count: int, on_ready: Callable[[], None], listener: socket.socket) -> None:
    # Workers stop when this pipe closes, which it does however the supervisor ends.
    lifeline, held = os.pipe()

    def watch(told: asyncio.Event) -> None:
        def let_go() -> None:
            asyncio.get_running_loop().remove_reader(lifeline)
            told.set()

        asyncio.get_running_loop().add_reader(lifeline, let_go)

    def worker(number: int) -> None:
        os.close(held)
        try:
            asyncio.run(work(number, watch))
        except ProofpressError as error:
            log.error("a worker could not start: %s", error)

    def start(number: int) -> multiprocessing.process.BaseProcess:
        process = multiprocessing.get_context("fork").Process(target=worker, args=(number,))
        process.start()
        return process

    stopping: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _frame: stopping.append(received))
    workers = [start(number) for number in range(count)]
    try:
        on_ready()
        while not stopping:
            if multiprocessing.connection.wait([each.sentinel for each in workers], timeout=0.2) and not stopping:
                log.warning("a worker ended; starting another")
                time.sleep(0.5)
                workers = [each if each.is_alive() else start(number) for number, each in enumerate(workers)]
    finally:
        listener.close()
        os.close(held)
        for process in workers:
            process.join()
        os.close(lifeline)
