"""`AsyncClient`, and `Client`, which runs one for callers that block."""

import asyncio
import base64
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, TypedDict, Unpack

from ..common import limits
from ..common.errors import DeniedError, InputError, ProofpressError
from ..common.proof.anchors import is_basic
from ..common.protocol.messages import UpdateRequest, UpdateResult
from ..common.protocol.names import check_name
from ..common.system import files
from ..common.system.files import FilePath
from ..common.system.keys import Passphrase
from ..common.web.caller import BackgroundLoop, Caller
from ..common.web.requests import address_of
from ..common.xml.lines import serialize_on_same_lines
from ..common.xml.reading import read_bytes, read_file
from ..common.xpath.query import Planning
from .anonymous import AnonymousFolder, AnonymousMemory
from .asking import Asker
from .gathering import EachAlone, Gatherer, Together, listing_errand, shared_out
from .reads import Errand, Reader
from .saved import Asked, Variable, saved_reply
from .state import SubjectFolder, TrustKeeper
from .subject import check_seconds, read_owner_keys
from .verifier.collection import Collection
from .verifier.reply import Answer, answer_of
from .wording.plans import why_wide
from .writes import redeem, send_update


class ClientOptions(TypedDict, total=False):
    passphrase: Passphrase
    max_age: float | None
    """Refuse a checkpoint that was issued more than this many seconds ago."""
    clock_skew: float
    ca_file: FilePath | None
    """The certificates to trust for TLS, in place of the system's."""
    max_reply_bytes: int


class QueryOptions(TypedDict, total=False):
    variables: Mapping[str, Variable] | None
    namespaces: Mapping[str, str] | None
    default_namespace: str | None
    """The namespace of element names that have no prefix."""
    xpath_version: str
    """"1.0", or "3.1"."""


class UpdateOptions(TypedDict, total=False):
    partial: bool
    """Skip the nodes that this subject may not write, instead of refusing it all."""
    dry_run: bool
    if_version: int | None
    """Refuse unless the document is at this version."""
    request_id: str | None
    """Send the same again, with the same update, to repeat it safely when its outcome is unknown."""


@dataclass(frozen=True, kw_only=True)
class FetchedAnswer(Answer):
    """An answer, and how it came."""

    asked: Asked = field(repr=False)
    publisher: str
    passed_over: dict[str, ProofpressError]
    """The publishers that were asked first, and why each failed."""
    why_wide: list[str] = field(repr=False)
    """What kept the reply from being smaller. This is advice, and is not verified."""
    cost: dict[str, int] = field(repr=False)
    """The bytes that were sent for each part of the reply, before compression. From a site, those of its files."""


