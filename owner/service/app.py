"""The owner's service: takes updates and enrolments, renews the checkpoint, and brings publishers up to date."""

import asyncio
import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager

from aiohttp import web

from ...common import limits
from ...common.errors import DeniedError, InputError, ProofpressError, TamperedError, TransportError
from ...common.proof.statements import Checkpoint, Receipt, Request, Signed, sign
from ...common.protocol import messages
from ...common.web import server
from ...common.web.app import log, new_app, repeat, xml_response
from ...common.web.browsers import allow_browsers
from ...common.web.faults import describe
from ...common.web.gate import Gate, read_body
from ...common.web.options import ServerOptions, require_posix
from ...common.web.requests import CLOCKS_DIFFER
from ...common.xml import wire
from ..core import Core
from ..publishing import checkpoints, publishers
from ..store import subjects
from ..store.state import State, check_life
from . import receipts
from .rounds import Rounds
from .writer import Waiting, Writer

_TICK_SECONDS = 0.5
_SWEEP_SECONDS = 60


def serve(core: Core, options: ServerOptions, on_ready: Callable[[str], None], valid_for: float | None) -> None:
    _prepare(core, valid_for)
    core.close()  # no connection may cross into a worker; each is made again when it is needed
    server.serve(lambda: _make_app(core, options, valid_for), options, on_ready)


def running(core: Core, options: ServerOptions, valid_for: float | None) -> AbstractContextManager[str]:
    _prepare(core, valid_for)
    return server.running(lambda: _make_app(core, options, valid_for), options)


def _prepare(core: Core, valid_for: float | None) -> None:
    require_posix()
    if valid_for is not None:
        check_life(valid_for, "a checkpoint")
    with core.reading() as state:
        _ = state.key  # asks for the passphrase while there is somebody to ask


def _make_app(core: Core, options: ServerOptions, valid_for: float | None) -> web.Application:
    gate = Gate(core.database, options)
    service = _Service(core, gate, valid_for)
    app = new_app("owner", service.gauges, service.trouble)
    gate.guard(app)
    app.add_routes([web.post(messages.UPDATE, service.update), web.post(messages.ENROL, service.enrol)])
    allow_browsers(app, messages.ENROL)
    repeat(app, lambda: asyncio.to_thread(service.renew), _TICK_SECONDS)
    repeat(app, service.rounds.catch_up, _TICK_SECONDS)
    repeat(app, lambda: asyncio.to_thread(service.sweep), _SWEEP_SECONDS)
    app.on_cleanup.append(service.close)
    return app


@contextmanager
def _own_failures() -> Iterator[None]:
    """A failure to store or sign may describe any document, so only the log is told."""
    try:
        yield
    except ProofpressError as error:
        log.error("%s", describe(error))
        raise TransportError("the owner could not finish the request; its log says why") from None


def _is_from_the_future(checkpoint: Checkpoint) -> bool:
    """It was signed while the clock was ahead. Subjects refuse it until its date comes."""
    return checkpoint.issued > time.time() + limits.CLOCK_SKEW_SECONDS


