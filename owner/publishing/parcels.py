"""Writes the newest checkpoint as a parcel.

Nobody tells the owner what the publisher holds. So a parcel says what it takes for granted, and the publisher checks.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.pages import parcel, upload
from ...common.system import files
from ..store.schema import checkpoints, editions, pages
from ..store.state import State
from .delivery import PublisherState, is_entitled, write_upload
from .publishers import EVERYTHING

_OWN_FILES = ("owner.key", "owner.pub", "owner.db", "owner.json")


@dataclass(frozen=True)
class ParcelOrder:
    file: Path
    since: int
    globs: Sequence[str] | None


@dataclass(frozen=True)
class WrittenParcel:
    checkpoint: int
    since: int
    """The checkpoint that a publisher must be at to import it, or 0 if it is whole."""
    documents: int
    """How many the publisher will then have."""
    size: int


def check_file(order: ParcelOrder, owner_folder: Path) -> None:
    if (file := order.file.resolve()).parent == owner_folder.resolve() and file.name.startswith(_OWN_FILES):
        raise InputError(f"{order.file} is one of the owner's own files; write the parcel elsewhere")


def digest_of(state: State, since: int) -> bytes:
    """Of the checkpoint that a change is to follow."""
    if since == 0:
        return b""
    this = checkpoints.c.sequence == since
    digest = state.db.scalar(sa.select(checkpoints.c.digest).where(this)) if 0 < since <= state.row.sequence else None
    if digest is None:
        raise InputError(
            f"this store has no record of checkpoint {since}, and its newest is {state.row.sequence}. If a publisher "
            "is there, this is an older copy: to publish it all the same, use `publish --after-restore`"
        )
    return bytes(digest)


def write(state: State, order: ParcelOrder, owner_folder: Path) -> WrittenParcel:
    check_file(order, owner_folder)
    since, globs = order.since, order.globs or EVERYTHING
    if state.checkpoint is None:
        raise InputError("nothing is published yet; run `proofpress owner publish --out FILE`")
    if since == state.row.sequence:
        raise InputError(f"checkpoint {since} is the newest, so nothing has changed since")
    since_digest = digest_of(state, since)
    had = sorted(name for name in _published_by(state.db, since) if is_entitled(name, globs))
    manifest = parcel.Manifest(state.row.keychain, state.row.checkpoint, since, since_digest, tuple(had))
    holding = PublisherState(since, frozenset(had), True, state.keychain.current)
    with files.file_errors("write an upload in", owner_folder), tempfile.TemporaryFile(dir=owner_folder) as contents:
        contents.write(upload.pack_block(manifest))
        documents = write_upload(contents, state, globs, holding)
        with files.replacing(order.file) as file:
            size = parcel.write_parcel(file, contents, state.key)
    return WrittenParcel(state.row.sequence, since, documents, size)


def _published_by(db: sa.Connection, sequence: int) -> Sequence[str]:
    """The current documents of which a publisher at that checkpoint has something to build on.

    Any other goes whole: it is new, or was removed and added again, or none of its pages from then is kept.
    """
    has_older_page = sa.exists().where(pages.c.document == editions.c.id, pages.c.born <= sequence)
    return db.scalars(sa.select(editions.c.id).where(has_older_page)).all()
