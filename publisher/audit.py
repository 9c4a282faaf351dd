"""The audit log: a line of JSON for each document that a query is answered on, written before it is sent."""

import json
import os
import stat
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from ..common import limits
from ..common.proof.statements import Request, Signed
from ..common.protocol.messages import ReadRequest
from ..common.system.files import file_errors
from ..common.web.app import log
from ..common.web.gate import Refusal
from ..common.xml import wire
from .store import Served

_FORMAT = 1


class AuditLog:
    """The file is opened anew for each line, so it can be moved away at any time, and any processes may share it."""

    def __init__(self, path: Path) -> None:
        self._path, self._last_fault = path.absolute(), ""
        with file_errors("write the audit log", path):
            os.close(self._open())

    def record(self, served: Served, asked: ReadRequest, signed: Signed[Request] | None, body: bytes) -> None:
        """Raises if the lines cannot be written. `signed` and `body` are the request as it came."""
        if served.configuration is None:
            return  # a stranger is given only the proof that it is one, and must not be able to fill the disk
        time, lines = datetime.now(UTC).isoformat(timespec="milliseconds"), list[bytes]()
        for document_id, document in served.documents.items() or [(None, None)]:
            # What is as long as the request stands only on the first line of a batch.
            entry = {
                "format": _FORMAT,
                "time": time,
                "subject": served.configuration.subject if signed else None,
                "document": document_id,
                "version": document and wire.number(wire.field(wire.parse(document.line)[0], "version")),
                "anchors": None if lines else asked.anchors,
                "request": signed and {"statement": signed.xml, "body": None if lines else body.decode()},
            }
            lines.append(json.dumps(entry, default=vars, separators=(",", ":")).encode() + b"\n")
        try:
            self._append(b"".join(lines), reserve=0 if signed else limits.AUDIT_RESERVE_BYTES)
        except OSError as error:
            if str(error) != self._last_fault:
                self._last_fault = str(error)
                log.error("cannot write the audit log %s: %s", self._path, error.strerror or error)
            raise Refusal(
                503, "the publisher cannot write its audit log, and answers no query that is not in it"
            ) from None
        if signed:
            self._last_fault = ""

    def _open(self) -> int:
        return os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)

    def _append(self, line: bytes, reserve: int) -> None:
        """Leaves at least `reserve` bytes of the disk free."""
        import fcntl  # Windows lacks it, and runs no server

        descriptor = self._open()
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            before = os.fstat(descriptor)
            if stat.S_ISREG(before.st_mode):
                if reserve and (disk := os.fstatvfs(descriptor)).f_bavail * disk.f_frsize < reserve:
                    raise OSError("the room that is left on its disk is kept for subscribers' queries")
                if before.st_size and os.pread(descriptor, 1, before.st_size - 1) != b"\n":
                    line = b"\n" + line  # a crash has torn the last line, which must not spoil this one
            _write_all_or_none(descriptor, line)
        finally:
            os.close(descriptor)


def _write_all_or_none(descriptor: int, line: bytes) -> None:
    written = 0
    try:
        while written < len(line):
            written += os.write(descriptor, line[written:])
    except OSError:
        with suppress(OSError):  # a pipe cannot take anything back
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - written)
        raise
