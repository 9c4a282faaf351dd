"""A blob is an immutable file that holds some neighbouring pages. It is named by its hash, and has a key of its own.

A blob's key stands only in the blob above it. So a change makes new blobs, under new keys, from the changed page up
to the top, and whoever held the old keys can open none of them.
"""

import os
import zlib
from collections.abc import Sequence
from enum import Enum
from hashlib import sha256
from typing import NamedTuple, TypeVar

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .. import limits
from ..errors import TamperedError
from ..pages.packing import Packed, pack, unpack
from ..pages.page import Page, decode_body

T = TypeVar("T")

KEY_BYTES = 32
_SIZES = (2 * limits.KB, 4 * limits.KB, 8 * limits.KB, 16 * limits.KB)  # and then multiples of the last
_NONCE = bytes(12)  # each key encrypts one message
_TAG_BYTES = 16
_STORED, _DEFLATED = 0, 1
_PREFIX_BYTES = 5  # one of those two, and a length

# How many bytes of pages and links the largest of the usual sizes has room for.
CAPACITY = _SIZES[-1] - 64
NO_HEADER = msgspec.Raw(pack(None))


class BlobRef(NamedTuple):
    """All that it takes to fetch, check and open a blob."""

    digest: bytes
    key: bytes  # empty if the blob is in the clear
    size: int


class BlobPage(NamedTuple):
    id: int
    body: msgspec.Raw
    child_digests: bytes

    def decoded(self) -> Page:
        return Page(decode_body(bytes(self.body)), self.child_digests)


class BlobLink(NamedTuple):
    """Says that these pages, whose parent is in this blob, are in that one."""

    blob: BlobRef
    pages: Sequence[int]


class Blob(Packed):
    """Only the first blob of a tree has a header, which says what the tree is."""

    header: msgspec.Raw
    pages: Sequence[BlobPage]
    links: Sequence[BlobLink]


class Secrecy(Enum):
    """How a tree's blobs are written."""

    CLEAR = "clear"  # the directory's, which hold nothing but hashes and ciphertext
    PUBLIC = "public"  # the anonymous reader's, which alone are compressed: a length tells of the content
    SECRET = "secret"


def seal_blob(blob: Blob, secrecy: Secrecy) -> tuple[BlobRef, bytes]:
    """Gives the reference, and the file."""
    encoding, payload = _STORED, pack(blob)
    if secrecy is Secrecy.PUBLIC:
        encoding, payload = _DEFLATED, zlib.compress(payload)
    key = b"" if secrecy is Secrecy.CLEAR else os.urandom(KEY_BYTES)
    size = _padded(_PREFIX_BYTES + len(payload) + _TAG_BYTES)
    plain = (bytes([encoding]) + len(payload).to_bytes(4) + payload).ljust(size - (_TAG_BYTES if key else 0), b"\0")
    data = AESGCM(key).encrypt(_NONCE, plain, None) if key else plain
    return BlobRef(sha256(data).digest(), key, len(data)), data


def check_blob(ref: BlobRef, data: bytes) -> bytes:
    if sha256(data).digest() != ref.digest:
        raise TamperedError(f"the site's file {blob_path(ref.digest)} is not the one that the owner wrote")
    return data


def open_blob(ref: BlobRef, data: bytes) -> Blob:
    """`data` must have passed `check_blob`."""
    try:
        plain = AESGCM(ref.key).decrypt(_NONCE, data, None) if ref.key else data
    except (InvalidTag, ValueError):
        raise TamperedError(f"the site's file {blob_path(ref.digest)} does not open with its key") from None
    payload = plain[_PREFIX_BYTES : _PREFIX_BYTES + int.from_bytes(plain[1:_PREFIX_BYTES])]
    if plain.startswith(bytes([_DEFLATED])):
        try:
            payload = zlib.decompressobj().decompress(payload, limits.DOCUMENT_BYTES)
        except zlib.error:
            raise unreadable() from None
    elif not plain.startswith(bytes([_STORED])):
        raise unreadable()
    return parse(payload, Blob)


def parse(data: bytes | msgspec.Raw, kind: type[T]) -> T:
    """Something that a site holds in MessagePack."""
    try:
        return unpack(bytes(data), kind)
    except msgspec.DecodeError:
        raise unreadable() from None


def unreadable() -> TamperedError:
    return TamperedError("the site holds something that is not in format 1; a newer Proofpress may read it")


def blob_path(digest: bytes) -> str:
    """From the site's folder or URL."""
    return f"blobs/{digest[:1].hex()}/{digest.hex()}"


def _padded(size: int) -> int:
    return next((usual for usual in _SIZES if size <= usual), size + -size % _SIZES[-1])
