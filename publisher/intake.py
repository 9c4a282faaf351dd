"""Takes in an upload in one transaction. Every digest is worked out afresh and must meet the owner's signatures."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO, Any

import sqlalchemy as sa

from ..common.errors import DeniedError, InputError
from ..common.pages import maps, upload
from ..common.pages.head import Head, WholeStructure, unpack_head
from ..common.pages.items import MarksTable
from ..common.pages.page import EMPTY_MAP, NO_PAGE, MapLeaf, Page, PageBody, decode_body, page_digest
from ..common.pages.upload import DirectoryFrame, DocumentFrame, DropFrame, Frame, PageFrame
from ..common.proof import directory
from ..common.proof.keychain import Keychain, load_keychain
from ..common.proof.statements import Checkpoint, Sign, Signed, load
from ..common.protocol.names import check_name
from ..common.store.database import Row, rows_by_id, run_many
from .schema import documents, pages, state

_KEEP_DEAD_PAGES_SECONDS = 600
_ROWS_PER_FLUSH = 2000
_STORE_PAGE = (
    f"INSERT INTO {pages.name} (id, digest, child_digests, body) VALUES (?, ?, ?, ?) "
    "ON CONFLICT (id) DO UPDATE "  # the id may have come before, even from someone who had a key that is now retired
    "SET died = NULL, digest = excluded.digest, child_digests = excluded.child_digests, body = excluded.body"
)


def take_in(db: sa.Connection, file: IO[bytes], keys: Keychain, *, is_whole: bool = False) -> int:
    """Gives the sequence number of the new checkpoint. An upload that `is_whole` may follow any older one."""
    held = db.execute(sa.select(state)).one()
    preface = upload.read_preface(file)
    if preface.after != (0 if is_whole else held.sequence):
        raise DeniedError(f"the upload follows checkpoint {preface.after}, and this publisher is at {held.sequence}")
    intake = _Intake(db, keys)
    heads = [db.scalar(sa.select(documents.c.head).where(_is(name))) or b"" for name in preface.base_documents]
    dictionary = b"".join([*heads, *(row.body for row in intake.rows(preface.base_pages, pages.c.body))])
    checkpoint = None
    for frame, its_pages in _sections(upload.read_frames(file, dictionary)):
        if isinstance(frame, DocumentFrame):
            intake.add_document(load(Sign, frame.sign), frame.head, its_pages)
        elif isinstance(frame, DropFrame):
            intake.drop_document(frame.document)
        elif isinstance(frame, DirectoryFrame) and checkpoint is None:
            checkpoint = load(Checkpoint, frame.checkpoint)
            if checkpoint.key != keys.current or load_keychain(frame.keys) != keys:
                raise DeniedError("the checkpoint is not signed by the owner's current key")
            if checkpoint.body.sequence <= held.sequence:
                raise DeniedError(
                    f"checkpoint {checkpoint.body.sequence} is not newer than {held.sequence}, which this publisher has"
                )
            intake.switch(checkpoint, frame.first_page, held.directory_page, its_pages)
        else:
            raise InputError("the upload has a frame that is out of place")
    if checkpoint is None:
        raise InputError("the upload ends before its checkpoint")
    intake.check_signs()
    return checkpoint.body.sequence


def drop_documents(db: sa.Connection, keys: Keychain, ids: Iterable[str]) -> None:
    intake = _Intake(db, keys)
    for document_id in ids:
        intake.drop_document(document_id)


def follow_rotations(db: sa.Connection, keys: Keychain) -> None:
    """If they show the checkpoint held here to be a thief's, all that came with it is dropped."""
    held = db.execute(sa.select(state.c.checkpoint)).first()
    if held and not (held.checkpoint and keys.voids(load(Checkpoint, held.checkpoint))):
        db.execute(state.update().values(keychain=keys.xml))
        return
    for table in (state, documents, pages):
        db.execute(table.delete())
    db.execute(state.insert().values(keychain=keys.xml, sequence=0, directory_page=NO_PAGE))


def count_documents(db: sa.Connection) -> int:
    return db.execute(sa.select(sa.func.count()).select_from(documents)).scalar_one()


def sweep(db: sa.Connection) -> None:
    db.execute(pages.delete().where(pages.c.died < int(time.time()) - _KEEP_DEAD_PAGES_SECONDS))


def _is(document_id: str) -> sa.ColumnElement[bool]:
    return documents.c.id == check_name(document_id, "a document's id")


def _sections(frames: Iterator[Frame]) -> Iterator[tuple[Frame, Iterator[PageFrame]]]:
    """Each frame that is not a page, with the pages after it."""
    following = next(frames, None)

    def its_pages() -> Iterator[PageFrame]:
        nonlocal following
        while isinstance(following, PageFrame):
            yield following
            following = next(frames, None)

    while following:
        frame, following = following, next(frames, None)
        yield frame, its_pages()


