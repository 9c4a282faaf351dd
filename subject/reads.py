"""Asks publishers in turn until one gives a reply that verifies."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from ..common import limits
from ..common.collector import collection_paused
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
from ..common.web.responses import StatusError
from ..common.xml import wire
from ..common.xpath.query import Query
from .asking import Asker
from .state import TrustKeeper
from .verifier.trust import CheckedHeader, Freshness, TrustState, check_header, follow_rotations, keys_in

T = TypeVar("T")

_OTHER_STRUCTURES = 15
_VERIFY_IN_THREAD_BYTES = 256 * limits.KB

log = logging.getLogger("proofpress.subject")


@dataclass(frozen=True)
class Fetched(Generic[T]):
    value: T
    publisher: str
    passed_over: dict[str, ProofpressError]
    sent: bytes
    reply: bytes  # with what came from the cache
    checkpoint: bytes


class Reader:
    def __init__(
        self, keeper: TrustKeeper, asker: Asker, publishers: Sequence[str], max_age: float | None, skew: float
    ) -> None:
        self._keeper, self._asker, self._publishers = keeper, asker, list(publishers)
        self._max_age, self._skew = max_age, skew

    async def read(
        self, document_id: str | None, query: Query | None, conclude: Callable[[CheckedHeader, TrustState], T]
    ) -> Fetched[T]:
        if not self._publishers:
            raise InputError("the client was opened with no publisher's URL")
        # Read before the request is sent, so that what another process accepts meanwhile cannot fail this reply.
        trust, cached = self._keeper.trust(), self._keeper.cache.read(document_id or "")
        anchors, names = (query.anchors, tuple(map(hashed_name, query.names))) if query else ((), ())
        body = messages.ReadRequest(
            directory.subject_key(trust.token), document_id, anchors, tuple(sorted(cached)), names
        ).encode()
        if len(body) > limits.REQUEST_BYTES:
            raise InputError(f"the query's names and values are over the limit of {limits.REQUEST_BYTES:,} bytes")
        failures: dict[str, ProofpressError] = {}
        # A publisher that asks for a wait gets it only once the others have failed.
        attempts = [(url, len(self._publishers) == 1) for url in self._publishers]
        while attempts:
            url, patient = attempts.pop(0)
            try:
                fetched = await self._read_from(url, patient, body, document_id or "", trust, cached, conclude)
            except (TransportError, VerificationError, DeniedError) as error:
                failures[url] = error
                if isinstance(error, StatusError) and error.retry_after and not patient:
                    attempts.append((url, True))
                trust = trust.following(self._keeper.trust().owner)  # even a failed reply may have retired a key
                if attempts:
                    log.warning("passing over %s: %s: %s", url, error.kind, printable(str(error)))
                continue
            failures.pop(url, None)
            self._publishers.sort(key=lambda each: each in failures)
            return replace(fetched, passed_over=failures)
        raise _worst(failures)

    async def _read_from(
        self,
        url: str,
        patient: bool,
        body: bytes,
        document_id: str,
        trust: TrustState,
        cached: dict[str, bytes],
        conclude: Callable[[CheckedHeader, TrustState], T],
    ) -> Fetched[T]:
        async def fetch(past_caches: bool) -> Fetched[T]:
            sent = await self._asker.ask(url, body, trust, patient=patient, past_caches=past_caches)
            reply, lines = messages.put_back(sent, cached)
            if len(reply) < _VERIFY_IN_THREAD_BYTES:
                value, header = self._verify(reply, trust, conclude)
            else:
                value, header = await asyncio.to_thread(self._verify, reply, trust, conclude)
            self._remember(document_id, cached, lines)
            return Fetched(value, url, {}, sent, reply, header.checkpoint.digest)

        try:
            return await fetch(past_caches=False)
        except (RollbackError, ExpiredError):
            if not self._asker.may_be_cached(body):
                raise
        # It may be only a cache that is behind. The stale reply may have retired a key, all the same.
        trust = trust.following(self._keeper.trust().owner)
        return await fetch(past_caches=True)

    def _verify(
        self, reply: bytes, trust: TrustState, conclude: Callable[[CheckedHeader, TrustState], T]
    ) -> tuple[T, CheckedHeader]:
        with collection_paused():
            message = wire.open_reply(reply)
            followed = self._keeper.follow(trust, follow_rotations(keys_in(message), trust.owner))
            header = check_header(message, followed, Freshness(time.time(), self._max_age, self._skew))
            # The checkpoint is the owner's, whatever the rest of the reply turns out to be.
            checkpoint = header.checkpoint
            enrolled_by = checkpoint.body.serial if header.configuration else None
            self._keeper.advance(followed, checkpoint.key, checkpoint.body.sequence, enrolled_by)
            return conclude(header, followed), header

    def _remember(self, document_id: str, cached: dict[str, bytes], lines: list[bytes]) -> None:
        # Other parts of the same version's structure are kept too. They start with the same salt.
        same_start = lines[-1].partition(b">")[0] or b"<Structure"
        others = [line for line in cached.values() if line.startswith(same_start) and line != lines[-1]]
        kept = [line for line in lines if line] + others[:_OTHER_STRUCTURES]
        if set(kept) != set(cached.values()):
            self._keeper.cache.write(document_id, kept)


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
