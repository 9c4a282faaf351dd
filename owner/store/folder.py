"""The owner's folder: its signing key, and where its store is."""

import json
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...common.errors import InputError
from ...common.system import files, keys

_FORMAT = 1


class NoKeyError(InputError):
    pass


class OwnerFolder:
    def __init__(self, path: Path, passphrase: keys.Passphrase, private_key: bytes | None = None) -> None:
        self.path = path
        self._passphrase = passphrase
        self._settings, self._key_file, self._next_key_file = (
            path / name for name in ("owner.json", "owner.key", "owner.key.next")
        )
        # The one before the current key stays, for a transaction that began before another process changed it.
        self._keys: dict[bytes, Ed25519PrivateKey] = {}
        if private_key:
            self._remember(Ed25519PrivateKey.from_private_bytes(private_key))

    def unlocked(self, current: bytes) -> tuple[Path, str | None, bytes]:
        """The arguments with which a child process opens this folder, and has nobody to ask for a passphrase."""
        private_key = self.key(current).private_bytes_raw()
        return self.path, None if callable(self._passphrase) else self._passphrase, private_key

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

    def is_encrypted(self) -> bool:
        return keys.is_encrypted(self._key_file)

    def stage_key(self, passphrase: str | None) -> Ed25519PrivateKey:
        """A new key, on disk before the store names it. It takes the old one's place once the store does."""
        key = Ed25519PrivateKey.generate()
        keys.write_private_key(self._next_key_file, key, passphrase)
        return key

    def key(self, current: bytes) -> Ed25519PrivateKey:
        """The private half of the key that the store names. This finishes a change of key that was cut short."""
        if key := self._keys.get(current):
            return key
        with files.lock(self.path / "owner.lock"):
            return self._remember(self._find_key(current))

    def encrypt_key(self, current: bytes, passphrase: str | None) -> None:
        keys.write_private_key(self._key_file, self.key(current), passphrase)
        self._passphrase = passphrase

    def _remember(self, key: Ed25519PrivateKey) -> Ed25519PrivateKey:
        self._keys = dict([*self._keys.items(), (keys.public_bytes(key), key)][-2:])
        return key

    def _find_key(self, current: bytes) -> Ed25519PrivateKey:
        for file in (self._key_file, self._next_key_file):
            if file.exists() and keys.public_bytes(key := keys.read_private_key(file, self.passphrase)) == current:
                if file == self._next_key_file:
                    keys.write_public_key(self.path / "owner.pub", current)
                    with files.file_errors("replace", self._key_file):
                        file.replace(self._key_file)
                return key
        raise NoKeyError(
            f"{self._key_file} is missing, or is not the current key; restore it from the same backup as the store"
        )
