"""Key files: Ed25519 in standard PEM. In memory a public key is its 32 bytes."""

from collections.abc import Callable
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from ..errors import InputError
from . import files

# A function is called only if the key turns out to be encrypted.
Passphrase = str | Callable[[], str | None] | None


def public_bytes(key: Ed25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


def write_private_key(path: Path, key: Ed25519PrivateKey, passphrase: str | None) -> None:
    encryption = (
        serialization.BestAvailableEncryption(passphrase.encode()) if passphrase else serialization.NoEncryption()
    )
    files.write(path, key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption))


def write_public_key(path: Path, key: bytes) -> None:
    pem = Ed25519PublicKey.from_public_bytes(key).public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    files.write(path, pem, public=True)


def is_encrypted(path: Path) -> bool:
    return b"BEGIN ENCRYPTED" in files.read_text(path)


def read_private_key(path: Path, passphrase: Passphrase) -> Ed25519PrivateKey:
    secret = None
    if is_encrypted(path):
        secret = passphrase() if callable(passphrase) else passphrase
        if not secret:
            raise InputError(f"{path} is encrypted; give its passphrase (commands read PROOFPRESS_PASSPHRASE)")
    try:
        key = serialization.load_pem_private_key(files.read_text(path), secret.encode() if secret else None)
    except (ValueError, UnsupportedAlgorithm) as error:
        raise InputError(f"wrong passphrase for {path}" if secret else f"{path} is not a private key") from error
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{path} is not an Ed25519 key")
    return key


def read_public_key(path: Path) -> bytes:
    return parse_public_key(files.read_text(path), path)


def parse_public_key(pem: bytes, path: Path) -> bytes:
    if b"PRIVATE KEY" in pem:
        raise InputError(f"{path} is a private key; give the .pub file beside it, and keep this one secret")
    try:
        key = serialization.load_pem_public_key(pem)
    except (ValueError, UnsupportedAlgorithm) as error:
        raise InputError(f"{path} is not a public key in PEM form") from error
    if not isinstance(key, Ed25519PublicKey):
        raise InputError(f"{path} is not an Ed25519 key")
    return key.public_bytes_raw()
