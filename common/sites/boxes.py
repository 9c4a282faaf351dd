"""Leads a subject from its own key to its shelves.

A subject's *box* is sealed to its key, and holds the key of each of its shelves. A shelf's key *locks* the reference to
the shelf's first blob. So a write changes a lock, and no box. When someone joins a shelf, its key is replaced by its
own hash, which those who have the old key can follow and the newcomer cannot undo. When someone leaves, a new one is
drawn and boxed for the rest.
"""

import os
from collections.abc import Sequence
from hashlib import sha256, sha512
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl import bindings, exceptions

from ..errors import DeniedError
from ..pages.packing import Packed, pack
from .blobs import KEY_BYTES, BlobRef, parse, unreadable

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_INFO = b"proofpress 1 Box"
_BOX_BYTES = 768  # a multiple of this, so that a box's size does not give away the length of a name
_NONCE_BYTES = 12


class ShelfKey(NamedTuple):
    generation: int  # how often it has been hashed since it was drawn
    secret: bytes

    @classmethod
    def draw(cls) -> "ShelfKey":
        return cls(0, os.urandom(KEY_BYTES))

    def next(self) -> "ShelfKey":
        return ShelfKey(self.generation + 1, sha256(b"proofpress 1 ShelfKey\0" + self.secret).digest())


class Box(Packed):
    configuration: str  # the signed statement
    keys: Sequence[ShelfKey]  # of the shelves that it names, in order


class Lock(NamedTuple):
    """The reference to a shelf's first blob, encrypted under one generation of the shelf's key."""

    generation: int
    sealed: bytes


def lock(ref: BlobRef, key: ShelfKey) -> Lock:
    nonce, plain = os.urandom(_NONCE_BYTES), ref.digest + ref.key + ref.size.to_bytes(4)
    return Lock(key.generation, nonce + AESGCM(key.secret).encrypt(nonce, plain, None))


def unlock(locked: Lock, key: ShelfKey) -> BlobRef:
    while key.generation < locked.generation:
        key = key.next()
    try:
        plain = AESGCM(key.secret).decrypt(locked.sealed[:_NONCE_BYTES], locked.sealed[_NONCE_BYTES:], None)
    except (InvalidTag, ValueError):
        raise unreadable() from None
    return BlobRef(plain[:32], plain[32:64], int.from_bytes(plain[64:]))


def seal_box(box: Box, subject_key: bytes | None) -> bytes:
    """With no key, the anonymous reader's, which is in the clear. One for a key that cannot be converted is empty."""
    payload = pack(box)
    plain = len(payload).to_bytes(4) + payload
    plain += bytes(-len(plain) % _BOX_BYTES)
    if subject_key is None:
        return plain
    try:
        return _SUITE.encrypt(plain, _x25519_public(subject_key), _INFO)
    except ValueError:
        return b""


def open_box(data: bytes, key: Ed25519PrivateKey | None) -> Box:
    """With no key, as the anonymous reader."""
    if key is not None:
        # Ed25519 takes its scalar from the seed in just this way, so the two keys are one point on two curves.
        private = X25519PrivateKey.from_private_bytes(sha512(key.private_bytes_raw()).digest()[:32])
        try:
            data = _SUITE.decrypt(data, private, _INFO)
        except (InvalidTag, ValueError):
            raise DeniedError("the owner's configuration for this name is for another key; enrol again") from None
    return parse(data[4 : 4 + int.from_bytes(data[:4])], Box)


def is_sound(subject_key: bytes) -> bool:
    """False for what is no point of Ed25519, or one of so low an order that anyone could open its box."""
    return bool(seal_box(Box("", ()), subject_key))


def _x25519_public(subject_key: bytes) -> X25519PublicKey:
    """Raises ValueError unless it is a point of Ed25519 with the prime order that every honest key has."""
    try:
        return X25519PublicKey.from_public_bytes(bindings.crypto_sign_ed25519_pk_to_curve25519(subject_key))
    except exceptions.CryptoError:
        raise ValueError("not a sound point of Ed25519") from None
