"""Keeps lines of earlier replies and a site's blobs, so that they need not come again. Each use verifies them."""

import os
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import lru_cache, partial
from hashlib import sha256
from pathlib import Path

from ..common import limits
from ..common.errors import InputError
from ..common.protocol.messages import line_digest
from ..common.system.files import read

LASTING = "\0lasting "  # starts the name of something small that a folder keeps however full it gets

_LASTING_SUFFIX = ".lasting"
_START = b"proofpress cache 1"
_LEAST_FILE_BYTES = 16 * limits.KB  # what a smaller file counts as, so that their number has a bound too
_SLACK = 8  # the cache is trimmed each time a process has written this fraction of its limit


class Cache(ABC):
    """Bytes by name. A document's id names its lines, and other names start with NUL, which no id can hold."""

    @abstractmethod
    def get(self, name: str) -> bytes | None: ...

    @abstractmethod
    def put(self, name: str, data: bytes) -> None: ...

    def read(self, document_id: str) -> dict[str, bytes]:
        """The lines, by their digests."""
        start, *lines = (self.get(document_id) or b"").split(b"\n")
        return {line_digest(line): line for line in lines} if start == _START else {}

    def write(self, document_id: str, lines: list[bytes]) -> None:
        self.put(document_id, b"\n".join([_START, *lines]))


class MemoryCache(Cache):
    """For a reader that has no folder. It keeps what was written last."""

    def __init__(self) -> None:
        self._kept: dict[str, bytes] = {}  # oldest first
        self._total = 0

    def get(self, name: str) -> bytes | None:
        return self._kept.get(name)

    def put(self, name: str, data: bytes) -> None:
        if name in self._kept:
            self._drop(name)
        self._kept[name] = data
        self._total += max(len(data), _LEAST_FILE_BYTES)
        while self._total > limits.SUBJECT_CACHE_BYTES // _SLACK:
            self._drop(next(iter(self._kept)))

    def _drop(self, name: str) -> None:
        self._total -= max(len(self._kept.pop(name)), _LEAST_FILE_BYTES)


class ReplyCache(Cache):
    """A folder with a file for each name. A cache that cannot be read or written only costs bytes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._room = 0  # what may be written before the next trim

    def get(self, name: str) -> bytes | None:
        with suppress(InputError):
            return read(_file_in(self._folder, name))
        return None

    def put(self, name: str, data: bytes) -> None:
        """Written in place: a line or a blob that is torn has another digest, and is never used."""
        size = max(len(data), _LEAST_FILE_BYTES)
        if size > limits.SUBJECT_CACHE_BYTES // 2:
            return
        with suppress(OSError):
            self._folder.mkdir(0o700, exist_ok=True)
            if size > self._room:
                room = max(size, limits.SUBJECT_CACHE_BYTES // _SLACK)
                self._trim_to(limits.SUBJECT_CACHE_BYTES - room)
                self._room = room
            self._room -= size
            with open(_file_in(self._folder, name), "wb", opener=partial(os.open, mode=0o600)) as file:
                file.write(data)

    def _trim_to(self, most_bytes: int) -> None:
        """Keeps the files that were written last."""
        files = []
        with os.scandir(self._folder) as entries:
            for entry in (each for each in entries if not each.name.endswith(_LASTING_SUFFIX)):
                with suppress(FileNotFoundError):  # another process may be trimming too
                    files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        for _written, size, path in sorted(files, reverse=True):
            most_bytes -= max(size, _LEAST_FILE_BYTES)
            if most_bytes < 0:
                with suppress(OSError):
                    os.unlink(path)


@lru_cache(maxsize=64)  # most queries are of the same few documents
def _file_in(folder: Path, name: str) -> Path:
    return folder / (sha256(name.encode()).hexdigest()[:32] + _LASTING_SUFFIX * name.startswith(LASTING))
