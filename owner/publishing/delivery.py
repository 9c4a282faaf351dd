"""Brings a publisher up to the owner's newest checkpoint, sending only the pages that it lacks.

The publisher says which checkpoint and which documents it has. It leaves out the ids if it is just as this owner's last
upload left it, and what it lacks then follows from the editions that have changed since.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import accumulate
from pathlib import Path
from typing import IO, NamedTuple

import sqlalchemy as sa

from ...common import limits
from ...common.errors import DeniedError, InputError, TamperedError, TransportError
from ...common.pages import upload
from ...common.pages.amendments import AMENDED_START, written_out
from ...common.pages.packing import pack, unpack
from ...common.pages.page import AmendedLeaf
from ...common.proof.statements import Checkpoint, load
from ...common.protocol import messages
from ...common.store.database import Row, in_batches, rows_by_id
from ...common.system.files import file_errors
from ...common.web.caller import BackgroundLoop, Caller
from ..store import changes
from ..store.pages import PageStore
from ..store.schema import DIRECTORY, checkpoints, editions, pages, publishers
from ..store.state import State

_STATUS_BYTES = 64 * limits.MB
_BASE_PAGES = 20_000

# A page is made after those that it refers to, so this order puts children first.
_NEW_PAGES = (
    sa.select(pages.c.id, pages.c.body)
    .where(pages.c.document == sa.bindparam("name"), pages.c.born > sa.bindparam("after"), pages.c.died.is_(None))
    .order_by(pages.c.born, pages.c.id)
    .execution_options(yield_per=2000)
)
_EDITION = sa.select(editions.c.sign, editions.c.head).where(editions.c.id == sa.bindparam("name"))


@dataclass(frozen=True)
class LastUpload:
    """How an upload left a publisher: with every document that `globs` took in at that checkpoint, and no other."""

    holding: messages.Holding
    globs: list[str]
    change: int  # the store's change number then


@dataclass(frozen=True)
class PublisherState:
    """What a publisher says that it has."""

    sequence: int
    documents: frozenset[str] | LastUpload
    ours: bool  # False if this owner's store has no record of signing that checkpoint
    key: bytes  # the newest of the owner's that it has been told of
    forged: bool = False  # it is not ours, and a retired key signed it, so this store is not simply an older copy
    upload_format: int = upload.FIRST_FORMAT  # the newest that it is known to read

    @property
    def count(self) -> int:
        return self.documents.holding.documents if isinstance(self.documents, LastUpload) else len(self.documents)


class Sent(NamedTuple):
    sequence: int  # of the checkpoint that the publisher is now at
    documents: int  # how many it has
    size: int = 0
    upload: LastUpload | None = None


class Courier:
    def __init__(
        self, reading: Callable[[], AbstractContextManager[State]], spool_folder: Path, ca_file: Path | None
    ) -> None:
        self._reading, self._spool_folder = reading, spool_folder
        self._caller, self._loop = Caller(ca_file), BackgroundLoop()

    def close(self) -> None:
        """Any thread that is waiting for a publisher gets an error."""
        self._loop.close(self._caller.close)

    def ask(self, url: str) -> PublisherState:
        return self._ask(url, may_be_brief=True)

    def _ask(self, url: str, may_be_brief: bool) -> PublisherState:
        with self._reading() as state:
            key, keys = state.key, state.keychain
            stored = state.db.scalar(sa.select(publishers.c.last_upload).where(publishers.c.url == url))
        last = unpack(stored, LastUpload) if stored and may_be_brief else None
        greeting = messages.encode(keys=keys.xml, expected=last and last.holding)
        try:
            answer = self._loop.run(
                self._caller.post(
                    url, messages.STATUS, greeting, key, limit=_STATUS_BYTES, seconds=limits.STATUS_SECONDS, start=b"{"
                )
            )
            status = messages.read(answer, messages.StatusAnswer)
            checkpoint = load(Checkpoint, status.checkpoint) if status.checkpoint else None
            if checkpoint and checkpoint.key not in keys.keys:
                raise TamperedError("it holds another owner's checkpoint")
            if status.documents is not None:
                documents: frozenset[str] | LastUpload = frozenset(status.documents)
            elif last and last.holding.checkpoint == status.checkpoint:
                documents = last
            else:
                raise InputError("it does not list its documents")
        except (InputError, TamperedError) as error:
            raise TransportError(f"{url} does not answer as this owner's publisher: {error}") from None
        if checkpoint is None:
            return PublisherState(0, frozenset(), True, keys.current, upload_format=status.upload_format)
        with self._reading() as state:
            digest = state.db.scalar(
                sa.select(checkpoints.c.digest).where(checkpoints.c.sequence == checkpoint.body.sequence)
            )
        ours = digest == checkpoint.digest
        if not ours and keys.voids(checkpoint):
            raise TransportError(
                f"{url} keeps a checkpoint that was forged with a retired key. It runs an older Proofpress, which "
                "does not drop one, or is dishonest; upgrade it, or empty its store"
            )
        forged = not ours and checkpoint.key != keys.current
        return PublisherState(checkpoint.body.sequence, documents, ours, keys.current, forged, status.upload_format)

    def send(self, url: str, holding: PublisherState) -> Sent:
        with self._reading() as state:
            due = state.row.sequence
        while True:
            try:
                return self._send(url, holding)
            except DeniedError:
                # Another of this owner's processes may have got there first, or changed the key.
                before, holding = holding, self.ask(url)
                if not holding.ours or (holding.sequence <= before.sequence and holding.key == before.key):
                    raise
                # It need not also win the race for the checkpoints that have been signed since it set out.
                if holding.sequence >= due:
                    return Sent(holding.sequence, holding.count)

    def _send(self, url: str, holding: PublisherState) -> Sent:
        with (
            file_errors("write an upload in", self._spool_folder),
            tempfile.TemporaryFile(dir=self._spool_folder) as file,
        ):
            with self._reading() as state:
                signed, key, change = state.row, state.key, changes.latest(state.db)
                # Read with the checkpoint, or an entitlement that has just been narrowed could be sent in full.
                globs = state.db.scalar(sa.select(publishers.c.globs).where(publishers.c.url == url))
                if holding.sequence >= signed.sequence or globs is None:
                    return Sent(holding.sequence, holding.count)
                needs_ids = isinstance(holding.documents, LastUpload) and holding.documents.globs != globs
                count = 0 if needs_ids else write_upload(file, state, globs, holding)
            if needs_ids:
                return self._send(url, self._ask(url, may_be_brief=False))
            size = file.tell()
            answer = self._loop.run(self._caller.post(url, messages.UPLOAD, file, key, seconds=limits.UPLOAD_SECONDS))
        with suppress(InputError):  # an older publisher gives no count, and needs none, since it lists its ids
            count = min(count, max(messages.read(answer, messages.UploadAnswer).documents, 0))
        return Sent(signed.sequence, count, size, LastUpload(messages.Holding(signed.checkpoint, count), globs, change))


def is_entitled(document_id: str, globs: Sequence[str]) -> bool:
    return any(document_id == glob or fnmatchcase(document_id, glob) for glob in globs)


def write_upload(file: IO[bytes], state: State, globs: Sequence[str], holding: PublisherState) -> int:
    """Gives how many documents the publisher will have: exactly if its ids are known, and otherwise at most."""
    db, since = state.db, holding.sequence if holding.ours else 0
    due, revised, dropped, count = _lacking(db, globs, holding)

    heads = sa.select(editions.c.id, editions.c.previous_head.label("body")).where(
        editions.c.previous_sequence <= since, editions.c.sequence > since
    )
    old_heads = [
        row for batch in in_batches(sorted(revised)) for row in db.execute(heads.where(editions.c.id.in_(batch)))
    ]
    replaced = (
        sa.select(pages.c.id, pages.c.document, pages.c.body)
        .where(pages.c.died > since, pages.c.born <= since)
        .limit(_BASE_PAGES)
    )
    base_heads = _fitting(old_heads)
    # The publisher may hold an amended leaf either as it is or written out, so none can be in the dictionary.
    old_pages = [
        row
        for row in db.execute(replaced)
        if (row.document in revised or row.document == DIRECTORY) and not row.body.startswith(AMENDED_START)
    ]
    reads_amended = holding.upload_format >= upload.NEWEST_FORMAT
    base_pages = _fitting(old_pages if reads_amended else old_pages + _bases_held(db, revised, since))

    def pages_of(name: str, after: int) -> Iterator[upload.Frame]:
        for page_id, body in db.execute(_NEW_PAGES, {"name": name, "after": after}):
            is_unknown = not reads_amended and body.startswith(AMENDED_START)
            yield upload.PageFrame(page_id, _written_out(db, name, body) if is_unknown else body)

    def frames() -> Iterator[upload.Frame]:
        yield from (upload.DropFrame(name) for name in sorted(dropped))
        for name in due:
            edition = db.execute(_EDITION, {"name": name}).one()
            yield upload.DocumentFrame(edition.sign, edition.head)
            yield from pages_of(name, since if name in revised else 0)
        yield upload.DirectoryFrame(state.row.keychain, state.row.checkpoint, state.row.directory_page)
        yield from pages_of(DIRECTORY, since)

    preface = upload.Preface(holding.sequence, tuple(row.id for row in base_pages), tuple(row.id for row in base_heads))
    dictionary = b"".join(row.body for row in (*base_heads, *base_pages))
    upload.write_upload(
        file, preface, dictionary, frames(), upload.NEWEST_FORMAT if reads_amended else upload.FIRST_FORMAT
    )
    return count


def _written_out(db: sa.Connection, name: str, amended: bytes) -> bytes:
    return pack(written_out(PageStore(db, name, 0).read, unpack(amended, AmendedLeaf)))


def _bases_held(db: sa.Connection, names: Set[str], since: int) -> list[Row]:
    """Those of the new amended leaves, if the publisher has them. Against its base, a leaf written out costs little."""
    is_amended = sa.func.substr(pages.c.body, 1, len(AMENDED_START)) == AMENDED_START
    amended = sa.select(pages.c.body).where(pages.c.born > since, pages.c.died.is_(None), is_amended)
    bases = [
        unpack(body, AmendedLeaf).children[0]
        for batch in in_batches(sorted(names))
        for body in db.scalars(amended.where(pages.c.document.in_(batch)))
    ]
    return [row for row in rows_by_id(db, pages, bases, pages.c.born, pages.c.body) if row.born <= since]


class _Lacking(NamedTuple):
    due: list[str]  # the documents to send
    revised: set[str]  # those of them of which it has all the pages that are as old as its checkpoint
    dropped: Set[str]
    total: int


def _lacking(db: sa.Connection, globs: Sequence[str], holding: PublisherState) -> _Lacking:
    def entitled(*conditions: sa.ColumnElement[bool]) -> dict[str, int]:
        signed_at = db.execute(sa.select(*editions.c["id", "sequence"]).where(*conditions).order_by(editions.c.id))
        return {name: sequence for name, sequence in signed_at if is_entitled(name, globs)}

    if isinstance(holding.documents, LastUpload):
        changed = changes.since(holding.documents.change, editions)
        current = entitled(editions.c.id.in_(changed))
        due = [name for name, sequence in current.items() if sequence > holding.sequence]
        # A publisher that never had one of these, since it came and went in between, has nothing to drop.
        gone = {name for name in db.scalars(changed) if name not in current and is_entitled(name, globs)}
        return _Lacking(due, set(due), gone, holding.count + len(due))
    current, had = entitled(), holding.documents if holding.ours else frozenset()
    due = [name for name, sequence in current.items() if sequence > holding.sequence or name not in had]
    return _Lacking(due, set(due) & had, holding.documents - current.keys(), len(current))


def _fitting(rows: list[Row]) -> list[Row]:
    sizes = accumulate(len(row.body) for row in rows)
    return [row for row, size in zip(rows, sizes, strict=True) if size <= upload.DICTIONARY_BYTES // 2]
