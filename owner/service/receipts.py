"""Settles a subject's update request, once. Whatever it first came to is what it comes to ever after."""

import base64
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...common import limits
from ...common.errors import InputError, ProofpressError, RefusedError
from ...common.proof.statements import Request, Signed
from ...common.protocol import messages
from ...common.store.engine import StoreError
from ...common.xml.reading import parse_untrusted
from ..core import Core
from ..excerpts.writes import DecidedOnExcerpt
from ..publishing.checkpoints import publish_subjects_change
from ..publishing.versions import sign_version
from ..sites.versions import standing_for
from ..store import subjects
from ..store.folder import NoKeyError
from ..store.schema import editions, receipts
from ..store.state import State
from ..updates.writes import Bound, Decided, Write, decide_write, store_write

# The fields of an `UpdateResult` and the `checkpoint` that holds the write, or an error's kind and message.
Outcome = dict[str, Any]

_MESSAGE_CHARACTERS = 2000


class SentUpdate(NamedTuple):
    signed: Signed[Request]
    body: bytes


class Followers(NamedTuple):
    """The requests that wait behind the one in hand, in order, and the limit on what each may cost."""

    requests: Sequence[SentUpdate]
    bounded: Bound


def settle(
    core: Core, first: SentUpdate, followers: Followers, valid_for: float | None, bounded: Bound
) -> list[Outcome]:
    """Gives the first request's outcome, and those of the followers that share its checkpoint.

    The first is decided without the write lock, so that a slow one holds up no renewal and no operator.
    """
    signed = first.signed
    with core.reading() as state:
        if earlier := recall(state.db, signed):
            return [earlier]
        decided = _decide(state, core, first, bounded)
        grounds = _grounds(state, decided)
    with core.writing() as state:
        if earlier := recall(state.db, signed):
            return [earlier]
        if grounds != _grounds(state, decided):
            decided = _decide(state, core, first, bounded)
        if isinstance(decided, Decided) and decided.makes_a_version:
            # In the same transaction, so that a write which is stored is also signed, and will be delivered.
            decided = _store_and_sign(state, core, decided, bounded)
        if isinstance(decided, ProofpressError):
            return [refuse(state.db, signed, decided)]
        if not decided.makes_a_version:
            return [_record(state.db, signed, asdict(decided.result))]
        outcomes = [_record_version(state, signed, decided)]
        if isinstance(decided, DecidedOnExcerpt):
            outcomes += _settle_followers(state, core, decided.write.document, followers)
        publish_subjects_change(state, valid_for)
        return outcomes


def _settle_followers(state: State, core: Core, document_id: str, followers: Followers) -> Iterator[Outcome]:
    """For as long as each makes a version of the same document on an excerpt. The rest wait for their own turns."""
    for sent in followers.requests:
        write = _read(state, core, sent)
        if recall(state.db, sent.signed) or isinstance(write, ProofpressError) or write.document != document_id:
            return
        decided = core.excerpts.decide(state, write, followers.bounded)
        if not (decided and decided.makes_a_version and core.excerpts.store(state, decided, followers.bounded)):
            return
        yield _record_version(state, sent.signed, decided)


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


def _read(state: State, core: Core, sent: SentUpdate) -> Write | ProofpressError:
    try:
        asked = messages.read(sent.body, messages.UpdateRequest)
        requester = subjects.authenticate(state.db, asked.subject, sent.signed.key)
        xupdate = parse_untrusted(_from_base_64(asked.xupdate), "the XUpdate")
        version = asked.if_version and standing_for(state, core.sources, requester, asked.document, asked.if_version)
    except StoreError:
        raise
    except (InputError, RefusedError) as error:
        return error
    return Write(asked.document, xupdate, requester, asked.partial, asked.dry_run, version, sent.body, sent.signed.xml)


def _decide(state: State, core: Core, sent: SentUpdate, bounded: Bound) -> Decided | ProofpressError:
    if isinstance(write := _read(state, core, sent), ProofpressError):
        return write
    try:
        return core.excerpts.decide(state, write, bounded) or decide_write(state, core.sources, write, bounded)
    except StoreError:
        raise
    except (InputError, RefusedError) as error:
        return error


def _store_and_sign(state: State, core: Core, decided: Decided, bounded: Bound) -> Decided | ProofpressError:
    """Changes nothing, and gives the reason, if the new version cannot be signed within the limits."""
    try:
        if isinstance(decided, DecidedOnExcerpt):
            if core.excerpts.store(state, decided, bounded):
                return decided
            # The tree that it was decided on is only an excerpt.
            decided = decide_write(state, core.sources, decided.write, bounded)
            if not decided.makes_a_version:
                return decided
        with state.db.begin_nested():
            stored = store_write(state, core.sources, decided)
            with bounded(stored.size):
                sign_version(state, stored, state.row.sequence + 1, by_subject=True)
    except (StoreError, NoKeyError):
        raise
    except (InputError, RefusedError) as error:
        return error
    return decided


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


def _record_version(state: State, signed: Signed[Request], decided: Decided) -> Outcome:
    """The transaction ends with the next checkpoint."""
    return _record(state.db, signed, asdict(decided.result) | {"checkpoint": state.row.sequence + 1})


def _record(db: sa.Connection, signed: Signed[Request], outcome: Outcome) -> Outcome:
    expires = None if made_a_version(outcome) else int(time.time()) + limits.RECEIPT_SECONDS
    values = {"signer": signed.key, "request": signed.body.body, "outcome": outcome, "expires": expires}
    db.execute(receipts.insert(), values)
    return outcome
