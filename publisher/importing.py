"""Imports a parcel. It is checked whole before the store is opened, and then goes through the intake as an upload."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO

import msgspec
import sqlalchemy as sa
import zstandard

from ..common.errors import DeniedError, InputError, TamperedError
from ..common.pages import parcel, upload
from ..common.proof.keychain import Keychain, load_keychain
from ..common.proof.statements import Checkpoint, Signed, load, moment
from ..common.system import files
from . import intake
from .schema import documents, state

_ASK_FOR_WHOLE = "or a whole parcel, written without --since"


@dataclass(frozen=True)
class Imported:
    """What the publisher holds after an import."""

    checkpoint: int
    expires: datetime
    documents: int
    is_new: bool
    """False if it was at this very checkpoint already."""


@dataclass(frozen=True)
class CheckedParcel:
    """Every byte is signed by the last key of a chain that holds the publisher's pinned key."""

    manifest: parcel.Manifest
    keys: Keychain
    checkpoint: Signed[Checkpoint]
    upload: IO[bytes]


@contextmanager
def checked_parcel(path: Path, pinned: bytes, spool_folder: Path) -> Iterator[CheckedParcel]:
    with files.file_errors("import", path), path.open("rb") as file:
        signed = parcel.read_statement(file, str(path))
        files.make_private_folder(spool_folder)
        with tempfile.TemporaryFile(dir=spool_folder) as contents:
            parcel.copy_contents(file, str(path), signed.body, contents)
            try:
                manifest = upload.read_block(contents, parcel.Manifest, parcel.MANIFEST_BYTES)
                keys, checkpoint = load_keychain(manifest.keys), load(Checkpoint, manifest.checkpoint)
            except (TamperedError, zstandard.ZstdError, msgspec.DecodeError, ValueError, ArithmeticError) as error:
                raise InputError(f"the manifest of {path} is malformed: {type(error).__name__}") from error
            if pinned not in keys.keys:
                raise DeniedError(f"{path} is another owner's, or is older than the owner's key that was given")
            if not signed.key == checkpoint.key == keys.current:
                raise DeniedError(f"{path} is not signed with the owner's current key")
            yield CheckedParcel(manifest, keys, checkpoint, contents)


def take_in(db: sa.Connection, checked: CheckedParcel) -> Imported:
    """Part of the transaction that has followed the parcel's rotations, so a refusal undoes those too."""
    held, new = db.execute(sa.select(state)).one(), checked.checkpoint
    if is_new := held.checkpoint != new.xml:
        _check_order(checked, load(Checkpoint, held.checkpoint) if held.checkpoint else None)
        has, builds_on = set(db.scalars(sa.select(documents.c.id))), set(checked.manifest.builds_on)
        if lacking := builds_on - has:
            raise DeniedError(
                f"the parcel builds on {min(lacking)!r}, which this publisher was not given. "
                f"It needs a change that is written with the same --only as its last, {_ASK_FOR_WHOLE}"
            )
        intake.drop_documents(db, checked.keys, sorted(has - builds_on))
        intake.take_in(db, checked.upload, checked.keys, is_whole=checked.manifest.since == 0)
        if db.scalar(sa.select(state.c.checkpoint)) != new.xml:
            raise InputError("the parcel's manifest and its upload have different checkpoints")
        intake.sweep(db)  # the store's servers may all be read-only
    return Imported(new.body.sequence, moment(new.body.expires), intake.count_documents(db), is_new)


def _check_order(checked: CheckedParcel, held: Signed[Checkpoint] | None) -> None:
    offered, since, at = checked.checkpoint.body.sequence, checked.manifest.since, held.body.sequence if held else 0
    if offered <= at:
        raise DeniedError(f"the parcel's checkpoint, {offered}, is not newer than {at}, which this publisher has")
    if since == 0:
        return
    if held is None:
        raise DeniedError(
            f"the parcel is a change since checkpoint {since}, and this publisher has none that the owner stands by. "
            "It needs a whole parcel, written without --since"
        )
    if since != at:
        raise DeniedError(
            f"the parcel is a change since checkpoint {since}, and this publisher is at {at}. "
            f"It needs one that is written with --since {at}, {_ASK_FOR_WHOLE}"
        )
    if held.digest != checked.manifest.since_digest:
        raise DeniedError(
            f"the parcel follows another checkpoint {since} than this publisher has, so one of the two came from a "
            "copy of the owner's store. If the parcel's is the true one, import a whole parcel from it"
        )
