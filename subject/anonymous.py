"""What an anonymous reader trusts: the owner's keys, and the newest checkpoint that it has accepted."""

import json
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..common.errors import InputError, TamperedError
from ..common.proof.directory import ANONYMOUS_KEY, ANONYMOUS_TOKEN
from ..common.proof.keychain import Keychain, fingerprint, load_keychain
from ..common.system import files
from .cache import MemoryCache, ReplyCache
from .state import TrustKeeper, changing
from .verifier.trust import TrustState

_FORMAT = 1


def _first_trust(owner: Keychain) -> TrustState:
    return TrustState(owner, ANONYMOUS_KEY, ANONYMOUS_TOKEN, enrolled=0, newest=0)


class AnonymousMemory(TrustKeeper):
    """Lasts as long as its client. The next one will accept any checkpoint that has not expired."""

    def __init__(self, owner: Keychain) -> None:
        self.cache = MemoryCache()
        self._trust, self._lock = _first_trust(owner), threading.Lock()

    def trust(self) -> TrustState:
        return self._trust

    def _change(self, change: Callable[[TrustState], TrustState]) -> None:
        with self._lock:
            self._trust = change(self._trust)


class AnonymousFolder(TrustKeeper):
    """Keeps each owner's state apart, so one folder serves for many owners, and may be a subscriber's too."""

    def __init__(self, owner: Keychain, folder: Path) -> None:
        self._path = folder / "anonymous" / fingerprint(owner.current)
        self._file, self._first = self._path / "trust.json", _first_trust(owner)
        self._parsed: tuple[bytes, TrustState] | None = None
        self.cache = ReplyCache(self._path / "cache")
        files.make_private_folder(folder)
        files.make_private_folder(self._path)

    def trust(self) -> TrustState:
        if not self._file.exists():
            return self._first
        data = files.read(self._file)
        if self._parsed is None or self._parsed[0] != data:
            fields = files.read_state(self._file, _FORMAT)  # no older than `data`
            try:
                owner = self._first.owner.extended_by(load_keychain(fields["owner"], self._first.owner.current))
                self._parsed = (data, replace(self._first, owner=owner, newest=int(fields["newest"])))
            except (TamperedError, LookupError, TypeError, ValueError, OverflowError) as error:
                raise InputError(f"{self._file} is damaged: {error}") from None
        return self._parsed[1]

    def _change(self, change: Callable[[TrustState], TrustState]) -> None:
        with changing(self._path):
            trust = change(self.trust())
            fields = {"owner": trust.owner.xml, "newest": trust.newest, "format": _FORMAT}
            files.write(self._file, json.dumps(fields, indent=1).encode())
