"""Brings a folder or a bucket up to the owner's newest checkpoint, as a `Courier` does a publisher.

The blobs go first, and the site file last and all at once, so that wherever this stops, the site reads whole. Each
blob's name is recorded before it is written, and no file is ever deleted but one of those.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from hashlib import sha256
from pathlib import Path

import sqlalchemy as sa

from ...common import limits
from ...common.errors import InputError, TamperedError
from ...common.proof.keychain import claimed_keys
from ...common.proof.statements import SiteCheckpoint, check
from ...common.protocol.messages import SITE_FILE
from ...common.sites.blobs import blob_path
from ...common.sites.layout import open_site_file
from ...common.store.database import run_many
from ...common.system import files
from ..publishing.delivery import Courier, PublisherState, Sent
from ..publishing.holding import SEARCHABLE
from ..publishing.publishers import is_site
from ..store.documents import Sources
from ..store.schema import checkpoints, publishers, site, site_blobs, site_documents, site_files
from ..store.state import State
from . import building
from .hosts import Host, host_at

_BLOBS_PER_READ = 500


Transaction = Callable[[], AbstractContextManager[State]]


class SiteCourier(Courier):
    """Serves sites as well as publishers. With `repairs`, it lists a site's files, and puts back any that are lost."""

    def __init__(
        self,
        reading: Transaction,
        writing: Transaction,
        sources: Sources,
        folder: Path,
        ca_file: Path | None,
        repairs: bool,
    ) -> None:
        super().__init__(reading, folder, ca_file)
        self._writing, self._sources, self._folder, self._repairs = writing, sources, folder, repairs
        self._hosts: dict[str, Host] = {}

    def ask(self, url: str) -> PublisherState:
        return self._ask_site(url) if is_site(url) else super().ask(url)

    def send(self, url: str, holding: PublisherState) -> Sent:
        return Sent(*self._send_site(url, holding)) if is_site(url) else super().send(url, holding)

    def _ask_site(self, address: str) -> PublisherState:
        if self._folder.resolve().is_relative_to(address):
            raise InputError(f"{address} holds the owner's own folder, so serving it would give away the owner's key")
        data = self._host(address).site_file()
        with self._reading() as state:
            keys, nothing = state.keychain, PublisherState(0, frozenset(), True, state.keychain.current)
            if data is None:
                return nothing
            try:
                chain, element = open_site_file(data)
                checkpoint = check(SiteCheckpoint, element)
                is_ours = checkpoint.key in keys.keys
                if not is_ours and claimed_keys(chain)[0] != keys.first:
                    raise InputError(f"{address} holds another owner's site; choose another place")
            except TamperedError:
                is_ours = False
            if not is_ours:
                if not _has_written(state.db, address):
                    raise InputError(f"{address} has a {SITE_FILE} that this owner did not write; choose another place")
                return nothing  # it has been damaged
            if keys.voids(checkpoint):
                return nothing
            sequence = checkpoint.body.sequence
            digest = state.db.scalar(sa.select(checkpoints.c.site_digest).where(checkpoints.c.sequence == sequence))
        known = digest == checkpoint.digest
        return PublisherState(sequence, frozenset(), known, keys.current, not known and checkpoint.key != keys.current)

    def _send_site(self, address: str, holding: PublisherState) -> tuple[int, int, int]:
        with files.lock(self._folder / f"site-{sha256(address.encode()).hexdigest()[:16]}.lock"):
            with self._reading() as state:
                delivered = state.db.scalar(sa.select(publishers.c.sequence).where(publishers.c.url == address))
                if delivered is None or not state.checkpoint:
                    return holding.sequence, 0, 0
                is_first, is_built = not delivered, building.is_built(state)  # one that was forgotten is new again
            if not is_built:
                self._build(whole=is_first)
            with self._reading() as state:
                shortfall = building.shortfall(state)
                if shortfall and is_first:
                    raise InputError(shortfall)
                done = self._write(state.db, address, self._ask_site(address) if holding.ours else None)
            self._sweep(address)
        if shortfall:
            raise InputError(f"{address} is up to date, but for what it cannot carry: {shortfall}")
        return done

    def _build(self, whole: bool) -> None:
        with self._writing() as state:
            if not building.is_built(state):
                if whole and state.published_policy.base.searchable:
                    raise InputError(SEARCHABLE)
                building.build(state, self._sources, whole=whole)

    def _write(self, db: sa.Connection, address: str, holding: PublisherState | None) -> tuple[int, int, int]:
        """Writes the site as `db` sees it. Another process may have written it since it was first asked."""
        host, since = self._host(address), holding.sequence if holding and holding.ours else 0
        built = db.execute(sa.select(site.c.sequence, site.c.file)).first()
        if built is None:  # it has been forgotten meanwhile
            return since, 0, 0
        blobs = site_blobs.c
        if self._repairs and since:
            sizes = host.blob_sizes()
            listed = db.execute(sa.select(blobs.digest, blobs.born, blobs.size))
            due = [row.digest for row in listed if row.born > since or sizes.get(blob_path(row.digest)) != row.size]
        else:
            due = list(db.scalars(sa.select(blobs.digest).where(blobs.born > since)))
        written = 0

        def read() -> Iterator[tuple[str, bytes]]:
            nonlocal written
            for start in range(0, len(due), _BLOBS_PER_READ):
                batch = sa.select(blobs.digest, blobs.data).where(
                    blobs.digest.in_(due[start : start + _BLOBS_PER_READ])
                )
                for digest, data in db.execute(batch).all():
                    written += len(data)
                    yield blob_path(digest), data

        if due:
            self._record(address, due)
            host.put_blobs(read())
        if since != built.sequence:
            host.put_site_file(built.file)
            written += len(built.file)
        in_use = (site_files.c.site == address) & site_files.c.unused_since.is_(None)
        replaced = sa.select(site_files.c.digest).where(in_use, site_files.c.digest.not_in(sa.select(blobs.digest)))
        if rows := [(int(time.time()), address, digest) for digest in db.scalars(replaced)]:
            with self._writing() as state:
                run_many(state.db, f"UPDATE {site_files.name} SET unused_since = ? WHERE site = ? AND digest = ?", rows)
        return built.sequence, db.scalar(sa.select(sa.func.count()).select_from(site_documents)) or 0, written

    def _record(self, address: str, digests: Sequence[bytes]) -> None:
        statement = (
            f"INSERT INTO {site_files.name} (site, digest) VALUES (?, ?) "
            "ON CONFLICT (site, digest) DO UPDATE SET unused_since = NULL"
        )
        with self._writing() as state:
            run_many(state.db, statement, [(address, digest) for digest in digests])

    def _sweep(self, address: str) -> None:
        """Deletes the blobs that were replaced long enough ago for readers and caches to have moved on."""
        old = (site_files.c.site == address) & (site_files.c.unused_since <= time.time() - limits.SITE_KEEP_SECONDS)
        with self._reading() as state:
            digests = state.db.scalars(sa.select(site_files.c.digest).where(old)).all()
        if digests:
            self._host(address).delete(map(blob_path, digests))
            with self._writing() as state:
                state.db.execute(site_files.delete().where(old))

    def _host(self, address: str) -> Host:
        if address not in self._hosts:
            self._hosts[address] = host_at(address)
        return self._hosts[address]


def _has_written(db: sa.Connection, address: str) -> bool:
    return db.scalar(sa.select(site_files.c.site).where(site_files.c.site == address).limit(1)) is not None
