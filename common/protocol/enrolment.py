"""What an owner hands a new subject: a policy configuration with the owner's keys, or an invitation to fetch one."""

import base64
import secrets
from dataclasses import dataclass
from hashlib import sha256

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..errors import InputError, TamperedError
from ..proof.keychain import Keychain, check_keychain, claimed_keys, fingerprint
from ..proof.statements import Configuration, Signed, check
from ..xml import wire

_CODE_START = "pp1-"
_SECRET_BYTES = 19  # with a fingerprint's 16, a whole number of base-32 groups


def enrolment_file(keys: Keychain, configuration: Signed[Configuration]) -> bytes:
    return f"{wire.envelope('Enrolment')}\n{keys.xml}\n{configuration.xml}\n</Enrolment>\n".encode()


def check_enrolment(data: bytes, owner: str) -> tuple[Keychain, Configuration]:
    """`owner` is the fingerprint of the key that the subject trusts: the one that it has pinned, or an invitation's."""
    keys_element, configuration = wire.children(wire.open_envelope(data, "Enrolment"), "Keys", "Configuration")
    trusted = next((key for key in claimed_keys(keys_element) if fingerprint(key) == owner), None)
    if trusted is None:
        raise TamperedError(
            "it is not signed by the owner whose key this subject has pinned or was invited by, or that key is retired"
        )
    keys, signed = check_keychain(keys_element, trusted), check(Configuration, configuration)
    if signed.key != keys.current:
        raise TamperedError("the configuration is not signed by the owner's current key")
    return keys, signed.body


@dataclass(frozen=True)
class Invitation:
    """The secret is a one-time signing key, so it never crosses the network. The fingerprint pins the owner."""

    secret: bytes
    owner: str

    @property
    def key(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(sha256(b"proofpress 1 Invitation\0" + self.secret).digest())

    @property
    def code(self) -> str:
        return _CODE_START + base64.b32encode(self.secret + bytes.fromhex(self.owner)).decode().lower()


def new_invitation(owner_key: bytes) -> Invitation:
    return Invitation(secrets.token_bytes(_SECRET_BYTES), fingerprint(owner_key))


def parse_invitation(code: str) -> Invitation:
    try:
        data = base64.b32decode(code.strip().lower().removeprefix(_CODE_START), casefold=True)
    except ValueError:
        data = b""
    if len(data) != _SECRET_BYTES + 16:
        raise InputError(f"that is not a whole invitation code; one starts with {_CODE_START} and has 60 characters")
    return Invitation(data[:_SECRET_BYTES], data[_SECRET_BYTES:].hex())
