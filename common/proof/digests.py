"""Every hash in a proof.

Two different things never have the same input to a hash. Each input starts with a tag of its own, and can be split into
its fields in one way only: salts and digests have fixed sizes, and texts are joined by NUL, which XML cannot hold.
The tag `p` is taken by statements. Each hash of content also takes a salt, so that nobody can test a guess against it.

A parent commits to each child by a 64-byte *pair*: the digest of the child's marks, then the child's own digest.
"""

import sys
from collections.abc import Callable, Iterator
from functools import lru_cache
from hashlib import sha256
from itertools import count
from typing import Protocol

from ..xml.wire import encode

# `hashlib` has two of SHA-256. It prefers OpenSSL's, which is far faster on a long input but slow to start, and most
# inputs here are one or two blocks. A build of Python may lack the other.
try:
    if sys.version_info >= (3, 12):
        from _sha2 import sha256 as _builtin_sha256  # type: ignore[import-not-found]
    else:
        from _sha256 import sha256 as _builtin_sha256  # type: ignore[import-not-found]
except ImportError:
    _builtin_sha256 = sha256

_short_sha256: "Callable[[bytes], OpenHash]" = _builtin_sha256
_SHORT_BYTES = 80  # of a text, which then fits in two blocks with what goes before it

SALT_BYTES = 16


class OpenHash(Protocol):
    def update(self, data: bytes, /) -> None: ...

    def digest(self) -> bytes: ...


def _sha256_of(data: bytes) -> bytes:
    return (_short_sha256 if len(data) <= _SHORT_BYTES else sha256)(data).digest()


# The document


def marks_digest(marks: str) -> bytes:
    return sha256(b"m" + marks.encode()).digest()


def run_digest(salt: bytes, xml: str) -> bytes:
    return utf8_run_digest(salt, xml.encode())


def utf8_run_digest(salt: bytes, xml: bytes) -> bytes:
    """A verifier keeps texts in UTF-8. One may be as long as a reply, so a long one is not copied."""
    if len(xml) <= _SHORT_BYTES:
        return _short_sha256(b"r" + salt + xml).digest()
    return of_text(sha256(b"r" + salt), xml)


def group_digest(salt: bytes, pairs: bytes) -> bytes:
    return sha256(b"g" + salt + pairs).digest()


def label_digest(salt: bytes, *fields: str) -> bytes:
    """What only a reader of the node sees."""
    return utf8_label_digest(salt, b"", "\0".join(fields).encode())


def utf8_label_digest(salt: bytes, before: bytes, last: bytes) -> bytes:
    """`before` is the fields before the last, each with its NUL."""
    if len(last) <= _SHORT_BYTES:
        return _short_sha256(b"".join((b"l", salt, before, last))).digest()
    return of_text(sha256(b"l" + salt + before), last)


def element_label(salt: bytes, qualified_name: str, namespace: str, default: str | None) -> bytes:
    return utf8_label_digest(salt, b"", element_fields(qualified_name, namespace, default))


def element_fields(qualified_name: str, namespace: str, default: str | None) -> bytes:
    """Of its label. `default` is given only where a prefixed element changes the default namespace."""
    fields = f"{qualified_name}\0{namespace}"
    return (fields if default is None else f"{fields}\0{default}").encode()


def body_digest(salt: bytes, kind: str, shown: str, pairs: bytes = b"") -> bytes:
    """What is seen even of a RESTRICTED node."""
    return (sha256 if pairs else _short_sha256)(b"b" + salt + body_fields(kind, shown) + pairs).digest()


def body_fields(kind: str, shown: str) -> bytes:
    return f"{kind}{shown}\0".encode()


def leaf_digest(label: bytes, body_salt: bytes, fields: bytes) -> bytes:
    """The `node_digest` of a node with no children, given its `body_fields`."""
    return _short_sha256(b"n" + label + _short_sha256(b"b" + body_salt + fields).digest()).digest()


