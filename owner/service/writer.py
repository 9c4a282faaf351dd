"""The process in which the service settles updates.

A subject chooses the XPath, and nothing can interrupt libxml2, so a request that costs too much ends the process.
Its transaction is then rolled back, and another is started. Between requests it keeps the last document's tree.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...common import limits
from ...common.errors import InputError, TransportError
from ...common.proof.statements import Request, Signed
from ...common.web.faults import describe
from ..core import Core
from ..store.folder import OwnerFolder, Unlocked
from . import receipts

_WATCH_SECONDS = 0.02


@dataclass(frozen=True)
class _Job:
    folder: Unlocked
    database_url: str
    signed: Signed[Request]
    body: bytes
    valid_for: float | None
    seconds: float
    memory: int


class Writer:
    """For one thread at a time. A refusal is an outcome; what it raises is the owner's own failure."""

    def __init__(self, core: Core, valid_for: float | None) -> None:
        self._core, self._valid_for = core, valid_for
        self._process = _spawn()

    def settle(self, signed: Signed[Request], body: bytes) -> receipts.Outcome:
        with self._core.reading() as state:
            folder = self._core.folder.unlocked(state.keychain.current)
        url, seconds, memory = self._core.database.url, limits.UPDATE_SECONDS, limits.UPDATE_MEMORY_BYTES
        if self._process.poll() is not None:
            self._restart()
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(_Job(folder, url, signed, body, self._valid_for, seconds, memory), self._process.stdin)
            self._process.stdin.flush()
            answer: receipts.Outcome | str = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            if (status := self._restart()) != -signal.SIGALRM:
                raise TransportError(f"the process that applies updates ended with status {status}") from None
            with self._core.database.writing() as db:
                return receipts.refuse(db, signed, _too_costly())
        if isinstance(answer, str):
            raise TransportError(answer)
        return answer

    def close(self) -> None:
        """Whatever it has not committed has not been acknowledged either."""
        self._process.kill()
        with suppress(OSError), self._process:
            pass

    def _restart(self) -> int:
        self.close()
        status, self._process = self._process.wait(), _spawn()
        return status


def _spawn() -> subprocess.Popen[bytes]:
    # In a session of its own, so that Ctrl-C leaves it to finish the request in hand.
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import work; work()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )


def _too_costly() -> InputError:
    return InputError(
        f"the update is over the limit of time ({limits.UPDATE_SECONDS} s, and {limits.UPDATE_SECONDS_PER_MB} s more "
        "for each MB of the document) or of memory, and nothing was changed; simplify its XPath, or send it in parts"
    )


def work() -> None:
    """Takes jobs until the service closes the pipe, as it does however it ends."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager sends it to every process at once
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    core = None
    while True:
        try:
            job: _Job = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            return
        answer: receipts.Outcome | str
        try:
            folder = OwnerFolder(*job.folder)  # the key may have changed since the last job
            core = core or Core(folder, job.database_url, None)
            core.folder = folder
            answer = receipts.settle(core, job.signed, job.body, job.valid_for, partial(_bounded, job))
        except Exception as error:
            answer = describe(error)
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


@contextmanager
def _bounded(job: _Job, document_bytes: int) -> Iterator[None]:
    """Memory is watched, not rationed: an allocation that failed might leave a deny selecting too little."""
    allowed = max(job.memory + limits.UPDATE_MEMORY_PER_BYTE * document_bytes, _peak_memory())
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WATCH_SECONDS):
            if _peak_memory() > allowed:
                signal.raise_signal(signal.SIGALRM)

    watcher = threading.Thread(target=watch)
    watcher.start()
    signal.setitimer(signal.ITIMER_REAL, job.seconds + limits.UPDATE_SECONDS_PER_MB * document_bytes / limits.MB)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        done.set()
        watcher.join()


def _peak_memory() -> int:
    with suppress(OSError, IndexError):  # on Linux, `getrusage` starts from the parent's peak
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * limits.KB
    import resource  # which Windows lacks, and the service must get far enough there to say so

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else limits.KB)
