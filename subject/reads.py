"""Asks publishers and sites in turn until one gives a reply that verifies."""

import asyncio
import logging
import re
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar
from xml.etree.ElementTree import tostring

from ..common import limits
from ..common.errors import (
    DeniedError,
    ExpiredError,
    InputError,
    ProofpressError,
    RollbackError,
    TransportError,
    VerificationError,
)
from ..common.proof import directory
from ..common.proof.digests import hashed_name
from ..common.protocol import messages
from ..common.protocol.names import printable
from ..common.system.collector import collection_paused
from ..common.web.responses import StatusError
from ..common.xml.parts import Part
from ..common.xpath.query import Query
from .asking import Asker
from .sites.kinds import ServerKinds, site_url
from .state import TrustKeeper
from .verifier.trust import (
    CheckedHeader,
    Freshness,
    TrustState,
    check_checkpoint,
    check_header,
    follow_rotations,
    keys_in,
    open_reply,
)

if TYPE_CHECKING:
    from .sites.reader import SiteReader

T = TypeVar("T")

_PART_START = re.compile(
    rb'<(?:(?P<sign>Document><Sign )|(?P<structure>Structure s=")'
    rb"|(?P<lookups>Narrowing c|Values><)|(?P<content>Marks><m))"
)
_OTHER_STRUCTURES = 15
_OLD_FOR_SECONDS = 600  # after which a publisher may have been upgraded
_VERIFY_IN_THREAD_BYTES = 256 * limits.KB

log = logging.getLogger("proofpress.subject")


@dataclass(frozen=True)
class Errand(Generic[T]):
    """What to ask for, and what to make of the reply. With no document, it asks for the catalogue."""

    conclude: Callable[[CheckedHeader, TrustState], T]
    document_id: str | None = None
    query: Query | None = None
    widen: bool = False
    basic: "Callable[[], Errand[T]] | None" = None  # the same, for a publisher that knows only basic anchors
    more: tuple[str, ...] | None = None  # further documents, in a batch. The cache has no part in one


@dataclass(frozen=True)
class Fetched(Generic[T]):
    value: T
    publisher: str
    passed_over: dict[str, ProofpressError]
    cost: dict[str, int]  # the bytes that came, for each part of the reply
    reply: bytes  # with what came from the cache
    checkpoint: bytes
    errand: Errand[T]  # the one that was answered


