"""The bytes of a user's file, unpacked and within the size limit."""

import gzip
import io
import os
import re
import zlib
from pathlib import Path

from .. import limits
from ..errors import InputError

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 * limits.MB

_UNPACK = "unpack it, and give the XML files that it holds"
# What people give in place of XML, by how each starts.
_OTHER_FORMATS = {
    rb"PK(?:\x03\x04|\x05\x06|\x07\x08)": f"a zip archive, as .docx, .xlsx and .odt files are too; {_UNPACK}",
    rb"(?s:[^\0].{255})\0ustar(?:\x0000|  \0)": f"a tar archive; {_UNPACK}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7z archive; {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive; {_UNPACK}",
    rb"BZh[1-9]1AY&SY": "packed with bzip2; unpack it first",
    rb"\xfd7zXZ\0": "packed with xz; unpack it first",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it first",
    _GZIP_MAGIC: "packed with gzip; unpack it first",
    rb"%PDF-": "a PDF file; export its data as XML",
    rb"\xd0\xcf\x11\xe0": "a binary Office file; export its data as XML",
    rb"\x4c\x6f\xa7\x94": "in EBCDIC; save it as UTF-8",
}


def file_bytes(path: Path) -> bytes:
    """All that a file or a pipe holds."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(size, str(path))
            chunks: list[bytes] = []
            total = 0
            # A pipe has no size and may never end. A regular file comes in one chunk, which `join` does not copy.
            while chunk := file.read(_CHUNK_BYTES if chunks else max(size, _CHUNK_BYTES)):
                chunks.append(chunk)
                total += len(chunk)
                check_size(total, str(path))
            return b"".join(chunks)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def check_size(size: int, name: str) -> None:
    if size > limits.DOCUMENT_BYTES:
        raise InputError(f"{name}: larger than the limit of {limits.DOCUMENT_BYTES:,} bytes")


def unpacked(data: bytes, name: str) -> bytes:
    """`data`, gunzipped if it is gzip."""
    check_size(len(data), name)
    if not data.startswith(_GZIP_MAGIC):
        return data
    try:
        _measure_gzip(data, name)
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: damaged gzip file ({error})") from None


def refuse_other_formats(data: bytes, name: str) -> None:
    for signature, what in _OTHER_FORMATS.items():
        if re.match(signature, data):
            raise InputError(f"{name}: this is {what}")


def _measure_gzip(data: bytes, name: str) -> None:
    """Unpack without keeping anything, so that a bomb is refused before it takes memory."""
    packed = io.BytesIO(data)
    total = 0
    with gzip.GzipFile(fileobj=packed) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            total += len(chunk)
            check_size(total, name)
            if total > max(limits.GZIP_FREE_BYTES, limits.GZIP_RATIO * packed.tell()):
                raise InputError(
                    f"{name}: unpacks to over {limits.GZIP_RATIO} times its size, which is the limit; "
                    "if you trust it, unpack it first"
                )
