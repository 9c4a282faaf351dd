"""An owner's open state, and the steps that the library, the service and the console share."""

import secrets
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from ..common import files
from ..common.errors import InputError, ProofpressError
from ..common.keys import public_bytes
from ..common.proof.keychain import Keychain, load_keychain
from ..common.proof.statements import moment
from ..common.recursion import allow_deep_recursion
from ..common.store.database import Database
from ..common.web.caller import result_of
from ..common.web.requests import address_of
from .publishing import checkpoints, publishers
from .publishing.delivery import Courier, Holding
from .publishing.editions import Progress
from .publishing.publishers import Delivery
from .store import schema
from .store.documents import Sources
from .store.folder import Folder, NoKeyError
from .store.migrations import MIGRATIONS
from .store.state import WEEK, State, check_life


@dataclass(frozen=True)
class Publication:
    """What one `publish` did. A publisher that it could not reach has an `error`, and catches up at the next."""

    checkpoint: int
    expires: datetime
    signed: list[str]
    deliveries: list[Delivery]
    warnings: list[str]
    held_back: dict[str, str]
    """The documents whose drafts were not published, each with the reason."""


class Core:
    def __init__(self, folder: Folder, url: str, ca_file: Path | None) -> None:
        allow_deep_recursion()
        self.folder, self._ca_file = folder, ca_file
        self.database = Database(url, schema.schema, "owner", schema.VERSION, MIGRATIONS)
        self.sources = Sources()
        # Held by whoever uses a tree from `sources`, which the next write edits in place.
        self.trees = threading.RLock()

    @contextmanager
    def reading(self) -> Iterator[State]:
        with self.database.reading() as db:
            yield State(db, self.folder)

    @contextmanager
    def writing(self) -> Iterator[State]:
        with self.trees, self.database.writing() as db:
            yield State(db, self.folder)

    def close(self) -> None:
        self.database.close()

    def new_courier(self) -> Courier:
        return Courier(self.reading, self.folder.path, self._ca_file)

    def publish(
        self,
        urls: Sequence[str] = (),
        valid_for: float = WEEK,
        only: Sequence[str] | None = None,
        after_restore: bool = False,
        progress: Progress = lambda _label, _done, _total: None,
    ) -> Publication:
        check_life(valid_for, "a checkpoint")
        if only and not urls:
            raise InputError("name the publisher that is to have only these documents")
        with self.reading() as state:
            _ = state.key  # a wrong passphrase is no publisher's fault
            known = [publisher.url for publisher in publishers.listing(state.db)]
        chosen = list(dict.fromkeys(map(address_of, urls))) or known
        # The courier closes first, so that an interruption does not wait for a slow publisher.
        with ThreadPoolExecutor(len(chosen) or 1) as pool, closing(self.new_courier()) as courier:
            asking = [pool.submit(publishers.ask, courier, url, after_restore) for url in chosen]
            holdings = list(map(result_of, asking))
            for url, holding in zip(chosen, holdings, strict=True):
                if url not in known and isinstance(holding, ProofpressError):
                    raise holding  # a mistyped URL is not remembered, and nothing is signed
            newest = max((holding.sequence for holding in holdings if isinstance(holding, Holding)), default=0)
            with self.writing() as state:
                for url in chosen if urls else ():
                    publishers.remember(state.db, url, only)
                state, signings = checkpoints.publish_drafts(state, self.sources, valid_for, newest, progress)
                warnings = checkpoints.warnings(state)
            progress("Sending", 0, 0)
            sending = [
                pool.submit(publishers.deliver, courier, self.database, *each)
                for each in zip(chosen, holdings, strict=True)
            ]
            deliveries = list(map(result_of, sending))
        warnings += [
            f"{url} was not sent this; `proofpress owner publish` with no URL sends to all"
            for url in known
            if url not in chosen
        ]
        assert state.checkpoint
        warnings += [f"{name!r} is held back: {reason}" for name, reason in signings.held_back.items()]
        expires = moment(state.checkpoint.body.expires)
        return Publication(state.row.sequence, expires, signings.signed, deliveries, warnings, signings.held_back)


def create_core(path: Path, passphrase: str | None, database: str | None) -> Core:
    """Makes a new owner. The settings are written last, so that if this is cut short, it can be run again."""
    folder = Folder(path, passphrase)
    files.make_private_folder(path)
    with files.lock(path / "init.lock"), ExitStack() as unless_made:
        if folder.exists():
            raise InputError(f"{path} already holds an owner; its keys are left as they are")
        core = unless_made.enter_context(closing(Core(folder, folder.database_url(database), None)))
        with core.database.writing() as db:
            stored = db.scalar(sa.select(schema.state.c.keychain))
            if stored is None:
                if folder.has_key():
                    raise InputError(f"{path} holds an owner's key without its store; the key is left as it is")
                stored = Keychain(public_bytes(folder.stage_key(passphrase))).xml
                db.execute(schema.state.insert(), {"secret": secrets.token_bytes(32), "keychain": stored})
        try:
            folder.encrypt_key(load_keychain(stored).current, passphrase)
        except NoKeyError:
            raise InputError(
                "that store already belongs to an owner; use that owner's folder, or an empty database"
            ) from None
        folder.save_settings(database)
        unless_made.pop_all()
    return core
