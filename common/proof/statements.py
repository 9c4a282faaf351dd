"""Statements are the only things that anyone signs. Each is one XML element, whose attributes are a class's fields.

The signed message starts with the statement's name, so a signature on one kind can never pass for another. A `Signed`
is made only by signing, or by checking a signature, and covers every field of its body.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, lru_cache
from hashlib import sha256
from typing import Any, Generic, Protocol, TypeVar
from xml.etree.ElementTree import Element

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

from ..errors import TamperedError
from ..xml import wire
from ..xml.escape import attributes

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME_FIELDS = ("issued", "expires")
_LAST_SECOND = int((datetime(9999, 1, 1, tzinfo=UTC) - _EPOCH).total_seconds())  # a date can hold it in any zone


@dataclass(frozen=True)
class Checkpoint:
    """The owner's whole state at one time. The directory holds every current Sign, configuration and shelf.

    `serial` is the sequence number of the operator's last `publish`, which took in every subscription made before it.
    A renewal keeps it, and so does a subject's write.
    """

    sequence: int
    serial: int
    issued: int
    expires: int
    directory: bytes


@dataclass(frozen=True)
class Configuration:
    """A subject's policy configuration. `serial` is no higher than that of any checkpoint that holds it."""

    subject: str
    subject_key: bytes
    token: str
    rules: str
    shelves: str
    serial: int
    issued: int


@dataclass(frozen=True)
class Sign:
    """The Merkle signature of one version of a document."""

    document: str
    version: int
    policy: str
    content: bytes
    structure: bytes
    users: bytes


# A site's statements differ from a publisher's by name, so that neither can be replayed as the other.


@dataclass(frozen=True)
class SiteCheckpoint(Checkpoint):
    """Its directory holds each configuration and each shelf. `top` is the hash of the blob in which that starts."""

    top: bytes


@dataclass(frozen=True)
class SiteConfiguration(Configuration):
    """Its shelves hold the subject's editions. Of a document that is on several, the first has the subject's."""


@dataclass(frozen=True)
class SiteSign(Sign):
    """The Merkle signature of one view of a document. `version` is the one in which that view last changed."""


@dataclass(frozen=True)
class Rotation:
    """The old key signs no checkpoint after `sequence`. Both keys sign this."""

    old: bytes
    new: bytes
    sequence: int
    issued: int


@dataclass(frozen=True)
class Request:
    """One HTTP request, good at one address and one time."""

    address: str
    route: str
    issued: int
    nonce: str
    body: bytes


@dataclass(frozen=True)
class Question:
    """What a subject asked, signed by itself in a saved reply so that nobody can swap the query."""

    document: str
    query: str
    anchors: str
    checkpoint: bytes


@dataclass(frozen=True)
class Receipt:
    """The owner's answer, in JSON, to the update request whose body has this digest."""

    request: bytes
    outcome: str


@dataclass(frozen=True)
class Parcel:
    """The owner's word on a file for publishers. `contents` is the digest of every byte of the file that follows."""

    contents: bytes
    size: int


Body = TypeVar("Body", Checkpoint, Configuration, Sign, Rotation, Request, Question, Receipt, Parcel)


@dataclass(frozen=True)
class Signed(Generic[Body]):
    """A statement that `key` has signed. Whether that key is the right one is for the holder to decide."""

    body: Body
    key: bytes
    digest: bytes
    xml: str


@dataclass(frozen=True)
class Claimed(Generic[Body]):
    """What a statement says. It may be anyone's, and is worth nothing until something signed holds its `digest`."""

    body: Body
    digest: bytes


class SigningKey(Protocol):
    """An Ed25519 private key, which may be in memory or in hardware."""

    def public_key(self) -> Ed25519PublicKey: ...

    def sign(self, data: bytes) -> bytes: ...


def moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def sign(body: Body, key: SigningKey) -> Signed[Body]:
    public = key.public_key().public_bytes_raw()
    texts = {name: _to_text(getattr(body, name)) for name, _ in _fields(type(body))} | {"key": wire.encode(public)}
    message = _message(type(body), texts.values())
    return Signed(body, public, sha256(message).digest(), _xml(type(body), texts, wire.encode(key.sign(message))))


def check(kind: type[Body], element: Element) -> Signed[Body]:
    texts = _texts_in(kind, element)
    # An owner's statements come again with every reply; a request never does.
    remember = kind is not Request and sum(map(len, texts)) < 10_000
    signed: Signed[Body] = (_check_once if remember else _check)(kind, texts)
    return signed


def claim(kind: type[Body], element: Element) -> Claimed[Body]:
    """As `check`, without a look at the signature."""
    *values, _signature = _texts_in(kind, element)
    return Claimed(_body(kind, values), sha256(_message(kind, values)).digest())


def load(kind: type[Body], xml: str) -> Signed[Body]:
    """A statement from its `xml`."""
    return check(kind, wire.parse_fragment(xml))


def _texts_in(kind: type, element: Element) -> tuple[str, ...]:
    """Those of its fields, its key and its signature."""
    wire.expect(element, kind.__name__)
    names = [name for name, _ in _fields(kind)] + ["key", "signature"]
    if len(element.attrib) > len(names) or len(element) or element.text:
        raise TamperedError(f"the {kind.__name__} holds something that its signature does not cover")
    return tuple(wire.field(element, name) for name in names)


def _check(kind: type, texts: tuple[str, ...]) -> Signed[Any]:
    *values, signature = texts
    key, message = wire.decode(values[-1]), _message(kind, values)
    try:
        # libsodium takes half of OpenSSL's time, and refuses a key of small order, for which anyone can sign.
        VerifyKey(key).verify(message, wire.decode(signature, 64))
    except BadSignatureError:
        raise TamperedError(f"the signature on the {kind.__name__} is wrong") from None
    named = dict(zip([*(name for name, _ in _fields(kind)), "key"], values, strict=True))
    return Signed(_body(kind, values), key, sha256(message).digest(), _xml(kind, named, signature))


def _body(kind: type, values: Sequence[str]) -> Any:
    """`values` are the texts of its fields, and then its key's."""
    body = kind(*(_from_text(text, type_) for text, (_, type_) in zip(values[:-1], _fields(kind), strict=True)))
    if any(getattr(body, name, 0) > _LAST_SECOND for name in _TIME_FIELDS):
        raise TamperedError(f"the {kind.__name__} has a time after the year 9998")
    return body


_check_once: Callable[[type, tuple[str, ...]], Signed[Any]] = lru_cache(maxsize=256)(_check)


def _fields_of(kind: type) -> list[tuple[str, object]]:
    return [(field.name, field.type) for field in dataclasses.fields(kind)]


_fields: Callable[[type], list[tuple[str, object]]] = cache(_fields_of)


def _message(kind: type, texts: Iterable[str]) -> bytes:
    return "\0".join((f"proofpress {wire.FORMAT} {kind.__name__}", *texts)).encode()


def _xml(kind: type, texts: dict[str, str], signature: str) -> str:
    return f'<{kind.__name__}{attributes(texts)} signature="{signature}"/>'


def _to_text(value: int | str | bytes) -> str:
    return wire.encode(value) if isinstance(value, bytes) else str(value)


def _from_text(text: str, type_: object) -> int | str | bytes:
    return wire.decode(text) if type_ is bytes else wire.number(text) if type_ is int else text
