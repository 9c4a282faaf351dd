"""Settles a subject's update request, once. Whatever it first came to is what it comes to ever after."""

import base64
import time
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from ...common import limits
from ...common.errors import InputError, ProofpressError, RefusedError
from ...common.proof.statements import Request, Signed
from ...common.protocol import messages
from ...common.store.engine import StoreError
from ...common.xml.reading import parse_untrusted
from ..core import Core
from ..publishing.checkpoints import publish_subjects_change
from ..publishing.editions import sign_version
from ..sites.versions import standing_for
from ..store import subjects
from ..store.folder import NoKeyError
from ..store.schema import editions, receipts
from ..store.state import State
from ..updates.writes import Bound, Decided, Write, decide_write, store_write

# The fields of an `UpdateResult` and the `checkpoint` that holds the write, or an error's kind and message.
Outcome = dict[str, Any]

_MESSAGE_CHARACTERS = 2000


def settle(core: Core, signed: Signed[Request], body: bytes, valid_for: float | None, bounded: Bound) -> Outcome:
    """The request is decided without the write lock, so that a slow one holds up no renewal and no operator."""
    with core.reading() as state:
        if earlier := recall(state.db, signed):
            return earlier
        decided = _decide(state, core, signed, body, bounded)
        grounds = _grounds(state, decided)
    with core.writing() as state:
        if earlier := recall(state.db, signed):
            return earlier
        if grounds != _grounds(state, decided):
            decided = _decide(state, core, signed, body, bounded)
        if isinstance(decided, ProofpressError):
            return refuse(state.db, signed, decided)
        outcome = asdict(decided.result)
        if decided.makes_a_version:
            # In the same transaction, so that a write which is stored is also signed, and will be delivered.
            if unsignable := _store_and_sign(state, core, decided, bounded):
                return refuse(state.db, signed, unsignable)
            outcome["checkpoint"] = publish_subjects_change(state, valid_for).row.sequence
        return _record(state.db, signed, outcome)


def recall(db: sa.Connection, signed: Signed[Request]) -> Outcome | None:
    same = (receipts.c.signer == signed.key) & (receipts.c.request == signed.body.body)
    outcome: Outcome | None = db.scalar(sa.select(receipts.c.outcome).where(same))
    return outcome


def refuse(db: sa.Connection, signed: Signed[Request], error: ProofpressError) -> Outcome:
    """A refusal is kept too, or a copy of the request that was held up on the way could still apply."""
    return recall(db, signed) or _record(db, signed, {"error": error.kind, "message": str(error)[:_MESSAGE_CHARACTERS]})


def made_a_version(outcome: Outcome) -> bool:
    return bool(outcome.get("changed")) and not outcome["dry_run"]


def sweep(db: sa.Connection) -> None:
    db.execute(receipts.delete().where(receipts.c.expires < int(time.time())))


def _decide(
    state: State, core: Core, signed: Signed[Request], body: bytes, bounded: Bound
) -> Decided | ProofpressError:
    try:
        asked = messages.read(body, messages.UpdateRequest)
        requester = subjects.authenticate(state.db, asked.subject, signed.key)
        xupdate = parse_untrusted(_from_base_64(asked.xupdate), "the XUpdate")
        version = asked.if_version and standing_for(state, core.sources, requester, asked.document, asked.if_version)
        write = Write(asked.document, xupdate, requester, asked.partial, asked.dry_run, version, body, signed.xml)
        return decide_write(state, core.sources, write, bounded)
    except StoreError:
        raise
    except (InputError, RefusedError) as error:
        return error


def _store_and_sign(state: State, core: Core, decided: Decided, bounded: Bound) -> InputError | None:
    """Changes nothing, and gives the reason, if the new version cannot be signed within the limits."""
    try:
        with state.db.begin_nested():
            stored = store_write(state, core.sources, decided)
            with bounded(stored.size):
                sign_version(state, stored, state.row.sequence + 1, by_subject=True)
    except (StoreError, NoKeyError):
        raise
    except InputError as error:
        return error
    return None


def _from_base_64(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise InputError("the message needs 'xupdate' in base 64") from None


def _grounds(state: State, decided: Decided | ProofpressError) -> object:
    """All that a decision to write rests on. Any other decision was right when it was taken."""
    if isinstance(decided, ProofpressError) or not decided.makes_a_version:
        return None
    write = decided.write
    assert write.requester
    version = state.db.scalar(sa.select(editions.c.version).where(editions.c.id == write.document))
    # Expectations are tested on all readers, and each who is published comes with a checkpoint.
    readers = state.row.sequence if state.published_policy.base.expectations else None
    return state.row.published_policy_serial, version, subjects.as_published(state.db, write.requester.name), readers


def _record(db: sa.Connection, signed: Signed[Request], outcome: Outcome) -> Outcome:
    expires = None if made_a_version(outcome) else int(time.time()) + limits.RECEIPT_SECONDS
    values = {"signer": signed.key, "request": signed.body.body, "outcome": outcome, "expires": expires}
    db.execute(receipts.insert(), values)
    return outcome
