"""An upload: all that a publisher lacks of the owner's newest checkpoint, in one message.

    magic | length of the preface, in 4 bytes | preface | frames

Both parts are Zstandard. The preface names the pages and heads that this upload replaces. The publisher has those, so
they serve as the dictionary for the frames, and a page that changed a little costs little.

Format 2 is format 1 with one more kind of page, the amended leaf.
"""

from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple, TypeVar

import msgpack
import msgspec
import zstandard

from .. import limits
from ..errors import InputError
from .packing import Packed, pack, unpack

MAGIC = b"proofpress upload %d\n"
FIRST_FORMAT, NEWEST_FORMAT = 1, 2
DICTIONARY_BYTES = 16 * limits.MB

T = TypeVar("T")


class DocumentFrame(Packed, tag=0):
    """The pages that follow it are the document's own, children first."""

    sign: str
    head: bytes


class DirectoryFrame(Packed, tag=1):
    """The pages that follow it are the directory's."""

    keys: str
    checkpoint: str
    first_page: int


class PageFrame(Packed, tag=2):
    id: int
    body: bytes


class DropFrame(Packed, tag=3):
    document: str


Frame = DocumentFrame | DirectoryFrame | PageFrame | DropFrame


class Preface(NamedTuple):
    after: int  # the sequence number that the publisher must be at
    base_pages: tuple[int, ...]
    base_documents: tuple[str, ...]


def write_upload(
    file: IO[bytes], preface: Preface, dictionary: bytes, frames: Iterable[Frame], in_format: int = FIRST_FORMAT
) -> None:
    file.write(MAGIC % in_format + pack_block(preface))
    compressor = zstandard.ZstdCompressor(level=9 if dictionary else 1, dict_data=_dictionary(dictionary)).compressobj()
    for frame in frames:
        file.write(compressor.compress(pack(frame)))
    file.write(compressor.flush())


def read_preface(file: IO[bytes]) -> Preface:
    if file.read(len(MAGIC % FIRST_FORMAT)) not in (MAGIC % FIRST_FORMAT, MAGIC % NEWEST_FORMAT):
        raise InputError("this is not an upload in format 1 or 2; the publisher may need a newer Proofpress")
    return read_block(file, Preface, DICTIONARY_BYTES)


def pack_block(value: object) -> bytes:
    """One value, compressed, after its length."""
    packed = zstandard.compress(pack(value))
    return len(packed).to_bytes(4) + packed


def read_block(file: IO[bytes], kind: type[T], limit: int) -> T:
    packed = file.read(min(int.from_bytes(file.read(4)), limit))
    return unpack(zstandard.ZstdDecompressor().stream_reader(packed).read(limit), kind)


def read_frames(file: IO[bytes], dictionary: bytes) -> Iterator[Frame]:
    stream = zstandard.ZstdDecompressor(dict_data=_dictionary(dictionary)).stream_reader(file, closefd=False)
    # msgspec cannot read values one at a time from a stream.
    unpacker = msgpack.Unpacker(stream, use_list=False, max_buffer_size=limits.DOCUMENT_BYTES, max_array_len=8)
    for frame in unpacker:
        if unpacker.tell() > limits.UPLOAD_BYTES:
            raise InputError(f"the upload is over the limit of {limits.UPLOAD_BYTES:,} bytes once decompressed")
        yield msgspec.convert(frame, Frame)


def _dictionary(data: bytes) -> zstandard.ZstdCompressionDict | None:
    return zstandard.ZstdCompressionDict(data, dict_type=zstandard.DICT_TYPE_RAWCONTENT) if data else None
