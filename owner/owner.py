"""The owner as a library. This is only its face: each method checks its arguments and hands the work on."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal, Self

from ..common.errors import InputError, NoSuchDocumentError
from ..common.proof.keychain import keychain_file
from ..common.protocol.messages import UpdateResult
from ..common.protocol.names import check_name
from ..common.system.files import FilePath
from ..common.system.keys import Passphrase, read_public_key
from ..common.web.options import ServerOptions
from ..common.xml.reading import Source, serialize
from .core import Core
from .inputs import Xml, read_xml
from .operations import adding, indexes, keys, policies, publishing, reader, staff_lists, subscriptions
from .operations.policies import PolicyReport
from .operations.publishing import Publication
from .operations.status import Status, status_of
from .operations.subscriptions import Attributes
from .policy.explain import Explanation, explain
from .policy.view import build_view
from .publishing import parcels
from .publishing.editions import Progress
from .publishing.export import export_artefact
from .publishing.versions import compact_journals
from .store import documents, history, subjects
from .store.documents import DocumentStatus, LogEntry
from .store.folder import OwnerFolder
from .updates.writes import Write, decide_write, store_write


class Owner:
    """Made by `create` or `open`. Changes are stored at once, and reach subjects at the next `publish`.

    Any number of threads and processes may use one owner's folder at a time.
    """

    def __init__(self, core: Core) -> None:
        self._core = core

    @classmethod
    def create(
        cls,
        folder: FilePath,
        *,
        passphrase: str | None = None,
        database: str | None = None,
        key: str | None = None,
        pin: Passphrase = None,
    ) -> Self:
        """Makes the keys and `owner.pub` in the folder. The store is there too, unless `database` gives a URL.

        With `key`, a PKCS #11 URI, the private key is that one in hardware, which the token generates if it has none.
        """
        return cls(keys.create_core(Path(folder), passphrase, database, key, pin))

    @classmethod
    def open(
        cls, folder: FilePath, *, passphrase: Passphrase = None, ca_file: FilePath | None = None, pin: Passphrase = None
    ) -> Self:
        """`ca_file` holds the certificates to trust for publishers' TLS, in place of the system's."""
        home = OwnerFolder(Path(folder), passphrase, pin)
        return cls(Core(home, home.saved_database_url(), Path(ca_file) if ca_file else None))

    def close(self) -> None:
        self._core.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def add(
        self,
        document: Xml,
        document_id: str | None = None,
        *,
        dtd: FilePath | None = None,
        external_entities: bool = False,
    ) -> int:
        """Gives the new version. The id defaults to the file's name."""
        if document_id is None and isinstance(document, bytes | Source):
            raise InputError("a document that is not a file needs an id")
        name = default_id(Path(str(document))) if document_id is None else document_id
        return adding.add(self._core, name, document, Path(dtd) if dtd else None, external_entities)

    def add_all(
        self,
        documents: Mapping[str, Xml],
        *,
        dtd: FilePath | None = None,
        external_entities: bool = False,
        on_each: Callable[[str, int | InputError], None] = lambda _id, _outcome: None,
    ) -> dict[str, int | InputError]:
        """As `add` for each id and document, and quicker. Gives each one's new version, or why it was left out.

        `on_each` is told the same as soon as it holds.
        """
        outcomes: dict[str, int | InputError] = {}
        for name, outcome in adding.add_all(self._core, documents, Path(dtd) if dtd else None, external_entities):
            on_each(name, outcomes.setdefault(name, outcome))
        return outcomes

    def remove(self, document_id: str) -> None:
        with self._core.writing() as state:
            documents.remove(state.db, document_id)

    def prune(self, document_id: str, *, before: int) -> int:
        """Drops the versions before this one from the history, and gives how many there were."""
        with self._core.writing() as state:
            dropped = history.drop_versions(state.db, document_id, before)
            compact_journals(state.db, document_id)
        self._core.database.scrub()
        return dropped

    def erase(self, document_id: str) -> None:
        """Deletes every version of a document whose removal has been published."""
        with self._core.writing() as state:
            history.erase(state.db, document_id)
        self._core.database.scrub()

    def update(
        self, document_id: str, xupdate: Xml, *, dry_run: bool = False, if_version: int | None = None
    ) -> UpdateResult:
        """Applies XUpdate as the operator, whom no rule binds."""
        tree = read_xml(xupdate, "the XUpdate").tree
        with self._core.writing() as state:
            write = Write(document_id, tree, None, False, dry_run, if_version, serialize(tree))
            decided = decide_write(state, self._core.sources, write)
            if decided.makes_a_version:
                store_write(state, self._core.sources, decided)
            return decided.result

    def documents(self) -> list[DocumentStatus]:
        with self._core.database.reading() as db:
            return documents.listing(db)

    def export(
        self,
        document_id: str,
        what: Literal["source", "enhanced", "structure"] = "source",
        *,
        version: int | None = None,
    ) -> bytes:
        """Any version of the source, or an artefact as it was last published."""
        with self._core.database.reading() as db:
            if what == "source":
                return documents.source_at(db, document_id, version)
            return export_artefact(db, document_id, what, version)

    def log(self, document_id: str) -> list[LogEntry]:
        with self._core.database.reading() as db:
            return documents.log(db, document_id)

    def set_policy(self, policy: Xml, *, if_revision: int | None = None) -> None:
        """Replaces the whole policy. With `if_revision`, only if it has been set exactly that many times before."""
        policies.set_policy(self._core, policy, if_revision)

    def add_index(self, *names: str, namespaces: Mapping[str, str] | None = None) -> None:
        """Indexes each element, or `@attribute`, in every document. A name may have a prefix, or `{namespace}`."""
        indexes.add(self._core, names, namespaces or {})

    def remove_index(self, *names: str, namespaces: Mapping[str, str] | None = None) -> None:
        indexes.remove(self._core, names, namespaces or {})

    def indexes(self) -> list[str]:
        with self._core.reading() as state:
            return state.indexed

    def policy(self) -> bytes | None:
        with self._core.reading() as state:
            return bytes(state.row.policy) if state.row.policy else None

    def check_policy(self, proposed: Xml | None = None) -> PolicyReport:
        """Checks the policy in force, or a proposed one, against the documents and subscribers. Changes nothing."""
        return policies.check_policy(self._core, proposed)

    def view(self, document_id: str, subject: str) -> bytes:
        """What a subject would get of the newest version, under the newest policy. It may be `anonymous`."""
        with policies.access_of(self._core, document_id, subject) as access:
            if (view := build_view(access)) is None:
                raise NoSuchDocumentError(f"{document_id!r} is wholly outside the view of {subject!r}")
            return serialize(view.tree)

    def explain(
        self, document_id: str, xpath: str, subject: str, *, namespaces: Mapping[str, str] | None = None
    ) -> list[Explanation]:
        """Which rule decides each node that `xpath` selects in the source."""
        with policies.access_of(self._core, document_id, subject) as access:
            return explain(access, xpath, namespaces)

    def subscribe(
        self,
        name: str,
        key: FilePath,
        *,
        roles: Sequence[str] = (),
        credentials: Sequence[Xml] = (),
        attributes: Attributes | None = None,
    ) -> bytes:
        """Adds a subject, or replaces its key, roles, attributes and credentials. Gives its enrolment file."""
        subscriber = subscriptions.described(name, roles, credentials, attributes)
        return subscriptions.subscribe(self._core, subscriber, read_public_key(Path(key)))

    def invite(
        self,
        name: str,
        *,
        roles: Sequence[str] = (),
        credentials: Sequence[Xml] = (),
        attributes: Attributes | None = None,
        valid_for: float = 24 * 3600,
    ) -> str:
        """Gives a code with which one subject can enrol through the owner's service."""
        subscriber = subscriptions.described(name, roles, credentials, attributes)
        return subscriptions.invite(self._core, subscriber, valid_for)

    def subscribe_csv(
        self, staff_list: FilePath | bytes, out: FilePath, *, encoding: str | None = None
    ) -> dict[str, Path]:
        """Subscribes everyone on a staff list, or nobody. Gives each name's enrolment file, in the folder `out`."""
        return staff_lists.subscribe_list(self._core, _path_or_bytes(staff_list), Path(out), encoding)

    def invite_csv(
        self, staff_list: FilePath | bytes, *, valid_for: float = 24 * 3600, encoding: str | None = None
    ) -> dict[str, str]:
        """Invites everyone on a staff list, or nobody. Gives a code for each name that has not enrolled."""
        return staff_lists.invite_list(self._core, _path_or_bytes(staff_list), valid_for, encoding)

    def revoke(self, name: str) -> None:
        with self._core.writing() as state:
            subjects.revoke(state, check_name(name, "a subject's name"))

    def publish(
        self,
        *urls: str,
        sites: Sequence[FilePath] = (),
        valid_for: float | None = None,
        only: Sequence[str] | None = None,
        after_restore: bool = False,
        strict: bool = False,
        out: FilePath | None = None,
        since: int | None = None,
        progress: Progress = lambda _label, _done, _total: None,
    ) -> Publication:
        """Signs what has changed, and sends it to these publishers and sites, or with none to all that are remembered.

        A site is a folder, or `s3://BUCKET/PREFIX`.
        `valid_for` is in seconds. Without it the checkpoint lasts a week, with a warning if the last one was shorter.
        `only` holds globs of the ids that these publishers are to have from now on.
        What would fail an expectation is held back, and the result says so. With `strict`, any warning raises an
        `InputError` that has them all as its notes, and only removals, losses of rights and a due renewal go out.
        With `out` it writes a parcel, as `write_parcel` does, and reaches no publisher or site that is not named.
        """
        if since is not None and out is None:
            raise InputError("--since is for a parcel, so it needs --out; a publisher that is online says what it has")
        order = None if out is None else parcels.ParcelOrder(Path(out), since or 0, _globs(only))
        places = [sites] if isinstance(sites, str | os.PathLike) else sites
        return publishing.publish(
            self._core, urls, valid_for, _globs(only), after_restore, progress, places, strict, order
        )

    def write_parcel(
        self, out: FilePath, *, since: int | None = None, only: Sequence[str] | None = None
    ) -> parcels.WrittenParcel:
        """Writes the last checkpoint as a file for `Publisher.import_parcel`: whole, or the change `since` another."""
        order = parcels.ParcelOrder(Path(out), since or 0, _globs(only))
        with self._core.reading() as state:
            return parcels.write(state, order, self._core.folder.path)

    def write_reader(self, folder: FilePath, *, site_url: str, service_url: str | None = None) -> Path:
        """Writes the browser reader and its module, and gives the page's path. Browsers enrol at `service_url`."""
        with self._core.reading() as state:
            return reader.write_reader(state.keychain, Path(folder), site_url, service_url)

    def forget_publisher(self, url: FilePath) -> None:
        """Stops sending to a publisher, or writing to a site."""
        publishing.forget(self._core, url)

    def rotate_key(self, key: str | None = None, *, pin: Passphrase = None, to_file: bool = False) -> None:
        """Replaces the signing key. Publishers and subjects follow at the next `publish`.

        The new one is in hardware if `key` gives its PKCS #11 URI, and `pin` is for that token. Otherwise it is a file,
        under the same passphrase. To leave hardware takes `to_file`.
        """
        keys.rotate_key(self._core, key, pin, to_file)

    def key_chain(self) -> bytes:
        """A file that stands in for `owner.pub`, and with which replies that retired keys signed can be checked."""
        with self._core.reading() as state:
            return keychain_file(state.keychain)

    def set_passphrase(self, passphrase: str | None) -> None:
        with self._core.writing() as state:
            self._core.folder.encrypt_key(state.keychain.current, passphrase)

    def status(self) -> Status:
        return status_of(self._core)

    def serve(
        self,
        options: ServerOptions,
        on_ready: Callable[[str], None] = lambda _url: None,
        *,
        valid_for: float | None = None,
    ) -> None:
        """Takes updates and enrolments, and renews the checkpoint, until SIGTERM or SIGINT.

        Its checkpoints are valid for `valid_for` seconds, or else for as long as the last one was.
        """
        from .service.app import serve  # only a server pays for importing one

        serve(self._core, options, on_ready, valid_for)

    def running(
        self, options: ServerOptions | None = None, *, valid_for: float | None = None
    ) -> AbstractContextManager[str]:
        """As `serve`, in a thread of this process for the length of a `with` block, which is given the URL."""
        from .service.app import running

        return running(self._core, options or ServerOptions(), valid_for)

    def serve_console(self, port: int = 0, on_ready: Callable[[str], None] = lambda _url: None) -> None:
        """Serves the console on loopback until SIGTERM or SIGINT. `on_ready` is given its URL, with the token."""
        from .console.app import serve

        serve(self._core, port, on_ready)


def default_id(path: Path) -> str:
    return path.name.removesuffix(".gz")


def _globs(only: Sequence[str] | None) -> list[str] | None:
    return [check_name(glob, "a glob of ids") for glob in ([only] if isinstance(only, str) else only or ())] or None


def _path_or_bytes(file: FilePath | bytes) -> Path | bytes:
    return file if isinstance(file, bytes) else Path(file)
