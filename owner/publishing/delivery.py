"""Brings a publisher up to the owner's newest checkpoint, sending only the pages that it lacks."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import accumulate
from pathlib import Path
from typing import IO

import sqlalchemy as sa

from ...common import limits
from ...common.errors import DeniedError, InputError, TamperedError, TransportError
from ...common.pages import upload
from ...common.proof.statements import Checkpoint, load
from ...common.protocol import messages
from ...common.store.database import Row
from ...common.system.files import file_errors
from ...common.web.caller import BackgroundLoop, Caller
from ..store.schema import DIRECTORY, checkpoints, editions, pages, publishers
from ..store.state import State

_STATUS_BYTES = 64 * limits.MB
_BASE_PAGES = 20_000


@dataclass(frozen=True)
class PublisherState:
    """What a publisher says that it has."""

    sequence: int
    documents: frozenset[str]
    ours: bool  # False if this owner's store has no record of signing that checkpoint
    key: bytes  # the newest of the owner's that it has been told of
    forged: bool = False  # it is not ours, and a retired key signed it, so this store is not simply an older copy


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
        with self._reading() as state:
            key, keys = state.key, state.keychain
        greeting = messages.encode(keys=keys.xml)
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
        except (InputError, TamperedError) as error:
            raise TransportError(f"{url} does not answer as this owner's publisher: {error}") from None
        if checkpoint is None:
            return PublisherState(0, frozenset(), True, keys.current)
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
        return PublisherState(checkpoint.body.sequence, frozenset(status.documents), ours, keys.current, forged)

    def send(self, url: str, holding: PublisherState) -> tuple[int, int, int]:
        """Gives the sequence number that the publisher is now at, how many documents it has, and the bytes sent."""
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
                    return holding.sequence, len(holding.documents), 0

    def _send(self, url: str, holding: PublisherState) -> tuple[int, int, int]:
        with (
            file_errors("write an upload in", self._spool_folder),
            tempfile.TemporaryFile(dir=self._spool_folder) as file,
        ):
            with self._reading() as state:
                sequence, key = state.row.sequence, state.key
                # Read with the checkpoint, or an entitlement that has just been narrowed could be sent in full.
                globs = state.db.scalar(sa.select(publishers.c.globs).where(publishers.c.url == url))
                if holding.sequence >= sequence or globs is None:
                    return holding.sequence, len(holding.documents), 0
                carried = write_upload(file, state, globs, holding)
            size = file.tell()
            self._loop.run(self._caller.post(url, messages.UPLOAD, file, key, seconds=limits.UPLOAD_SECONDS))
        return sequence, carried, size


def is_entitled(document_id: str, globs: Sequence[str]) -> bool:
    return any(document_id == glob or fnmatchcase(document_id, glob) for glob in globs)


def write_upload(file: IO[bytes], state: State, globs: Sequence[str], holding: PublisherState) -> int:
    """Gives how many documents the publisher will have."""
    db = state.db
    since, had = (holding.sequence, holding.documents) if holding.ours else (0, frozenset())
    signed_at = db.execute(sa.select(editions.c.id, editions.c.sequence).order_by(editions.c.id)).all()
    entitled = {name: sequence for name, sequence in signed_at if is_entitled(name, globs)}
    due = [name for name, sequence in entitled.items() if sequence > since or name not in had]
    revised = {name for name in due if name in had}

    heads = sa.select(editions.c.id, editions.c.previous_head.label("body")).where(
        editions.c.previous_sequence <= since, editions.c.sequence > since
    )
    replaced = (
        sa.select(pages.c.id, pages.c.document, pages.c.body)
        .where(pages.c.died > since, pages.c.born <= since)
        .limit(_BASE_PAGES)
    )
    base_heads = _fitting([row for row in db.execute(heads) if row.id in revised])
    base_pages = _fitting([row for row in db.execute(replaced) if row.document in revised or row.document == DIRECTORY])

    def pages_of(name: str, after: int) -> Iterator[upload.Frame]:
        new = sa.select(pages.c.id, pages.c.body).where(
            pages.c.document == name, pages.c.born > after, pages.c.died.is_(None)
        )
        # A page is made after those that it refers to, so this order puts children first.
        for page_id, body in db.execute(new.order_by(pages.c.born, pages.c.id).execution_options(yield_per=2000)):
            yield upload.PageFrame(page_id, body)

    def frames() -> Iterator[upload.Frame]:
        yield from (upload.DropFrame(name) for name in sorted(holding.documents - entitled.keys()))
        for name in due:
            edition = db.execute(sa.select(editions.c.sign, editions.c.head).where(editions.c.id == name)).one()
            yield upload.DocumentFrame(edition.sign, edition.head)
            yield from pages_of(name, since if name in had else 0)
        yield upload.DirectoryFrame(state.row.keychain, state.row.checkpoint, state.row.directory_page)
        yield from pages_of(DIRECTORY, since)

    preface = upload.Preface(holding.sequence, tuple(row.id for row in base_pages), tuple(row.id for row in base_heads))
    upload.write_upload(file, preface, b"".join(row.body for row in (*base_heads, *base_pages)), frames())
    return len(entitled)


def _fitting(rows: list[Row]) -> list[Row]:
    sizes = accumulate(len(row.body) for row in rows)
    return [row for row, size in zip(rows, sizes, strict=True) if size <= upload.DICTIONARY_BYTES // 2]