def _earlier_children(batch: Sequence[tuple[PageFrame, PageBody]]) -> Iterator[int]:
    """The pages that these refer to, and that do not come before them in the batch."""
    passed = set()
    for frame, body in batch:
        yield from (child for child in body.children if child not in passed)
        passed.add(frame.id)


class _Intake:
    def __init__(self, db: sa.Connection, keys: Keychain) -> None:
        self._db, self._keys = db, keys
        self._signs: list[Signed[Sign]] = []
        self._directory_page = NO_PAGE

    def rows(self, ids: Sequence[int], *columns: sa.Column[Any]) -> list[Row]:
        rows = list(rows_by_id(self._db, pages, ids, pages.c.died, *columns))
        if len(rows) != len(ids) or any(row.died is not None for row in rows):
            raise InputError("the upload refers to a page that this publisher does not have")
        return rows

    def add_document(self, sign: Signed[Sign], packed_head: bytes, frames: Iterator[PageFrame]) -> None:
        head, document_id = unpack_head(packed_head), sign.body.document
        old = self._take_out(document_id)
        digests = self._replace(frames, MarksTable(head.marks), head.root_pages, old.root_pages if old else [])
        worked_out = [*digests, WholeStructure(head).digest]
        signed = [sign.body.content, sign.body.users, *(row.values_root for row in head.paths), sign.body.structure]
        if sign.key not in self._keys.keys or worked_out != signed:
            raise DeniedError(f"the upload of {document_id!r} is not what the owner signed")
        signed_as = {"sign": sign.xml, "sign_digest": sign.digest, "policy": sign.body.policy}
        self._db.execute(documents.insert(), {"id": document_id, "head": packed_head, **signed_as})
        self._signs.append(sign)

    def drop_document(self, document_id: str) -> None:
        if old := self._take_out(document_id):
            self._replace(iter(()), MarksTable(), [], old.root_pages)

    def switch(self, checkpoint: Signed[Checkpoint], page: int, old_page: int, frames: Iterator[PageFrame]) -> None:
        if self._replace(frames, MarksTable(), [page], [old_page]) != [checkpoint.body.directory]:
            raise DeniedError("the upload's directory is not what the owner signed")
        self._directory_page = page
        values = {"checkpoint_keys": self._keys.xml, "checkpoint": checkpoint.xml, "directory_page": page}
        self._db.execute(state.update().values(sequence=checkpoint.body.sequence, **values))

    def check_signs(self) -> None:
        known: dict[int, Page] = {}

        def read(ids: Sequence[int]) -> list[Page]:
            for row in self.rows(
                [page_id for page_id in ids if page_id not in known], pages.c.body, pages.c.child_digests
            ):
                known[row.id] = Page(decode_body(row.body), row.child_digests)
            return [known[page_id] for page_id in ids]

        for sign in self._signs:
            _, payload = maps.prove(read, self._directory_page, directory.sign_key(sign.digest))
            if payload is None:
                raise DeniedError(f"the checkpoint does not hold the uploaded version of {sign.body.document!r}")

    def _take_out(self, document_id: str) -> Head | None:
        head = self._db.scalar(documents.delete().where(_is(document_id)).returning(documents.c.head))
        return unpack_head(head) if head else None

    def _replace(
        self, frames: Iterator[PageFrame], table: MarksTable, roots: list[int], old_roots: list[int]
    ) -> list[bytes]:
        """Stores pages, retires the old ones that no root leads to any more, and gives the roots' digests."""
        digests = {NO_PAGE: EMPTY_MAP.digest}  # of the new pages, and of the old ones that they refer to

        def look_up(ids: Iterable[int]) -> None:
            kept = [page_id for page_id in ids if page_id not in digests]
            digests.update((row.id, row.digest) for row in self.rows(kept, pages.c.digest))

        while batch := [(frame, decode_body(frame.body)) for frame in islice(frames, _ROWS_PER_FLUSH)]:
            look_up(_earlier_children(batch))
            rows = []
            for frame, body in batch:
                below = () if isinstance(body, MapLeaf) else body.children
                page = Page(body, b"".join(map(digests.__getitem__, below)))
                digests[frame.id] = page_digest(page, table)
                rows.append((frame.id, digests[frame.id], page.child_digests, frame.body))
            run_many(self._db, _STORE_PAGE, rows)
        look_up(roots)

        level, now = old_roots, int(time.time())
        while level := [page_id for page_id in level if page_id not in digests]:
            children = [
                child
                for row in rows_by_id(self._db, pages, level, pages.c.body)
                for child in decode_body(row.body).children
            ]
            run_many(self._db, f"UPDATE {pages.name} SET died = ? WHERE id = ?", [(now, page_id) for page_id in level])
            level = children
        return [digests[page_id] for page_id in roots]