class Reader:
    def __init__(
        self, keeper: TrustKeeper, asker: Asker, publishers: Sequence[str], max_age: float | None, skew: float
    ) -> None:
        self._keeper, self._asker, self._publishers = keeper, asker, list(publishers)
        self._max_age, self._skew = max_age, skew
        self._kinds = ServerKinds(asker.caller, keeper.cache)
        self._old_until: dict[str, float] = {}  # the publishers that are taken to know only basic anchors

    async def read(self, errand: Errand[T]) -> Fetched[T]:
        if not self._publishers:
            raise InputError("the client was opened with no publisher's URL")
        # Read before the request is sent, so that what another process accepts meanwhile cannot fail this reply.
        trust = self._keeper.trust()
        cached = self._keeper.cache.read(errand.document_id or "") if errand.more is None else {}
        failures: dict[str, ProofpressError] = {}
        # A publisher that asks for a wait gets it only once the others have failed.
        attempts = [(url, len(self._publishers) == 1) for url in self._publishers]
        while attempts:
            url, patient = attempts.pop(0)
            try:
                fetched = await self._read_in_kind(url, patient, errand, trust, cached)
            except (TransportError, VerificationError, DeniedError, MemoryError) as raised:
                failures[url] = error = _kept(raised, url)
                if isinstance(error, StatusError) and error.retry_after and not patient:
                    attempts.append((url, True))
                trust = trust.following(self._keeper.trust().owner)  # even a failed reply may have retired a key
                if attempts:
                    log.warning("passing over %s: %s: %s", url, error.kind, printable(str(error)))
                continue
            failures.pop(url, None)
            self._publishers.sort(key=lambda each: each in failures)
            fetched.passed_over.update(failures)
            return fetched
        raise _worst(failures)

    async def _read_in_kind(
        self, url: str, patient: bool, errand: Errand[T], trust: TrustState, cached: dict[str, bytes]
    ) -> Fetched[T]:
        """The first release refuses an anchor of a kind that it does not know, and is then sent a basic plan."""
        if errand.basic is None:
            return await self._read_from(url, patient, errand, trust, cached)
        if self._old_until.get(url, 0) <= time.monotonic():
            try:
                return await self._read_from(url, patient, errand, trust, cached)
            except StatusError as error:
                if error.status != 400 or "the message needs " not in str(error):
                    raise
            self._old_until[url] = time.monotonic() + _OLD_FOR_SECONDS
        return await self._read_from(url, patient, errand.basic(), trust, cached)

    async def _read_from(
        self, url: str, patient: bool, errand: Errand[T], trust: TrustState, cached: dict[str, bytes]
    ) -> Fetched[T]:
        body, conclude = self._request(errand, trust, cached), errand.conclude

        async def fetch(past_caches: bool) -> Fetched[T]:
            query = f"?fresh={secrets.token_hex(8)}" if past_caches else ""
            if (site_file := await self._kinds.site_file(url, query, patient)) is not None:
                # A site's cost is the files fetched, which a wider reply can only add to.
                narrowly = self._request(replace(errand, widen=False), trust, cached)
                sent, cost = await self._cut_from_site(site_url(url), query, site_file, narrowly, trust)
            else:
                sent = await self._asker.ask(url, body, trust, patient=patient, past_caches=past_caches)
                cost = _cost(sent) if errand.more is None else _cost_of_batch(sent)
            reply = messages.put_back(sent, cached)
            del sent  # it may be as large as the limit allows
            if len(reply) < _VERIFY_IN_THREAD_BYTES:
                value, header = self._verify(reply, trust, conclude)
            else:
                value, header = await asyncio.to_thread(self._verify, reply, trust, conclude)
            if errand.more is None:
                self._remember(errand.document_id or "", cached, messages.cacheable_lines(reply))
            return Fetched(value, url, {}, cost, reply, header.checkpoint.digest, errand)

        try:
            return await fetch(past_caches=False)
        except (VerificationError, DeniedError, StatusError) as error:
            if not self._may_pass(url, body, error):
                raise
        # It may be only a cache that is behind. The stale reply may have retired a key, all the same.
        trust = trust.following(self._keeper.trust().owner)
        return await fetch(past_caches=True)

    def _request(self, errand: Errand[T], trust: TrustState, cached: dict[str, bytes]) -> bytes:
        query, subject = errand.query, directory.subject_key(trust.token)
        anchors, names = (query.anchors, tuple(map(hashed_name, query.names))) if query else ((), ())
        batch = None if errand.more is None else messages.Batch(errand.more, self._asker.limit)
        # A reply that may be widened is not one to save, so no older checker will have to read its likes.
        body = messages.ReadRequest(
            subject, errand.document_id, anchors, tuple(sorted(cached)), names, errand.widen, batch, errand.widen
        ).encode()
        if len(body) > limits.REQUEST_BYTES:
            raise InputError(f"the query's names and values are over the limit of {limits.REQUEST_BYTES:,} bytes")
        return body

    def _may_pass(self, url: str, body: bytes, error: ProofpressError) -> bool:
        """Whether it is worth asking once more, past any cache."""
        if isinstance(error, StatusError):
            return self._kinds.doubt(url, error) or (self._kinds.is_site(url) and error.status == 404)
        # A site's files may also be on their way, or have been copied in the wrong order.
        is_stale = isinstance(error, RollbackError | ExpiredError)
        return self._kinds.is_site(url) or (is_stale and self._asker.may_be_cached(body))

    async def _cut_from_site(
        self, url: str, query: str, site_file: bytes, body: bytes, trust: TrustState
    ) -> tuple[bytes, dict[str, int]]:
        from ..common.sites.layout import open_site_file

        # Steps 1 and 2 come first as well as later, so that no file is fetched on the word of anyone but the owner.
        keys, element = open_site_file(site_file)
        followed = self._keeper.follow(trust, follow_rotations(keys, trust.owner))
        checkpoint = check_checkpoint(element, followed.owner, followed, self._freshness())
        self._keeper.advance(followed, checkpoint.key, checkpoint.body.sequence)
        chain = tostring(keys, "unicode").strip()  # as offered: whoever checks a saved reply may know an older key
        reply, fetched = await self._sites.reply(url, query, chain, checkpoint, body)
        return reply, {part: fetched.get(part, 0) + len(site_file) * (part == "checkpoint") for part in _cost(b"")}

    @cached_property
    def _sites(self) -> "SiteReader":
        from .sites.reader import SiteReader  # only a reader of sites pays for importing what cuts replies

        return SiteReader(self._asker.caller, self._keeper.cache, self._asker.key, self._asker.limit)

    def _freshness(self) -> Freshness:
        return Freshness(time.time(), self._max_age, self._skew)

    def _verify(
        self, reply: bytes, trust: TrustState, conclude: Callable[[CheckedHeader, TrustState], T]
    ) -> tuple[T, CheckedHeader]:
        with collection_paused():
            message = open_reply(Part(reply))
            followed = self._keeper.follow(trust, follow_rotations(keys_in(message), trust.owner))
            header = check_header(message, followed, self._freshness())
            # The checkpoint is the owner's, whatever the rest of the reply turns out to be.
            checkpoint = header.checkpoint
            enrolled_by = checkpoint.body.serial if header.configuration else None
            self._keeper.advance(followed, checkpoint.key, checkpoint.body.sequence, enrolled_by)
            return conclude(header, followed), header

    def _remember(self, document_id: str, cached: dict[str, bytes], lines: list[bytes]) -> None:
        # Other parts of the same version's structure are kept too. They start with the same salt.
        structure = lines[-1] if lines else b""
        same_start = structure.partition(b">")[0] or b"<Structure"
        others = [line for line in cached.values() if line.startswith(same_start) and line != structure]
        kept = [line for line in lines if line] + others[:_OTHER_STRUCTURES]
        if set(kept) != set(cached.values()):
            self._keeper.cache.write(document_id, kept)


