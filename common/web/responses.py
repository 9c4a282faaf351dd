"""Reads a server's response within bounds, and puts any status but 200 into words."""

import codecs
import json
import time
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

import aiohttp
from yarl import URL

from .. import limits
from ..errors import ERRORS_BY_KIND, DeniedError, TamperedError, TransportError
from ..protocol.names import printable

_PACKED_BYTES = 256  # that are unpacked at a time. Zstandard can make 8 MB of them
_WINDOW_BYTES = 8 * limits.MB  # the most that Zstandard may use in HTTP, by RFC 9659
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


class StatusError(TransportError):
    """A server answered, but not with what was asked for."""

    status = 0
    retry_after: float | None = None
    """The seconds that it asked the caller to wait."""
    is_explained = False
    """It came with a message, in the form that Proofpress's servers give one."""


class OversizeError(TransportError):
    """A server sent more than the caller would take."""


async def read_response(response: aiohttp.ClientResponse, limit: int, start: bytes) -> bytes:
    """The body, which must begin with `start`, so that an endless stream of anything else is dropped at once."""
    too_large = OversizeError(
        f"the answer from {response.url.origin()} is over the limit of {limit:,} bytes, or of what it may unpack to"
    )
    if (response.content_length or 0) > limit:
        raise too_large
    unpacker = _Unpacker(coding) if (coding := response.headers.get("Content-Encoding")) in ("gzip", "zstd") else None
    data, received = bytearray(), 0
    async for chunk in response.content.iter_any():
        received += len(chunk)
        if unpacker:
            unpacker.unpack(chunk, data, min(limit, limits.may_unpack_to(received)))
        else:
            data += chunk
        if max(len(data), received) > limit or (unpacker and unpacker.is_past_end):
            raise too_large
        if data[: len(start)] != start[: len(data)]:
            message = "the answer is not a reply in a format that this Proofpress reads"
            if data.startswith(_BYTE_ORDER_MARKS):
                message += ": it starts with a byte order mark. If it is a site's file, copy it again as a binary file"
            raise TamperedError(message)
    if len(data) > limits.may_unpack_to(received):
        raise too_large
    return bytes(data)


class _Unpacker:
    """Unpacks a body a little at a time, so that a bomb is seen for one before it has taken much memory."""

    def __init__(self, coding: str) -> None:
        self._waiting = bytearray()
        self._stream: Any
        self._error: type[Exception]
        if coding == "gzip":
            self._stream, self._error = zlib.decompressobj(wbits=31), zlib.error
        else:
            import zstandard  # only a large answer comes so

            self._stream = zstandard.ZstdDecompressor(max_window_size=_WINDOW_BYTES).decompressobj()
            self._error = zstandard.ZstdError

    @property
    def is_past_end(self) -> bool:
        return bool(self._stream.unused_data)

    def unpack(self, chunk: bytes, data: bytearray, most_bytes: int) -> None:
        """Adds to `data` until that is too long. The rest waits, since a true body may pack far better at its start."""
        self._waiting += chunk
        try:
            while self._waiting and len(data) <= most_bytes and not self.is_past_end:
                data += self._stream.decompress(self._waiting[:_PACKED_BYTES])
                del self._waiting[:_PACKED_BYTES]
        except self._error:
            raise TamperedError("the answer cannot be decompressed") from None


async def refusal_in(response: aiohttp.ClientResponse, server: str, route: str) -> DeniedError | StatusError:
    """A server's own word proves nothing, so it can only ever deny or be out of reach."""
    status, (message, is_explained) = response.status, await _message(response)
    if status == 403 and message:
        return DeniedError(f"{server} refused: {message}")
    if 300 <= status < 400 and "Location" in response.headers:
        message = (
            f"it redirects to {_target(response, route)}; no redirect is followed, so give that URL if you trust it"
        )
    elif status in (404, 405):
        message = (
            f"it has no {route.partition('?')[0]}, so it is not a Proofpress server of the kind that this needs, "
            "or is an older one that lacks the feature"
        )
    elif status == 407:
        message = "the proxy wants a login; write its variable as http://USER:PASSWORD@HOST:PORT"
    wait = _retry_after(response.headers.get("Retry-After", "")) if status in (429, 503) else None
    advice = "" if wait is None else f"; try again in {wait:,.0f} s"
    error = StatusError(f"{server} answered {status}{f': {message}' if message else ''}{advice}")
    error.status, error.retry_after, error.is_explained = status, wait, is_explained
    return error


async def _message(response: aiohttp.ClientResponse) -> tuple[str, bool]:
    """Also whether it comes with one of Proofpress's own kinds of error."""
    with suppress(TransportError, TamperedError, ValueError, LookupError):
        text = await read_response(response, 4 * limits.KB, b"{")
        if text.count(b"[") + text.count(b"{") < 100:
            fields = json.loads(text)
            return printable(str(fields["message"])[:500]), str(fields.get("error")) in ERRORS_BY_KIND
    return "", False


def _target(response: aiohttp.ClientResponse, route: str) -> str:
    """Where a redirect leads, as a user would type it: without the route."""
    location = response.headers["Location"]
    with suppress(ValueError):
        location = str(response.url.join(URL(location)))
    return printable(location.removesuffix(route)[:300])


def _retry_after(header: str) -> float | None:
    """The header holds a number of seconds or a date. Less than a second counts as one, so that no caller spins."""
    with suppress(ValueError, OverflowError):
        if header.isdecimal():
            return max(float(int(header[:12])), 1)
        date: datetime = parsedate_to_datetime(header)
        return max(date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time(), 1)
    return None