class AsyncClient:
    """Made by `open` or `anonymous`. Every result has been verified; every failure is a `ProofpressError`."""

    def __init__(self, keeper: TrustKeeper, publishers: Sequence[str], options: ClientOptions) -> None:
        _refuse_unknown(options, ClientOptions)
        check_seconds(options.get("max_age"), options.get("clock_skew"))
        self._keeper, self._key = keeper, keeper.key if isinstance(keeper, SubjectFolder) else None
        ca_file, urls = options.get("ca_file"), list(dict.fromkeys(map(address_of, publishers)))
        self._caller = Caller(Path(ca_file) if ca_file else None)
        asker = Asker(self._caller, self._key, options.get("max_reply_bytes", limits.REPLY_BYTES))
        skew = options.get("clock_skew", limits.CLOCK_SKEW_SECONDS)
        self._reader = Reader(keeper, asker, urls, options.get("max_age"), skew)

    @classmethod
    def open(cls, folder: FilePath, *publishers: str, **options: Unpack[ClientOptions]) -> Self:
        """Each URL is a publisher's or a site's. Given several, it moves on from one that is down or lying."""
        return cls(SubjectFolder(Path(folder), options.get("passphrase")), publishers, options)

    @classmethod
    def anonymous(
        cls, owner_key: FilePath, *publishers: str, folder: FilePath | None = None, **options: Unpack[ClientOptions]
    ) -> Self:
        """Reads what is public, knowing only the owner's public key or its printed key chain.

        `folder` keeps the cache, and the newest checkpoint, so that no later client accepts an older one.
        """
        owner = read_owner_keys(Path(owner_key))
        keeper = AnonymousMemory(owner) if folder is None else AnonymousFolder(owner, Path(folder))
        return cls(keeper, publishers, options)

    @property
    def _folder(self) -> SubjectFolder:
        if not isinstance(self._keeper, SubjectFolder):
            raise DeniedError("an anonymous reader can only read; open the client on a subject's folder")
        return self._keeper

    async def close(self) -> None:
        await self._caller.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.close()

    async def query(
        self, document: str, xpath: str, *, save: FilePath | None = None, **options: Unpack[QueryOptions]
    ) -> FetchedAnswer:
        """With `save`, also writes a reply that anyone can check offline with `verify`.

        That file holds all that the `anchors` take, which can be much more than the result.
        """
        asked = _asked(xpath, options)
        # Whoever saves a reply may show it to others, and so would rather pay more than disclose its whole view.
        errand = _errand(document, asked, "narrow", widen=save is None)
        fetched = await self._reader.read(errand)
        query = fetched.errand.query
        assert query
        if save is not None:
            saved = saved_reply(fetched.reply, document, asked, query.anchors, fetched.checkpoint, self._key)
            files.write(Path(save), saved)
        return FetchedAnswer(
            **vars(fetched.value),
            asked=asked,
            publisher=fetched.publisher,
            passed_over=fetched.passed_over,
            why_wide=why_wide(query, fetched.reply, None if fetched.errand is errand else fetched.publisher),
            cost=fetched.cost,
        )

    async def documents(self, glob: str = "*") -> list[str]:
        """The ids of the documents in this subject's view, with proof that none is left out."""
        return (await self._reader.read(listing_errand(glob))).value.matches.ids

    async def query_all(self, glob: str, xpath: str, **options: Unpack[QueryOptions]) -> list[FetchedAnswer]:
        """An answer for each of `documents(glob)`.

        All are from one checkpoint, unless the owner keeps publishing while they are read. Then each is from its own,
        and a document that is proved to have gone is left out.
        """
        asked = _asked(xpath, options)
        gatherer = Gatherer(
            self._reader, lambda planning: EachAlone(asked.compile(planning)), saving=False, lenient=True
        )
        gathered = await gatherer.gather(glob)
        query, is_old = gatherer.checker.query, gathered.planning == "basic"
        return [
            FetchedAnswer(
                **vars(answer),
                asked=asked,
                publisher=batch.publisher,
                passed_over=batch.passed_over,
                why_wide=why_wide(query, batch.reply[start:end], batch.publisher if is_old else None),
                cost=cost,
            )
            for batch in gathered.batches
            for (answer, start, end), cost in zip(
                batch.value.documents, shared_out(batch.cost, batch.value.documents), strict=True
            )
            if answer
        ]

    async def query_together(
        self, glob: str, xpath: str, *, save: FilePath | None = None, **options: Unpack[QueryOptions]
    ) -> FetchedAnswer:
        """One result over all of `documents(glob)`, from one checkpoint, with proof that none is left out.

        The XPath sees `<collection><document id="…">…</document>…</collection>`, in its own default namespace.
        A saved reply also holds the ids of all the documents in this subject's view.
        """
        asked = replace(_asked(xpath, options), together=True)

        def collection(planning: Planning) -> Collection:
            return Collection(asked.compile(planning), asked.default_namespace)

        gatherer = Gatherer(
            self._reader, lambda each: Together(collection(each)), saving=save is not None, lenient=False
        )
        gathered = await gatherer.gather(glob)
        whole, last = collection(gathered.planning), gathered.replies[-1]
        members = [each.value for batch in gathered.batches for each in batch.value.documents if each.value]
        answer = await asyncio.to_thread(
            whole.answer, last.value.header, last.value.trust, gathered.listing.value.matches, members
        )
        if save is not None:
            saved = saved_reply(gathered.as_one_reply(), glob, asked, whole.query.anchors, last.checkpoint, self._key)
            files.write(Path(save), saved)
        return FetchedAnswer(
            **vars(answer),
            asked=asked,
            publisher=last.publisher,
            passed_over={url: error for each in gathered.replies for url, error in each.passed_over.items()},
            why_wide=why_wide(whole.query, b"", last.publisher if gathered.planning == "basic" else None),
            cost={part: sum(each.cost[part] for each in gathered.replies) for part in last.cost},
        )

    async def update(
        self, owner_url: str, document: str, xupdate: FilePath | bytes, **options: Unpack[UpdateOptions]
    ) -> UpdateResult:
        """Sends XUpdate, a file or bytes, to the owner's service, which publishes the change before it answers."""
        _refuse_unknown(options, UpdateOptions)
        source = read_bytes(xupdate, "the XUpdate") if isinstance(xupdate, bytes) else read_file(Path(xupdate))
        request = UpdateRequest(
            self._folder.name(),
            check_name(document, "a document's id"),
            base64.b64encode(serialize_on_same_lines(source.tree)).decode(),
            bool(options.get("partial")),
            bool(options.get("dry_run")),
            options.get("if_version"),
            options.get("request_id") or secrets.token_hex(16),
        )
        return await send_update(self._folder, self._caller, address_of(owner_url), request)

    async def join(self, owner_url: str, code: str) -> str:
        """Enrols with an invitation, pins the owner's key, and gives this subject's name."""
        return await redeem(self._folder, self._caller, address_of(owner_url), code)


