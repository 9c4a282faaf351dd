"""Works out whether a URL is a site's or a publisher's, before any query is sent there.

A query holds a document's id, and names and values, which a site's host must never learn. So it goes only to a server
that has answered as a publisher does, and never to one that has been known as a site.
"""

from ...common import limits
from ...common.errors import DeniedError, ProofpressError, TamperedError
from ...common.protocol import messages
from ...common.web.caller import Caller
from ...common.web.responses import StatusError
from ..cache import LASTING, Cache

_SITE, _PUBLISHER = b"site", b"publisher"
_SITE_FILE = "/" + messages.SITE_FILE
_SITE_START = b"<Site "
_NO_GET = (405, 501)  # so it is no host of files
_NOT_SERVED = (403, 404, *_NO_GET)


def site_url(url: str) -> str:
    """A user may name the site file itself, to say that the URL is a site's."""
    return url.removesuffix(_SITE_FILE)


class ServerKinds:
    def __init__(self, caller: Caller, cache: Cache) -> None:
        self._caller, self._cache = caller, cache
        self._known: dict[str, bytes | None] = {}

    def is_site(self, url: str) -> bool:
        """As far as is known."""
        return self._kind(url) == _SITE

    async def site_file(self, url: str, query: str, patient: bool) -> bytes | None:
        """None if the URL is a publisher's."""
        kind = self._kind(url)
        if kind == _PUBLISHER:
            return None
        try:
            data = await self._caller.get(
                site_url(url), _SITE_FILE + query, limit=limits.SITE_FILE_BYTES, start=_SITE_START, patient=patient
            )
            if not data.startswith(_SITE_START):
                raise TamperedError(f"the {messages.SITE_FILE} at {url} is empty or cut short")
        except ProofpressError as error:
            if kind == _SITE:
                raise _worded(error, url, "; if it has become a publisher, delete the subject's cache folder") from None
            await self._require_publisher(url, error, patient)
            self._learn(url, _PUBLISHER)
            return None
        self._learn(url, _SITE)
        return data

    def doubt(self, url: str, error: StatusError) -> bool:
        """Forgets a publisher that no longer takes queries, since a site may have been put in its place."""
        if error.status in (404, *_NO_GET) and not error.is_explained and self._kind(url) == _PUBLISHER:
            self._learn(url, b"")
            return True
        return False

    async def _require_publisher(self, url: str, error: ProofpressError, patient: bool) -> None:
        """`error` is why the URL gave no site file. Where that leaves a doubt, an empty query settles it."""
        if isinstance(error, StatusError) and ((error.is_explained and error.status == 404) or error.status in _NO_GET):
            return
        if isinstance(error.__context__, TimeoutError) or (isinstance(error, StatusError) and error.retry_after):
            raise error
        try:
            if not await self._caller.post(url, messages.QUERY, b"", None, start=b"<Reply ", patient=patient):
                raise error
        except DeniedError as refusal:
            if "the request is not signed" not in str(refusal):  # every release of the publisher says this
                raise
        except StatusError as refusal:
            # A host of files does not fail on a body. A gateway to a publisher may, if it expects a query.
            choked = refusal.status == 500 and isinstance(error, StatusError) and error.status == 404
            if not (refusal.is_explained or choked):
                missing = f" and no {messages.QUERY}, so it is not a Proofpress site or publisher"
                raise _worded(error, url, missing) if refusal.status in _NOT_SERVED else refusal from None

    def _kind(self, url: str) -> bytes | None:
        if url not in self._known:
            self._known[url] = _SITE if url != site_url(url) else self._cache.get(f"{LASTING}kind {url}")
        return self._known[url]

    def _learn(self, url: str, kind: bytes) -> None:
        if self._kind(url) != kind:
            self._known[url] = kind
            self._cache.put(f"{LASTING}kind {url}", kind)


def _worded(error: ProofpressError, url: str, advice: str) -> ProofpressError:
    if isinstance(error, StatusError) and error.status == 404:
        error.args = (f"{url} answered 404: it has no {messages.SITE_FILE}{advice}",)
    return error
