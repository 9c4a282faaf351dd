"""What a subject does without a network: make its keys, enrol from a file, and verify saved replies.

Anyone may do the last, with `verify`.
"""

import math
import time
from pathlib import Path
from typing import Self

from ..common import limits
from ..common.errors import InputError, TamperedError
from ..common.proof.keychain import Keychain, check_keychain_file, fingerprint
from ..common.protocol.enrolment import check_enrolment
from ..common.system import files
from ..common.system.files import FilePath
from ..common.system.keys import Passphrase, parse_public_key, read_public_key
from .saved import SavedAnswer, verify_anyones, verify_saved
from .state import SubjectFolder
from .verifier.trust import Freshness


class Subject:
    """A subject's folder. Queries go through `Client`."""

    def __init__(self, folder: FilePath, *, passphrase: Passphrase = None) -> None:
        self._folder = SubjectFolder(Path(folder), passphrase)

    @classmethod
    def create(cls, folder: FilePath, owner_key: FilePath | None = None, *, passphrase: str | None = None) -> Self:
        """Makes the keys, and writes `subject.pub` in the folder. With no `owner_key`, an invitation will pin one."""
        subject = cls(folder, passphrase=passphrase)
        subject._folder.create(read_public_key(Path(owner_key)) if owner_key else None, passphrase)
        return subject

    def exists(self) -> bool:
        return self._folder.exists()

    def enrol(self, enrolment: FilePath | bytes) -> str:
        """Takes the file that the owner's `subscribe` gave, and gives this subject's name."""
        if (pinned := self._folder.pinned_key()) is None:
            raise InputError(
                "this subject has pinned no owner's key; make it with --owner-key, or enrol with an invitation"
            )
        try:
            owner, configuration = check_enrolment(_content(enrolment), fingerprint(pinned))
        except TamperedError as error:
            what = "that" if isinstance(enrolment, bytes) else enrolment
            raise InputError(f"{what} is not a sound enrolment file: {error}") from None
        self._folder.enrol(owner, configuration)
        return configuration.subject

    def verify(
        self,
        saved: FilePath | bytes,
        *,
        now: bool = False,
        max_age: float | None = None,
        clock_skew: float = limits.CLOCK_SKEW_SECONDS,
    ) -> SavedAnswer:
        """As the function `verify`, for this subject's own replies, and against the keys that it trusts."""
        freshness = _freshness(now, max_age, clock_skew)
        return verify_saved(_content(saved), self._folder.trust(), freshness)

    def set_passphrase(self, passphrase: str | None) -> None:
        self._folder.encrypt_key(passphrase)


def verify(
    saved: FilePath | bytes,
    owner_key: FilePath,
    *,
    now: bool = False,
    max_age: float | None = None,
    clock_skew: float = limits.CLOCK_SKEW_SECONDS,
) -> SavedAnswer:
    """Checks a reply that anyone has saved, against the owner's public key or its printed key chain.

    The result holds of one view: that of the answer's `subject`, who need not be trusted. It is judged as of its
    checkpoint's time. With `now` or `max_age`, it must also still be fresh.
    """
    return verify_anyones(_content(saved), read_owner_keys(Path(owner_key)), _freshness(now, max_age, clock_skew))


def read_owner_keys(path: Path) -> Keychain:
    """The file holds one public key, or a printed key chain."""
    data = files.read_text(path)
    if not data.lstrip().startswith(b"<"):
        return Keychain(parse_public_key(data, path))
    try:
        return check_keychain_file(data)
    except TamperedError as error:
        raise InputError(f"{path} is neither a public key nor a sound key chain: {error}") from None


def check_seconds(*lengths: float | None) -> None:
    """Nothing compares as later than NaN, so it would turn a check of freshness off."""
    if not all(seconds is None or 0 <= seconds < math.inf for seconds in lengths):
        raise InputError("max_age and clock_skew must be numbers of seconds, and not negative")


def _freshness(now: bool, max_age: float | None, clock_skew: float) -> Freshness:
    check_seconds(max_age, clock_skew)
    return Freshness(time.time() if now or max_age is not None else None, max_age, clock_skew)


def _content(file: FilePath | bytes) -> bytes:
    return file if isinstance(file, bytes) else files.read_text(Path(file))
