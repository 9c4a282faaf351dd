"""The bodies of requests, in JSON, and the way a reply leaves out what its subject already has."""

import base64
import binascii
import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import TYPE_CHECKING, Any, TypeVar

from .. import limits
from ..errors import InputError
from ..proof.anchors import AnyAnchor
from ..proof.directory import ANONYMOUS_TOKEN, subject_key
from ..xml.wire import CACHEABLE_LINES
from .names import check_name
from .untrusted import convert, parse_json, read_anchors

FORMAT = 1

QUERY, STATUS, UPLOAD = "/v1/query", "/v1/status", "/v1/upload"
UPDATE, ENROL = "/v1/update", "/v1/enrol"
SITE_FILE = "site.xml"  # the one file of a site that changes
PUBLIC = "/v1/public"  # takes a read request from anyone: in the URL of a GET, or as the body of a POST

ANONYMOUS_SUBJECT = subject_key(ANONYMOUS_TOKEN)

T = TypeVar("T")

if TYPE_CHECKING:
    Plan = tuple[AnyAnchor, ...]
else:
    Plan = Any  # msgspec cannot tell the kinds of anchor apart, so `read_anchors` does


def encode(**fields: object) -> bytes:
    return json.dumps({"format": FORMAT, **fields}, default=vars, separators=(",", ":")).encode()


def decode(body: bytes) -> dict[str, Any]:
    fields = parse_json(body)
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(f"the message is not in format {FORMAT}")
    return fields


def read(body: bytes, kind: type[T]) -> T:
    """A message as one of the classes here. Other fields are ignored, since a later release may add some."""
    return convert(decode(body), kind)


@dataclass(frozen=True)
class Holding:
    """A publisher's checkpoint, and how many documents it has."""

    checkpoint: str
    documents: int


@dataclass(frozen=True)
class Greeting:
    """An owner's request for a publisher's status."""

    keys: str
    expected: Holding | None = None


@dataclass(frozen=True)
class StatusAnswer:
    """A publisher's status: its checkpoint, and the ids of its documents unless it holds what was `expected`."""

    documents: list[str] | None
    checkpoint: str | None = None
    upload_format: int = 1  # the newest that it reads


@dataclass(frozen=True)
class UploadAnswer:
    sequence: int
    documents: int  # how many the publisher now has


@dataclass(frozen=True)
class EnrolRequest:
    key: str  # the subject's own


@dataclass(frozen=True)
class Batch:
    """Asks the same of more documents. A reply answers for any number of them, in order, and keeps to `most_bytes`."""

    documents: tuple[str, ...]
    most_bytes: int


@dataclass(frozen=True)
class ReadRequest:
    """A query, or with no document a request for the catalogue."""

    subject: str  # its key in the directory
    document: str | None
    anchors: Plan
    have: tuple[str, ...]  # the digests of lines that need not be sent again
    names: tuple[str, ...] = ()  # hashed: if the view lacks one, the whole structure comes, to show that
    widen: bool = False  # the subject offers to take its whole view, if that is the smaller reply
    batch: Batch | None = None
    shapes: bool = False  # the subject can read likes, which abbreviate records

    def encode(self) -> bytes:
        return encode(**{name: value for name, value in vars(self).items() if value or name not in ("batch", "shapes")})


def decode_read_request(body: bytes) -> ReadRequest:
    fields = decode(body)
    request = convert(fields | {"anchors": read_anchors(fields.get("anchors"))}, ReadRequest)
    if len(request.subject) != 32 or request.subject.strip("0123456789abcdef"):
        raise InputError("the message needs 'subject' as 32 hexadecimal digits")
    if request.document is not None:
        more = request.batch.documents if request.batch else ()
        if len(more) >= limits.DOCUMENTS_PER_REQUEST:
            raise InputError(f"the request has more than the limit of {limits.DOCUMENTS_PER_REQUEST:,} documents")
        for document_id in (request.document, *more):
            check_name(document_id, "a document's id")
    return request


def into_url(body: bytes) -> str:
    return base64.urlsafe_b64encode(body).rstrip(b"=").decode()


def out_of_url(text: str) -> bytes:
    try:
        return binascii.a2b_base64(text.replace("-", "+").replace("_", "/") + "=" * (-len(text) % 4), strict_mode=True)
    except ValueError:
        raise InputError("the parameter 'request' is not in URL-safe base 64") from None


@dataclass(frozen=True)
class UpdateRequest:
    subject: str
    document: str
    xupdate: str  # its bytes, in base 64
    partial: bool
    dry_run: bool
    if_version: int | None
    id: str  # a request whose body is the same as an earlier one's is not applied again

    def encode(self) -> bytes:
        return encode(**vars(self))


@dataclass(frozen=True)
class UpdateResult:
    document: str
    version: int
    """After the update. It is the old one if nothing changed, or after a dry run."""
    changed: int
    skipped: int
    dry_run: bool
    publishers_behind: int = 0
    """How many publishers could not be given the change. The owner's service keeps trying."""


def line_digest(line: bytes) -> str:
    return sha256(line).hexdigest()[:32]


class CacheableLine(bytes):
    """A line that comes again in many replies, and is hashed once for all of them."""

    @cached_property
    def digest(self) -> str:
        return line_digest(self)


NO_LINE = CacheableLine()


def leave_out(lines: Iterable[CacheableLine], have: Collection[str]) -> list[bytes]:
    return [_reference(line.digest) if line.digest in have else line for line in lines]


def put_back(reply: bytes, cached: Mapping[str, bytes]) -> bytes:
    """The reply as if nothing had been left out. All of it is still to be verified, so it is copied at most once."""
    by_reference = {_reference(digest): line for digest, line in cached.items()}
    pieces: list[bytes | memoryview] = []
    whole, copied = memoryview(reply), 0
    for start, end in _cacheable_spans(reply):
        if end - start < 100 and (line := by_reference.get(reply[start:end])) is not None:
            pieces += whole[copied:start], line
            copied = end
    return b"".join([*pieces, whole[copied:]]) if pieces else reply


def cacheable_lines(reply: bytes) -> list[bytes]:
    return [reply[start:end] for start, end in _cacheable_spans(reply)]


def _cacheable_spans(reply: bytes) -> Iterator[tuple[int, int]]:
    end = reply.find(b"\n")
    for _ in range(CACHEABLE_LINES):
        start, end = end + 1, reply.find(b"\n", end + 1)
        if end < 0:
            return
        yield start, end


def _reference(digest: str) -> bytes:
    return f'<Cached digest="{digest}"/>'.encode()
