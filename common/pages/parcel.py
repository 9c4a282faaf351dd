"""A parcel: an upload in a file, for a publisher that the owner does not reach over the network.

    magic | a `Parcel` statement, on one line | manifest | upload

The statement does for the file what a signed request does for an upload: it covers every byte after its line, and so
the payloads, page ids and postings that no digest does. The manifest stands in for the exchange before an upload, in
which the owner shows its key chain and learns what the publisher has.
"""

import codecs
import hashlib
import shutil
from typing import IO, NamedTuple

from .. import limits
from ..errors import InputError, TamperedError
from ..proof.statements import Parcel, Signed, SigningKey, load, sign

_NAME = b"proofpress parcel "
MAGIC = _NAME + b"1\n"
MANIFEST_BYTES = 64 * limits.MB
_STATEMENT_BYTES = limits.KB
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"BZh", b"\x28\xb5\x2f\xfd")


class Manifest(NamedTuple):
    keys: str
    checkpoint: str
    # The checkpoint that the publisher must be at, by its sequence and its digest. A whole parcel has 0, and no digest.
    since: int
    since_digest: bytes
    # The documents that the publisher must have. It drops all others, so no removed document needs naming.
    builds_on: tuple[str, ...]


def write_parcel(file: IO[bytes], contents: IO[bytes], key: SigningKey) -> int:
    """`contents` holds the manifest and the upload. Gives the parcel's size."""
    digest, size = hashlib.sha256(), 0
    contents.seek(0)
    while chunk := contents.read(limits.MB):
        digest.update(chunk)
        size += len(chunk)
    if size > limits.UPLOAD_BYTES:
        raise InputError(f"the parcel would be over the limit of {limits.UPLOAD_BYTES:,} bytes")
    header = MAGIC + sign(Parcel(digest.digest(), size), key).xml.encode() + b"\n"
    file.write(header)
    contents.seek(0)
    shutil.copyfileobj(contents, file)
    return len(header) + size


def read_statement(file: IO[bytes], name: str) -> Signed[Parcel]:
    """Whose key signed it is still to be checked."""
    if (start := file.read(len(MAGIC))) != MAGIC:
        raise InputError(f"{name} {_what_it_is(start)}")
    line = file.readline(_STATEMENT_BYTES)
    try:
        signed = load(Parcel, line.decode())
    except (TamperedError, UnicodeError):
        signed = None
    if signed is None or line != f"{signed.xml}\n".encode():
        raise TamperedError(f"{name} is damaged: its signature is wrong, or cut short")
    if signed.body.size > limits.UPLOAD_BYTES:
        raise InputError(f"{name} is over the limit of {limits.UPLOAD_BYTES:,} bytes")
    return signed


def copy_contents(file: IO[bytes], name: str, parcel: Parcel, copy: IO[bytes]) -> None:
    """What has been checked is the copy, so the file cannot be changed between the check and its use."""
    digest, left = hashlib.sha256(), parcel.size
    while left and (chunk := file.read(min(left, limits.MB))):
        digest.update(chunk)
        copy.write(chunk)
        left -= len(chunk)
    if left:
        raise TamperedError(f"{name} is cut short: it lacks {left:,} of its bytes")
    if digest.digest() != parcel.contents or file.read(1):
        raise TamperedError(f"{name} is damaged: it is not what was signed")
    copy.seek(0)


def _what_it_is(start: bytes) -> str:
    if not start:
        return "is empty"
    if start.startswith(_ARCHIVES):
        return "is compressed, or an archive; unpack it first"
    as_text = start.removeprefix(codecs.BOM_UTF8).strip(codecs.BOM_UTF16).replace(b"\0", b"")
    if start == MAGIC.replace(b"\n", b"\r") or (as_text != start and as_text.startswith(_NAME[:8])):
        return "has been converted as if it were text; copy it again, as a binary file"
    if start.startswith(_NAME) and len(start) == len(MAGIC):
        return "is a parcel in a format other than 1; the publisher may need a newer Proofpress"
    return "is not a parcel; `proofpress owner publish --out FILE` writes one"