def node_digest(label: bytes, body: bytes) -> bytes:
    return _short_sha256(b"n" + label + body).digest()


def attribute_name_digest(qualified_name: str, namespace: str) -> str:
    # A name may come from a false reply, so a long one is not remembered.
    is_short = len(qualified_name) + len(namespace) < 256
    return (_name_digest if is_short else _name_digest.__wrapped__)(qualified_name, namespace)


@lru_cache(maxsize=4096)
def _name_digest(qualified_name: str, namespace: str) -> str:
    return encode(sha256(f"a{qualified_name}\0{namespace}".encode()).digest())


def identity(label: bytes) -> str:
    """How the user map names a node."""
    return encode(label[:18])


def salts(seed: bytes) -> Iterator[bytes]:
    """Two salts for each item in turn. Who may read all of a record is sent its seed instead of them."""
    start = b"s" + seed
    return (_short_sha256(start + index.to_bytes(4)).digest() for index in count())


def first_salts(items: int) -> Callable[[bytes], list[bytes]]:
    """Gives the start of `salts` for any seed, for records that are known to have so many items."""
    indexes = [index.to_bytes(4) for index in range(items)]

    def of_seed(seed: bytes) -> list[bytes]:
        start = b"s" + seed
        return [_short_sha256(start + index).digest() for index in indexes]

    return of_seed


# The secure structure


@lru_cache(maxsize=4096)
def hashed_name(expanded_name: str) -> str:
    return "x-" + sha256(b"x" + expanded_name.encode()).hexdigest()[:32]


def path_digest(salt: bytes, name: str, instances: int, values: str, pairs: bytes) -> bytes:
    return of_text(open_path(salt, name, instances, values), pairs)


def path_set_digest(path_digests: bytes) -> bytes:
    """A path set is the sibling path nodes of one kind with the same marks. A subject sees all of them or none."""
    return of_text(open_path_set(), path_digests)


def values_digest(salt: bytes, map_root: bytes) -> str:
    return encode(sha256(b"t" + salt + map_root).digest())


# Maps: value trees, user maps, the directory and shelves


def bucket_digest(entries: str) -> bytes:
    return sha256(b"e" + entries.encode()).digest()


def fork_digest(left: bytes, right: bytes) -> bytes:
    return _short_sha256(b"f" + left + right).digest()


def value_key(value: str) -> str:
    return _sha256_of(b"v" + value.encode())[:16].hex()


def map_key(purpose: str, *fields: str) -> str:
    return _sha256_of("\0".join(("K" + purpose, *fields)).encode())[:16].hex()


def commitment(purpose: str, *fields: str) -> str:
    """The value of an entry in a map. Neighbours see it, so one of the fields is always unguessable."""
    return encode(sha256("\0".join(("C" + purpose, *fields)).encode()).digest())


# The same hashes, left open for their last input. That may be as long as a reply, so a verifier adds it as it comes.


def of_text(opened: OpenHash, text: bytes) -> bytes:
    opened.update(text)
    return opened.digest()


def open_marks() -> OpenHash:
    return sha256(b"m")


def open_group(salt: bytes) -> OpenHash:
    return sha256(b"g" + salt)


def open_body(salt: bytes, fields: bytes) -> OpenHash:
    return sha256(b"b" + salt + fields)


def open_path(salt: bytes, name: str, instances: int, values: str) -> OpenHash:
    return sha256(b"P" + salt + f"{name}\0{instances}\0{values}\0".encode())


def open_path_set() -> OpenHash:
    return sha256(b"k")


class OpenCommitment:
    """A `commitment` to which more fields can be added, in UTF-8."""

    def __init__(self, purpose: str, *fields: str) -> None:
        self._hash = sha256("\0".join(("C" + purpose, *fields)).encode())
        self.added = 0

    def add(self, field: bytes) -> None:
        self._hash.update(b"\0")
        self._hash.update(field)
        self.added += 1

    @property
    def value(self) -> str:
        return encode(self._hash.digest())
