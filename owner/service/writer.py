"""The process in which the service settles updates.

A subject chooses the XPath, and nothing can interrupt libxml2, so a request that costs too much ends the process.
Its transaction is then rolled back, and another is started. Between requests it keeps the last document's tree, and
the pieces from which excerpts are cut.

Requests that are in line go along with the first as its *followers*, to share its checkpoint if they can.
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
from itertools import takewhile
from pathlib import Path

from ...common import limits
from ...common.errors import InputError, TransportError
from ...common.proof.statements import Request, Signed
from ...common.web.faults import describe
from ..core import Core
from ..store.folder import OwnerFolder, Unlocked
from . import receipts

_WATCH_SECONDS = 0.02
_MOST_FOLLOWERS = 15
_FOLLOWER_BYTES = 16 * limits.KB
_FOLLOWER_CPU_SECONDS = 2  # short, since a follower is decided under the write lock


@dataclass(frozen=True)
class _Job:
    folder: Unlocked
    database_url: str
    first: receipts.SentUpdate
    followers: list[receipts.SentUpdate]
    valid_for: float | None
    seconds: float
    memory: int


@dataclass(eq=False)
class Waiting:
    """A request in line. It has an outcome before its turn if it was settled with an earlier one."""

    sent: receipts.SentUpdate
    may_follow: bool
    outcome: receipts.Outcome | None = None


class Writer:
    """One thread at a time may `settle`. A refusal is an outcome; what it raises is the owner's own failure."""

    def __init__(self, core: Core, valid_for: float | None) -> None:
        self._core, self._valid_for = core, valid_for
        self._line: list[Waiting] = []
        self._process = _spawn()

    @contextmanager
    def in_line(self, signed: Signed[Request], body: bytes) -> Iterator[Waiting]:
        waiting = Waiting(receipts.SentUpdate(signed, body), may_follow=len(body) <= _FOLLOWER_BYTES)
        self._line.append(waiting)
        try:
            yield waiting
        finally:
            self._line.remove(waiting)

    def settle(self, first: Waiting) -> receipts.Outcome:
        while first.outcome is None:
            others = [each for each in self._line.copy() if each is not first and each.outcome is None]
            followers = list(takewhile(lambda each: each.may_follow, others[:_MOST_FOLLOWERS]))
            outcomes = self._run(first, followers)
            for waiting, outcome in zip([first, *followers], outcomes, strict=False):
                waiting.outcome = outcome
        return first.outcome

    def _run(self, first: Waiting, followers: list[Waiting]) -> list[receipts.Outcome]:
        """The outcomes of as many as were settled. If a follower cost too much there are none, and all go alone."""
        with self._core.reading() as state:
            folder = self._core.folder.unlocked(state.keychain.current)
        url, seconds, memory = self._core.database.url, limits.UPDATE_SECONDS, limits.UPDATE_MEMORY_BYTES
        job = _Job(folder, url, first.sent, [each.sent for each in followers], self._valid_for, seconds, memory)
        if self._process.poll() is not None:
            self._restart()
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(job, self._process.stdin)
            self._process.stdin.flush()
            answer: list[receipts.Outcome] | str = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            status = self._restart()
            if followers and status == -signal.SIGPROF:
                for follower in followers:
                    follower.may_follow = False
                return []
            if status != -signal.SIGALRM:
                raise TransportError(f"the process that applies updates ended with status {status}") from None
            with self._core.database.writing() as db:
                return [receipts.refuse(db, first.sent.signed, _too_costly())]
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
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    core = None
    while True:
        try:
            job: _Job = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            return
        answer: list[receipts.Outcome] | str
        try:
            folder = OwnerFolder(*job.folder)  # the key may have changed since the last job
            core = core or Core(folder, job.database_url, None)
            core.folder = folder
            followers = receipts.Followers(job.followers, partial(_bounded, job, is_follower=True))
            answer = receipts.settle(core, job.first, followers, job.valid_for, partial(_bounded, job))
        except Exception as error:
            answer = describe(error)
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


@contextmanager
def _bounded(job: _Job, document_bytes: int, is_follower: bool = False) -> Iterator[None]:
    """Memory is watched, not rationed: an allocation that failed might leave a deny selecting too little."""
    allowed = max(job.memory + limits.UPDATE_MEMORY_PER_BYTE * document_bytes, _peak_memory())
    # The signal that ends the process tells the service which request was to blame.
    if is_follower:
        timer, ending, seconds = signal.ITIMER_PROF, signal.SIGPROF, float(_FOLLOWER_CPU_SECONDS)
    else:
        timer, ending = signal.ITIMER_REAL, signal.SIGALRM
        seconds = job.seconds + limits.UPDATE_SECONDS_PER_MB * document_bytes / limits.MB
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_WATCH_SECONDS):
            if _peak_memory() > allowed:
                signal.raise_signal(ending)

    watcher = threading.Thread(target=watch)
    watcher.start()
    signal.setitimer(timer, seconds)
    try:
        yield
    finally:
        signal.setitimer(timer, 0)
        done.set()
        watcher.join()


def _peak_memory() -> int:
    with suppress(OSError, IndexError):  # on Linux, `getrusage` starts from the parent's peak
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * limits.KB
    import resource  # which Windows lacks, and the service must get far enough there to say so

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else limits.KB)
