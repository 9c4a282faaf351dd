"""A publisher's store: it takes the owner's uploads and builds replies, and knows nothing of HTTP."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, NamedTuple

import msgpack
import msgspec
import sqlalchemy as sa
import zstandard

from ..common.errors import DeniedError, InputError, TamperedError, TransportError
from ..common.pages.upload import NEWEST_FORMAT
from ..common.proof.keychain import Keychain, load_keychain
from ..common.proof.statements import Checkpoint, Configuration, load
from ..common.protocol import messages
from ..common.replies.builder import ReplyBuilder
from ..common.replies.snapshot import SignedDocument
from ..common.store.database import Database
from ..common.store.rights import is_read_only
from ..common.system.recursion import allow_deep_recursion
from . import importing, intake, schema
from .schema import documents, state
from .snapshots import Snapshots, Superseded

_ATTEMPTS = 5
# What picking apart an upload raises when it is not one. Only the owner's own signature gets a body this far.
_MALFORMED = (
    TamperedError,
    zstandard.ZstdError,
    msgpack.UnpackException,
    msgspec.DecodeError,
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
    AttributeError,
)


class Served(NamedTuple):
    """A reply, to whom it goes, and the documents that it answers for. One that it proves absent is None."""

    reply: bytes
    configuration: Configuration | None
    documents: Mapping[str, SignedDocument | None]


class Store:
    """Any number may be open on one database, in any processes."""

    def __init__(self, url: str, owner_key: bytes) -> None:
        allow_deep_recursion()
        self.database = Database(url, schema.schema, "publisher", schema.VERSION)
        self.pinned = owner_key
        self._snapshots = Snapshots(self.database)

    def gauges(self) -> dict[str, float]:
        rows = self.database.quick(f"SELECT checkpoint FROM {state.name} WHERE sequence > 0")
        checkpoint = load(Checkpoint, rows[0][0]).body if rows else None
        return {"checkpoint": checkpoint.sequence, "expires": checkpoint.expires} if checkpoint else {"checkpoint": 0}

    def reply(
        self,
        request: messages.ReadRequest,
        signer: bytes,
        admit: Callable[[], None],
        spend: Callable[[int], None],
        arrived: float = math.inf,
    ) -> Served:
        """`admit` is called once the signer is known to subscribe. Anyone else gets only the proof that it does not.

        The reply is from a checkpoint that was the newest at some time after the request `arrived`.
        """
        for _ in range(_ATTEMPTS):
            try:
                snapshot = self._snapshots.newest(arrived)
                configuration = snapshot.subscription(request.subject).configuration
                if configuration and configuration.subject_key != signer:
                    raise DeniedError("the request is not signed with the key in this subject's configuration")
                if configuration:
                    admit()
                builder = ReplyBuilder(snapshot, request, spend)
                return Served(builder.build(), configuration, builder.served)
            except Superseded:
                arrived = math.inf
        raise TransportError("the publisher's store is changing too fast, or is damaged; try again")

    def subscribes(self, subject: str, signer: bytes) -> bool:
        """Whether the directory holds this subject with this key. It costs one lookup, whatever the request asks."""
        with suppress(Superseded):
            configuration = self._snapshots.newest().subscription(subject).configuration
            return configuration is not None and configuration.subject_key == signer
        return False

    def greet(
        self, offered: Keychain, signer: bytes, admit: Callable[[], None], expected: messages.Holding | None
    ) -> messages.StatusAnswer:
        """Learns of the owner's newest keys, and tells it what is held here."""
        if self.pinned not in offered.keys or signer != offered.current:
            raise DeniedError("this publisher serves another owner; start it with this owner's key")
        with self.database.reading() as db:
            is_news = self._is_news(db, offered)
        admit()
        # Only a new key waits for an upload that is in progress.
        with self.database.writing() if is_news else self.database.reading() as db:
            if is_news and self._is_news(db, offered):
                intake.follow_rotations(db, offered)
            checkpoint = db.scalar(sa.select(state.c.checkpoint))
            if expected and expected == messages.Holding(checkpoint, intake.count_documents(db)):
                return messages.StatusAnswer(None, checkpoint, NEWEST_FORMAT)
            return messages.StatusAnswer(list(db.scalars(sa.select(documents.c.id))), checkpoint, NEWEST_FORMAT)

    def check_owner(self, signer: bytes) -> Keychain:
        rows = self.database.quick(f"SELECT keychain FROM {state.name}")
        keys = load_keychain(rows[0][0]) if rows else None
        if keys is None or signer != keys.current or self.pinned not in keys.keys:
            raise DeniedError("the upload is not signed with the owner's current key")
        return keys

    def accept(self, upload: IO[bytes], signer: bytes) -> messages.UploadAnswer:
        with self._taking_in() as db:
            sequence = intake.take_in(db, upload, self.check_owner(signer))
            return messages.UploadAnswer(sequence, intake.count_documents(db))

    def import_parcel(self, parcel: importing.CheckedParcel) -> importing.Imported:
        """A greeting and an upload in one transaction."""
        with self._taking_in() as db:
            if self._is_news(db, parcel.keys):
                intake.follow_rotations(db, parcel.keys)
            return importing.take_in(db, parcel)

    def sweep(self) -> None:
        if not self.is_read_only():
            with self.database.writing() as db:
                intake.sweep(db)

    def is_read_only(self) -> bool:
        return is_read_only(self.database, state.name)

    @contextmanager
    def _taking_in(self) -> Iterator[sa.Connection]:
        self.database.shrink_log()  # while there is room to, so that a failed upload can give back all that it took
        with self.database.writing() as db:
            try:
                yield db
            except _MALFORMED as error:
                raise InputError(f"the upload is malformed: {type(error).__name__}") from error

    def _is_news(self, db: sa.Connection, offered: Keychain) -> bool:
        held = db.scalar(sa.select(state.c.keychain))
        if held and load_keychain(held).current not in offered.keys:
            raise DeniedError("this is signed with a retired key, or this publisher's store is another owner's")
        return bool(held != offered.xml)