def _cost(sent: bytes) -> dict[str, int]:
    ends = [0]
    for boundary in (b"\n", b"\n", b"\n", b"\n", b"<Marks"):
        ends.append(max(sent.find(boundary, ends[-1] + 1), ends[-1]))
    _, _, trust, sign, structure, lookups = ends
    return {
        "checkpoint": trust,
        "sign": sign - trust,
        "structure": structure - sign,
        "lookups": lookups - structure,
        "content": len(sent) - lookups,
    }


def _cost_of_batch(sent: bytes) -> dict[str, int]:
    cost, part, start = dict.fromkeys(_cost(b""), 0), "checkpoint", 0
    for found in _PART_START.finditer(sent):
        cost[part] += found.start() - start
        part, start = str(found.lastgroup), found.start()
    cost[part] += len(sent) - start
    return cost


def _kept(error: ProofpressError | MemoryError, url: str) -> ProofpressError:
    """A failure as it is reported. Its frames would keep the whole reply in memory."""
    error.__traceback__ = error.__context__ = error.__cause__ = None
    if isinstance(error, MemoryError):
        return TransportError(f"there is not enough memory here for the reply from {url}")
    return error


def _worst(failures: dict[str, ProofpressError]) -> ProofpressError:
    """A lie outweighs a refusal, and a refusal a publisher that is down."""
    worst = max(
        failures.values(), key=lambda error: (isinstance(error, VerificationError), isinstance(error, DeniedError))
    )
    if len(failures) == 1:
        return worst
    return type(worst)(
        "every publisher failed: " + "; ".join(f"{url}: {error.kind}: {error}" for url, error in failures.items())
    )
