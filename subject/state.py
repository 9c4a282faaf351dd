"""A subject's folder: its key, what it trusts, and its cache. Any number of processes may use one at a time."""

import errno
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..common.errors import InputError, TamperedError
from ..common.proof.keychain import Keychain, load_keychain
from ..common.proof.statements import Configuration
from ..common.system import files, keys
from .cache import MemoryCache, ReplyCache
from .verifier.trust import TrustState

_FORMAT = 1
_NOT_WRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS)


class TrustKeeper(ABC):
    """Where a reader keeps what it trusts from one reply to the next, and its cache."""

    cache: ReplyCache | MemoryCache

    @abstractmethod
    def trust(self) -> TrustState: ...

    @abstractmethod
    def _change(self, change: Callable[[TrustState], TrustState]) -> None:
        """Applies `change` to the newest state, with nobody else changing that meanwhile."""

    def follow(self, seen: TrustState, owner: Keychain) -> TrustState:
        """Records the rotations that a message has brought, and gives the trust `seen` as it stands after them."""
        self._revise(seen, lambda trust: trust.following(owner))
        return seen.following(owner)

    def advance(self, seen: TrustState, signer: bytes, sequence: int, enrolled_by: int | None = None) -> None:
        """Records that the owner has reached a checkpoint, and with `enrolled_by` a serial that holds this subject."""

        def advanced(trust: TrustState) -> TrustState:
            if signer != trust.owner.current:  # another process has seen it retired meanwhile
                return trust
            enrolled = trust.enrolled if enrolled_by is None else min(trust.enrolled, enrolled_by)
            if sequence <= trust.newest and enrolled == trust.enrolled:
                return trust
            return replace(trust, newest=max(trust.newest, sequence), enrolled=enrolled)

        self._revise(seen, advanced)

    def _revise(self, seen: TrustState, change: Callable[[TrustState], TrustState]) -> None:
        if change(seen) is not seen:  # most replies change nothing, and need no lock
            self._change(change)


@contextmanager
def changing(folder: Path) -> Iterator[None]:
    """Held for every change. A subject that went on without recording one could be rolled back unawares."""
    try:
        with files.lock(folder / "subject.lock"):
            yield
    except (InputError, OSError) as error:
        cause = error.__cause__ or error
        if not isinstance(cause, OSError) or cause.errno not in _NOT_WRITABLE or not (folder / "trust.json").exists():
            raise
        raise InputError(
            f"{folder} is read-only to this user ({cause.strerror}). A subject records each newer checkpoint "
            "there, so that it can refuse older ones; make the folder and its files writable, or use a copy that is"
        ) from error


class SubjectFolder(TrustKeeper):
    def __init__(self, path: Path, passphrase: keys.Passphrase) -> None:
        self.path, self._passphrase = path, passphrase
        self._trust_file, self._key_file = path / "trust.json", path / "subject.key"
        self.cache = ReplyCache(path / "cache")
        self._parsed: tuple[bytes, TrustState] | None = None

    def exists(self) -> bool:
        return self._trust_file.exists()

    def create(self, owner_key: bytes | None, passphrase: str | None) -> None:
        files.make_private_folder(self.path)
        with changing(self.path):
            if self.exists():
                raise InputError(f"{self.path} already holds a subject; its keys are left as they are")
            # A key with no trust file is from an attempt that was cut short, or all that is left of a subject.
            left = self._key_file.exists()
            key = keys.read_private_key(self._key_file, passphrase) if left else Ed25519PrivateKey.generate()
            keys.write_private_key(self._key_file, key, passphrase)
            keys.write_public_key(self.path / "subject.pub", keys.public_bytes(key))
            self._save(
                {"key": keys.public_bytes(key).hex(), "owner": owner_key and Keychain(owner_key).xml, "newest": 0}
            )

    @cached_property
    def key(self) -> Ed25519PrivateKey:
        self._fields()
        return keys.read_private_key(self._key_file, self._passphrase)

    def encrypt_key(self, passphrase: str | None) -> None:
        keys.write_private_key(self._key_file, self.key, passphrase)

    def name(self) -> str:
        self.trust()
        return str(self._fields()["name"])

    def trust(self) -> TrustState:
        """As it is on disk now: another process may have seen a newer checkpoint."""
        data = files.read(self._trust_file) if self._parsed or self.exists() else b""
        if self._parsed and self._parsed[0] == data:
            return self._parsed[1]
        fields = self._fields()  # no older than `data`
        if "token" not in fields:
            raise InputError(
                f"{self.path} is not enrolled; run `proofpress subject enrol` with the file from the owner"
            )
        try:
            trust = TrustState(
                load_keychain(fields["owner"]),
                bytes.fromhex(fields["key"]),
                fields["token"],
                int(fields["enrolled"]),
                int(fields["newest"]),
            )
        except (TamperedError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{self._trust_file} is damaged: {error}") from None
        self._parsed = (data, trust)
        return trust

    def enrol(self, owner: Keychain, configuration: Configuration) -> None:
        self._fields()
        with changing(self.path):
            fields = self._fields()
            known = load_keychain(fields["owner"]) if fields["owner"] else owner
            if known.current not in owner.keys:
                raise InputError("the enrolment is not signed by the owner whose key this subject has pinned")
            if configuration.subject_key.hex() != fields["key"]:
                raise InputError(f"the enrolment is for another subject's key, not for {self.path / 'subject.pub'}")
            # A new subject also takes the keys before the pinned one, to tell an old reply from a forged one.
            trust = self.trust().following(owner) if "token" in fields else None
            self._save(
                fields
                | {
                    "owner": (trust.owner if trust else owner).xml,
                    "newest": trust.newest if trust else 0,
                    "name": configuration.subject,
                    "token": configuration.token,
                    "enrolled": configuration.serial,
                }
            )

    def pinned_key(self) -> bytes | None:
        pinned = self._fields()["owner"]
        return load_keychain(pinned).current if pinned else None

    def _change(self, change: Callable[[TrustState], TrustState]) -> None:
        with changing(self.path):
            trust = change(self.trust())
            self._save(self._fields() | {"owner": trust.owner.xml, "newest": trust.newest, "enrolled": trust.enrolled})

    def _fields(self) -> dict[str, Any]:
        if not self.exists():
            raise InputError(f"{self.path} is not a subject's folder; run `proofpress subject init` first")
        return files.read_state(self._trust_file, _FORMAT)

    def _save(self, fields: dict[str, Any]) -> None:
        files.write(self._trust_file, json.dumps(fields | {"format": _FORMAT}, indent=1).encode())
