"""Fetches the blobs that a request touches, several at a time, and cuts the reply to it.

Each blob is known by a hash that leads up to the owner's signature, and by its size, before it is asked for. So a host
can make a read fail, but cannot make it larger than the owner did, or longer than the limit on an answer.
"""

import asyncio
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...common import limits
from ...common.errors import IncompleteError, TamperedError, TransportError
from ...common.proof.statements import Checkpoint, Signed
from ...common.protocol import messages
from ...common.replies.builder import ReplyBuilder
from ...common.sites.blobs import BlobRef, blob_path, check_blob
from ...common.system.recursion import allow_deep_recursion
from ...common.web.caller import Caller
from ...common.web.responses import OversizeError, StatusError
from ..cache import Cache
from .snapshot import BlobPages, SiteSnapshot

_AT_ONCE = 8
_MISSING = (403, 404, 410)  # a bucket that may not be listed says 403
_POLL_SECONDS = 0.2


class SiteReader:
    """The anonymous reader has no `key`. `limit` is the most bytes of blobs that one reply may be cut from."""

    def __init__(self, caller: Caller, cache: Cache, key: Ed25519PrivateKey | None, limit: int) -> None:
        allow_deep_recursion()
        self._caller, self._cache, self._key, self._limit = caller, cache, key, limit
        # Not the loop's own threads: these wait for the loop, which needs those to look up a host's name.
        self._threads = ThreadPoolExecutor(thread_name_prefix="proofpress-site")

    async def reply(
        self, url: str, query: str, keys: str, checkpoint: Signed[Checkpoint], body: bytes
    ) -> tuple[bytes, dict[str, int]]:
        """Gives what a publisher would answer to `body`, and the bytes that were fetched for each part of it."""
        fetcher = _BlobFetcher(self._caller, self._cache, url, query, self._limit)
        blobs, request = BlobPages(fetcher.fetch), messages.decode_read_request(body)

        def cut() -> bytes:
            snapshot = SiteSnapshot(
                blobs, keys, checkpoint, self._key, request.batch.documents if request.batch else ()
            )
            return ReplyBuilder(snapshot, request, lambda _units: None).build()

        try:
            async with asyncio.timeout(limits.ANSWER_SECONDS):
                return await asyncio.wrap_future(self._threads.submit(cut)), blobs.cost
        except TimeoutError:
            raise TransportError(f"{url} did not answer in time") from None
        finally:
            fetcher.abandoned = True


class _BlobFetcher:
    """Made on the event loop, for the thread that cuts one reply."""

    def __init__(self, caller: Caller, cache: Cache, url: str, query: str, limit: int) -> None:
        self._caller, self._cache, self._url, self._query = caller, cache, url, query
        self._loop, self._limit, self._taken = asyncio.get_running_loop(), limit, 0
        self.abandoned = False

    def fetch(self, refs: Sequence[BlobRef]) -> list[tuple[bytes, int]]:
        cached = {ref: data for ref in refs if (data := self._cached(ref))}
        self._take(sum(map(len, cached.values())))
        fetched = self._wait_for([ref for ref in refs if ref not in cached]) if len(cached) < len(refs) else {}
        return [(cached[ref], 0) if ref in cached else (fetched[ref], len(fetched[ref])) for ref in refs]

    def _cached(self, ref: BlobRef) -> bytes | None:
        with suppress(TamperedError):
            return check_blob(ref, self._cache.get(_cache_name(ref)) or b"")
        return None

    def _wait_for(self, refs: list[BlobRef]) -> dict[BlobRef, bytes]:
        if self.abandoned:
            raise CancelledError
        future = asyncio.run_coroutine_threadsafe(self._download_all(refs), self._loop)
        while not self.abandoned:
            with suppress(TimeoutError):
                return future.result(_POLL_SECONDS)
        future.cancel()
        raise CancelledError

    async def _download_all(self, refs: list[BlobRef]) -> dict[BlobRef, bytes]:
        waiting, fetched = iter(refs), {}

        async def work() -> None:
            for ref in waiting:
                fetched[ref] = await self._download(ref)

        workers = [asyncio.create_task(work()) for _ in refs[:_AT_ONCE]]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
        return fetched

    async def _download(self, ref: BlobRef) -> bytes:
        path, most = blob_path(ref.digest), ref.size + ref.size // 64 + limits.KB  # ciphertext grows if a host gzips it
        try:
            data = check_blob(ref, await self._caller.get(self._url, f"/{path}{self._query}", limit=most))
        except StatusError as error:
            if error.status in _MISSING:
                raise IncompleteError(f"the site lacks {path}, which its checkpoint calls for") from None
            raise
        except OversizeError:
            raise TamperedError(f"the site's file {path} is longer than the one that the owner wrote") from None
        self._take(len(data))
        self._cache.put(_cache_name(ref), data)
        return data

    def _take(self, size: int) -> None:
        self._taken += size
        if self._taken > self._limit:
            raise TransportError(f"the answer from {self._url} needs files over the limit of {self._limit:,} bytes")


def _cache_name(ref: BlobRef) -> str:
    return f"\0blob {ref.digest.hex()}"
