"""Keeps lines of earlier replies, so that a publisher need not send them again. They are verified at each use."""

import os
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path

from ..common import limits
from ..common.protocol.messages import line_digest

_START = b"proofpress cache 1"
_LEAST_FILE_BYTES = 16 * limits.KB  # what a smaller file counts as, so that their number has a bound too
_SLACK = 8  # the cache is trimmed each time a process has written this fraction of its limit


class MemoryCache:
    """For a reader that has no folder. It keeps the documents that were written last."""

    def __init__(self) -> None:
        self._documents: dict[str, dict[str, bytes]] = {}
        self._sizes: dict[str, int] = {}  # oldest first
        self._total = 0

    def read(self, document_id: str) -> dict[str, bytes]:
        return self._documents.get(document_id, {})

    def write(self, document_id: str, lines: list[bytes]) -> None:
        size = max(sum(map(len, lines)), _LEAST_FILE_BYTES)
        self._total += size - self._sizes.pop(document_id, 0)
        self._documents[document_id], self._sizes[document_id] = {line_digest(line): line for line in lines}, size
        while self._total > limits.SUBJECT_CACHE_BYTES // _SLACK:
            oldest = next(iter(self._sizes))
            self._total -= self._sizes.pop(oldest)
            del self._documents[oldest]


class ReplyCache:
    """A folder with a file for each document. A cache that cannot be read or written only costs bytes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._room = 0  # what may be written before the next trim

    def read(self, document_id: str) -> dict[str, bytes]:
        """The lines, by their digests."""
        with suppress(OSError):
            start, *lines = self._file(document_id).read_bytes().split(b"\n")
            if start == _START:
                return {line_digest(line): line for line in lines}
        return {}

    def write(self, document_id: str, lines: list[bytes]) -> None:
        """Written in place: a line that is torn has another digest, and is never asked for."""
        data = b"\n".join([_START, *lines])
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
            with open(self._file(document_id), "wb", opener=partial(os.open, mode=0o600)) as file:
                file.write(data)

    def _trim_to(self, most_bytes: int) -> None:
        """Keeps the files that were written last."""
        files = []
        with os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):  # another process may be trimming too
                    files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        for _written, size, path in sorted(files, reverse=True):
            most_bytes -= max(size, _LEAST_FILE_BYTES)
            if most_bytes < 0:
                with suppress(OSError):
                    os.unlink(path)

    def _file(self, document_id: str) -> Path:
        return self._folder / sha256(document_id.encode()).hexdigest()[:32]