class Client:
    """`AsyncClient` for callers that block. One may be shared between threads."""

    def __init__(self, client: AsyncClient) -> None:
        self._client, self._loop = client, BackgroundLoop()

    @classmethod
    def open(cls, folder: FilePath, *publishers: str, **options: Unpack[ClientOptions]) -> Self:
        return cls(AsyncClient.open(folder, *publishers, **options))

    @classmethod
    def anonymous(
        cls, owner_key: FilePath, *publishers: str, folder: FilePath | None = None, **options: Unpack[ClientOptions]
    ) -> Self:
        return cls(AsyncClient.anonymous(owner_key, *publishers, folder=folder, **options))

    def close(self) -> None:
        self._loop.close(self._client.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def query(
        self, document: str, xpath: str, *, save: FilePath | None = None, **options: Unpack[QueryOptions]
    ) -> FetchedAnswer:
        return self._loop.run(self._client.query(document, xpath, save=save, **options))

    def documents(self, glob: str = "*") -> list[str]:
        return self._loop.run(self._client.documents(glob))

    def query_all(self, glob: str, xpath: str, **options: Unpack[QueryOptions]) -> list[FetchedAnswer]:
        return self._loop.run(self._client.query_all(glob, xpath, **options))

    def query_together(
        self, glob: str, xpath: str, *, save: FilePath | None = None, **options: Unpack[QueryOptions]
    ) -> FetchedAnswer:
        return self._loop.run(self._client.query_together(glob, xpath, save=save, **options))

    def update(
        self, owner_url: str, document: str, xupdate: FilePath | bytes, **options: Unpack[UpdateOptions]
    ) -> UpdateResult:
        return self._loop.run(self._client.update(owner_url, document, xupdate, **options))

    def join(self, owner_url: str, code: str) -> str:
        return self._loop.run(self._client.join(owner_url, code))


def _errand(document: str, asked: Asked, planning: Planning, widen: bool) -> Errand[Answer]:
    query = asked.compile(planning)
    check_name(document, "a document's id")
    basic = None if is_basic(query.anchors) else lambda: _errand(document, asked, "basic", widen)
    return Errand(lambda header, trust: answer_of(header, trust, document, query), document, query, widen, basic)


def _refuse_unknown(options: Mapping[str, object], known: type) -> None:
    """A misspelt `max_age` must not pass as none."""
    if unknown := options.keys() - known.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")


def _asked(xpath: str, options: QueryOptions) -> Asked:
    _refuse_unknown(options, QueryOptions)
    namespaces, variables = dict(options.get("namespaces") or {}), dict(options.get("variables") or {})
    if not all(isinstance(value, Variable) for value in variables.values()):
        raise InputError("a variable must be a string, a number or a boolean")
    return Asked(xpath, namespaces, variables, options.get("default_namespace"), options.get("xpath_version", "1.0"))
