"""Works out whether a URL is a site's or a publisher's, before any query is sent there.

A query holds a document's id, and names and values, which a site's host must never learn. So it goes only to a server
that has answered as a publisher does, and never to one that has been known as a site.
"""

from ...common import limits
from ...common.errors import DeniedError, TamperedError, TransportError
from ...common.protocol import messages
from ...common.web.caller import Caller
from ...common.web.responses import StatusError
from ..cache import Cache

_SITE, _PUBLISHER = b"site", b"publisher"
_SITE_FILE = "/" + messages.SITE_FILE
_NOT_SERVED = (404, 405, 501)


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
                site_url(url), _SITE_FILE + query, limit=limits.SITE_FILE_BYTES, start=b"<Site ", patient=patient
            )
        except (StatusError, DeniedError, TamperedError) as error:
            if kind == _SITE or not await self._is_publisher(url, error, patient):
                if isinstance(error, StatusError) and error.status in _NOT_SERVED and not error.retry_after:
                    raise _nothing_there(url, error.status, kind == _SITE) from None
                raise
            self._learn(url, _PUBLISHER)
            return None
        self._learn(url, _SITE)
        return data

    def doubt(self, url: str, error: StatusError) -> bool:
        """Forgets a publisher that no longer takes queries, since a site may have been put in its place."""
        if error.status in _NOT_SERVED and not error.is_explained and self._kind(url) == _PUBLISHER:
            self._learn(url, b"")
            return True
        return False

    async def _is_publisher(self, url: str, error: Exception, patient: bool) -> bool:
        """A publisher explains why it has no site file. If something else has answered for it, an empty query tells."""
        if isinstance(error, StatusError) and error.is_explained:
            return True
        try:
            await self._caller.post(url, messages.QUERY, b"", None, limit=limits.KB, patient=patient)
        except StatusError as refusal:
            return refusal.is_explained
        except (DeniedError, TamperedError, TransportError):
            pass  # whatever takes a POST is no host of plain files
        return True

    def _kind(self, url: str) -> bytes | None:
        if url not in self._known:
            self._known[url] = _SITE if url != site_url(url) else self._cache.get(f"\0kind {url}")
        return self._known[url]

    def _learn(self, url: str, kind: bytes) -> None:
        if self._kind(url) != kind:
            self._known[url] = kind
            self._cache.put(f"\0kind {url}", kind)


def _nothing_there(url: str, status: int, was_site: bool) -> StatusError:
    error = StatusError(
        f"{url} answered {status}: it has no {messages.SITE_FILE}"
        + (
            ", and is known as a site; if it has become a publisher, delete the subject's cache folder"
            if was_site
            else f" and no {messages.QUERY}, so it is not a Proofpress site or publisher"
        )
    )
    error.status = status
    return error
