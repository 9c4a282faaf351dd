"""The owner's folder: its signing key, and where its store is.

`owner.key` holds the key in PEM, or else a *pointer* to a key in hardware: its URI and its public half, in JSON.
"""

import json
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...common.errors import InputError, TamperedError
from ...common.proof.statements import SigningKey
from ...common.system import files, keys
from ...common.xml import wire
from .key_uri import KeyUri, parse_key_uri

_FORMAT = 1

# The arguments of an `OwnerFolder` that holds its key already, and so has nothing to ask.
Unlocked = tuple[Path, str | None, str | None, bytes | SigningKey]


class NoKeyError(InputError):
    pass


class _Pointer(NamedTuple):
    uri: KeyUri
    public: bytes


class OwnerFolder:
    def __init__(
        self,
        path: Path,
        passphrase: keys.Passphrase,
        pin: keys.Passphrase = None,
        key: bytes | SigningKey | None = None,
    ) -> None:
        self.path = path
        self._passphrase, self._pin = passphrase, pin
        self._settings, self._key_file, self._next_key_file = (
            path / name for name in ("owner.json", "owner.key", "owner.key.next")
        )
        # The one before the current key stays, for a transaction that began before another process changed it.
        self._keys: dict[bytes, SigningKey] = {}
        self._staged_pins: dict[bytes, str | None] = {}  # by public key: a new token may have another PIN
        self._has_used_hardware = False
        if key:
            self._remember(Ed25519PrivateKey.from_private_bytes(key) if isinstance(key, bytes) else key)

    def unlocked(self, current: bytes) -> Unlocked:
        """The arguments with which a child process opens this folder, and has nobody to ask for a secret."""
        key = self.key(current)
        passphrase, pin = (None if callable(secret) else secret for secret in (self._passphrase, self._pin))
        return self.path, passphrase, pin, key.private_bytes_raw() if isinstance(key, Ed25519PrivateKey) else key

    def close(self) -> None:
        """Logs out of the token. The next signature logs in again."""
        if self._has_used_hardware:
            from . import hardware

            hardware.log_out()

    def exists(self) -> bool:
        return self._settings.exists()

    def has_key(self) -> bool:
        return self._key_file.exists()

    def save_settings(self, database: str | None) -> None:
        if database and "://" not in database:
            database = str(Path(database).absolute())
        files.write(self._settings, json.dumps({"format": _FORMAT, "database": database}).encode())

    def database_url(self, database: str | None) -> str:
        return database or str(self.path / "owner.db")

    def saved_database_url(self) -> str:
        if not self.exists():
            raise InputError(f"{self.path} is not an owner's folder; run `proofpress owner init` first")
        return self.database_url(files.read_state(self._settings, _FORMAT).get("database"))

    def passphrase(self) -> str | None:
        if callable(self._passphrase):
            self._passphrase = self._passphrase()
        return self._passphrase

    def pin(self) -> str | None:
        if callable(self._pin):
            self._pin = self._pin()
        return self._pin

    def is_encrypted(self) -> bool:
        return keys.is_encrypted(self._key_file)

    def key_uri(self, current: bytes) -> KeyUri | None:
        """Where the key that the store names is, if it is in hardware."""
        found = self._find_pointer(current)
        return found[1].uri if found else None

    def stage_key(self, passphrase: str | None) -> SigningKey:
        """A new key, on disk before the store names it. It takes the old one's place once the store does."""
        key = Ed25519PrivateKey.generate()
        keys.write_private_key(self._next_key_file, key, passphrase)
        return key

    def stage_hardware_key(self, uri: KeyUri, pin: keys.Passphrase) -> SigningKey:
        """As `stage_key`, for the key that the URI names. The token generates it if need be."""
        from . import hardware  # an extra, which few owners have

        self._has_used_hardware = True
        key = hardware.open_key(uri, pin or self.pin, make=True)
        key.sign(b"proofpress trial")  # a key that cannot sign must not become the owner's
        pointer = {"format": _FORMAT, "uri": str(uri), "public": wire.encode(key.public)}
        files.write(self._next_key_file, json.dumps(pointer, indent=2).encode())
        self._staged_pins[key.public] = key.pin
        return key

    def key(self, current: bytes) -> SigningKey:
        """The private half of the key that the store names. This finishes a change of key that was cut short."""
        if key := self._keys.get(current):
            return key
        with files.lock(self.path / "owner.lock"):
            return self._remember(self._find_key(current))

    def encrypt_key(self, current: bytes, passphrase: str | None) -> None:
        if self.key_uri(current) or not isinstance(key := self.key(current), Ed25519PrivateKey):
            raise InputError("the key is in hardware, and has no passphrase; change its PIN with the token's own tools")
        keys.write_private_key(self._key_file, key, passphrase)
        self._passphrase = passphrase

    def _remember(self, key: SigningKey) -> SigningKey:
        self._keys = dict([*self._keys.items(), (key.public_key().public_bytes_raw(), key)][-2:])
        return key

    def _find_key(self, current: bytes) -> SigningKey:
        # Pointers first, so that a retired key's passphrase is not asked for.
        if found := self._find_pointer(current):
            file, pointer = found
            self._put_in_place(file, current)
            return self._open_hardware_key(pointer)
        for file in (self._key_file, self._next_key_file):
            if not file.exists() or _read_pointer(file):
                continue
            if keys.public_bytes(key := keys.read_private_key(file, self.passphrase)) == current:
                self._put_in_place(file, current)
                return key
        raise NoKeyError(
            f"{self._key_file} is missing, or is not the current key; restore it from the same backup as the store"
        )

    def _find_pointer(self, current: bytes) -> tuple[Path, _Pointer] | None:
        # The first comes again, since another process may be moving the second into its place.
        for file in (self._key_file, self._next_key_file, self._key_file):
            if (pointer := _read_pointer(file)) and pointer.public == current:
                return file, pointer
        return None

    def _put_in_place(self, file: Path, current: bytes) -> None:
        if file == self._next_key_file:
            keys.write_public_key(self.path / "owner.pub", current)
            with files.file_errors("replace", self._key_file):
                file.replace(self._key_file)

    def _open_hardware_key(self, pointer: _Pointer) -> SigningKey:
        self._pin = self._staged_pins.pop(pointer.public, None) or self._pin
        try:
            from . import hardware

            self._has_used_hardware = True
            key = hardware.open_key(pointer.uri, self.pin)
        except InputError as error:
            raise NoKeyError(str(error)) from None
        if key.public != pointer.public:
            raise NoKeyError(f"{pointer.uri} is not the owner's key; the token has another under that name")
        return key


def _read_pointer(file: Path) -> _Pointer | None:
    try:
        if not files.read_text(file).lstrip().startswith(b"{"):
            return None
        fields = files.read_state(file, _FORMAT)
    except InputError:
        if file.exists():
            raise
        return None  # there is none, or another process has just moved it into place
    try:
        uri, pin = parse_key_uri(fields["uri"])
        public = wire.decode(fields["public"])
    except (InputError, TamperedError, KeyError, AttributeError, TypeError) as error:
        cause = error if isinstance(error, InputError) else 'it needs the texts "uri" and "public"'
        raise NoKeyError(f"{file} is damaged: {cause}") from None
    if pin:
        raise NoKeyError(f"{file} holds a PIN; take pin-value out of it, and use pin-source or PROOFPRESS_PIN")
    return _Pointer(uri, public)