class _Service:
    def __init__(self, core: Core, gate: Gate, valid_for: float | None) -> None:
        self._core, self._gate, self._valid_for = core, gate, valid_for
        self.rounds, self._writer = Rounds(core), Writer(core, valid_for)
        self._writes = ThreadPoolExecutor(1)  # in the order of arrival, and each subject has one in line at most

    async def update(self, request: web.Request) -> web.Response:
        signed = self._gate.check(request, limits.UPDATE_BYTES)
        await asyncio.to_thread(self._admit_subscriber, signed)
        async with self._gate.turn(signed.key):
            body = await read_body(request, signed, limits.UPDATE_BYTES)
            with self._writer.in_line(signed, body) as waiting:
                outcome = await asyncio.wrap_future(self._writes.submit(self._settle, waiting))
        if receipts.made_a_version(outcome):
            outcome["publishers_behind"] = await self.rounds.publish()
        return xml_response(request, await asyncio.to_thread(self._receipt, signed, outcome))

    async def enrol(self, request: web.Request) -> web.Response:
        signed = self._gate.check(request, limits.REQUEST_BYTES)
        await asyncio.to_thread(self._admit_invited, signed)
        async with self._gate.turn(signed.key):
            body = await read_body(request, signed, limits.REQUEST_BYTES)
            enrolment = await asyncio.wrap_future(self._writes.submit(self._enrol, signed, body))
        await self.rounds.publish()
        return xml_response(request, enrolment)

    async def close(self, _app: web.Application) -> None:
        self._writes.shutdown(cancel_futures=True)
        self._writer.close()
        self.rounds.close()
        self._gate.close()

    def gauges(self) -> dict[str, float]:
        with self._core.reading() as state:
            behind = sum(publisher.checkpoint < state.row.sequence for publisher in publishers.listing(state.db))
            expires = state.checkpoint.body.expires if state.checkpoint else 0
            return {"checkpoint": state.row.sequence, "expires": expires, "publishers_behind": behind}

    def trouble(self) -> str | None:
        """Why subjects may be refusing what this owner signs. One publisher's word alone does not make it look ill."""
        with self._core.reading() as state:
            if state.checkpoint is None:
                return None
            if _is_from_the_future(state.checkpoint.body):
                return "the newest checkpoint is dated in the future, so this clock is wrong or has been"
            if time.time() > state.checkpoint.body.expires + limits.CLOCK_SKEW_SECONDS:
                return "the newest checkpoint has expired by this clock, and has not been renewed"
            errors = [publisher.error or "" for publisher in publishers.listing(state.db)]
        if errors and all(CLOCKS_DIFFER in error for error in errors):
            return "every publisher says that this clock is too far from its own"
        return None

    def renew(self) -> None:
        with self._core.reading() as state:
            due = self._is_due(state)
        if due:
            with self._core.writing() as state:
                if self._is_due(state):
                    log.info("renewed as checkpoint %d", checkpoints.renew(state, self._valid_for).row.sequence)

    def sweep(self) -> None:
        self._gate.sweep()
        with self._core.database.writing() as db:
            receipts.sweep(db)

    def _is_due(self, state: State) -> bool:
        if state.checkpoint is None:
            return False
        return _is_from_the_future(state.checkpoint.body) or checkpoints.is_renewal_due(state, self._valid_for)

    def _admit_subscriber(self, signed: Signed[Request]) -> None:
        with self._core.database.reading() as db:
            # A key that has since been replaced may still learn what its request came to.
            if not subjects.is_known(db, signed.key) and not receipts.recall(db, signed):
                raise DeniedError("the request is not signed with a subscriber's key")
        self._gate.admit(signed)

    def _admit_invited(self, signed: Signed[Request]) -> None:
        with self._core.database.reading() as db:
            subjects.open_invitation(db, signed.key)
        self._gate.admit(signed)

    def _settle(self, waiting: Waiting) -> receipts.Outcome:
        with _own_failures():
            return self._writer.settle(waiting)

    def _receipt(self, signed: Signed[Request], outcome: receipts.Outcome) -> bytes:
        """Refusals are signed too, so that nobody on the way can pass a write off as failed, or as made."""
        with self._core.reading() as state:
            if receipts.made_a_version(outcome):
                outcome.setdefault("checkpoint", state.row.sequence)  # which one kept under schema 1 lacks
            receipt = sign(Receipt(signed.body.body, json.dumps(outcome)), state.key)
            return f"{wire.envelope('Outcome')}{state.keychain.xml}{receipt.xml}</Outcome>".encode()

    def _enrol(self, signed: Signed[Request], body: bytes) -> bytes:
        try:
            subject_key = wire.decode(messages.read(body, messages.EnrolRequest).key)
        except TamperedError as error:
            raise InputError(str(error)) from None
        with self._core.writing() as state:
            if subscriber := subjects.redeem(state, signed.key, subject_key):
                with _own_failures():
                    checkpoints.publish_enrolment(state, subscriber, self._valid_for)
            enrolment = subjects.enrolment_by(state, signed.key, subject_key)
        if enrolment is None:  # only now, since the new key must be kept and any old one ended
            raise DeniedError(
                "the owner has your key, but its policy holds this subscription back; "
                "tell the owner, and enrol with the same code once it has published"
            )
        return enrolment
