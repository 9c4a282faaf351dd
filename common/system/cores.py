"""Shares pure work among the machine's cores.

The work is done in *copies*: forks of this process, which see all that it has in memory without being sent any of it.
A copy has no open file but its own pipes, so it can reach no store, lock, socket or hardware token, and whatever it
changes is lost with it. Nothing depends on the copies. A task that fails in one, or gets no answer, is done again here,
and only that attempt's error is ever seen.
"""

import gc
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection, wait
from typing import NoReturn, TypeVar

from ..errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_SETTING = "PROOFPRESS_CORES"
_MOST_CORES = 16  # this process takes in every result, and cannot keep more busy
_TASKS_PER_ROUND = 256  # so that one byte names each. A round has new copies, which own no page of memory yet
# Another thread may hold a lock at the moment of the fork, and a copy that needs it would wait for ever.
_PATIENCE_SECONDS = 60

_is_copy = False


class OriginalNeededError(Exception):
    """A copy has come to something that only the original process may do."""


class Unshared:
    """The base of an object that must change in one process only: that which made it."""

    def __init__(self) -> None:
        self._process = os.getpid()

    def before_changing(self) -> None:
        if self._process != os.getpid():
            raise OriginalNeededError


def usable_cores() -> int:
    """Only on Linux is it safe to fork without starting a new program."""
    if sys.platform != "linux" or _is_copy:
        return 1
    if not (setting := os.environ.get(_SETTING)):
        return min(len(os.sched_getaffinity(0)), _MOST_CORES)
    if not (setting.isascii() and setting.isdigit() and 1 <= int(setting) <= _MOST_CORES):
        raise InputError(f"{_SETTING} must be a number from 1 to {_MOST_CORES}, not {setting!r}")
    return int(setting)


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task]) -> Generator[Result, None, None]:
    """As `map`. A task should take ten milliseconds or more, and its result must pickle. Close it to stop early."""
    cores = usable_cores() if len(tasks) > 1 else 1
    for some in in_tasks(tasks, _TASKS_PER_ROUND):
        yield from _round(work, some, min(cores, len(some))) if cores > 1 else map(work, some)


def each_in_parallel(
    work: Callable[[Task], Result], items: Sequence[Task], per_task: int
) -> Generator[Result, None, None]:
    """As `in_parallel`, for work that is quick on each item. So many of them make a task."""
    with closing(in_parallel(lambda some: list(map(work, some)), in_tasks(items, per_task))) as tasks:
        for results in tasks:
            yield from results


def in_tasks(items: Sequence[Task], per_task: int) -> list[Sequence[Task]]:
    return [items[start : start + per_task] for start in range(0, len(items), per_task)]


def _round(work: Callable[[Task], Result], tasks: Sequence[Task], copies: int) -> Generator[Result, None, None]:
    """The tasks' numbers wait in a pipe, from which each copy takes the next when it is free."""
    with ExitStack() as ending:
        answering: list[Connection] = []
        with suppress(OSError):  # there is no room for another process or file, so fewer do the work
            queue, filling = os.pipe()
            ending.callback(os.close, queue)
            with open(filling, "wb") as file:
                file.write(bytes(range(len(tasks))))
            for _ in range(copies):
                answering.append(_start_copy(work, tasks, queue, ending))
        answers: dict[int, bytes] = {}
        for number, task in enumerate(tasks):
            while number not in answers and answering:
                answering = _collect(answering, answers)
            answer = answers.pop(number, b"")
            yield pickle.loads(answer) if answer else work(task)


def _collect(answering: list[Connection], answers: dict[int, bytes]) -> list[Connection]:
    """Waits for the next answers, and gives the copies that may have more. An empty answer is a task that failed."""
    ready, ended = wait(answering, _PATIENCE_SECONDS), []
    for copy in filter(ready.__contains__, answering):
        try:
            message = copy.recv_bytes()
            answers[message[0]] = message[1:]
        except (EOFError, OSError):
            ended.append(copy)
    return [copy for copy in answering if ready and copy not in ended]


def _start_copy(work: Callable[[Task], object], tasks: Sequence[Task], queue: int, ending: ExitStack) -> Connection:
    reading, writing = os.pipe()
    ours = ending.enter_context(Connection(reading, writable=False))
    # A copy must run none of the program's signal handlers, and this process none until it can end the copy.
    unblocked = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    try:
        with Connection(writing, readable=False) as theirs, warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of other threads, for which there is the patience
            if not (process := os.fork()):
                _be_copy(work, tasks, queue, theirs)
        ending.callback(_end_copy, process)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)
    return ours


def _be_copy(work: Callable[[Task], object], tasks: Sequence[Task], queue: int, original: Connection) -> NoReturn:
    """It ends when the tasks run out, or at its next answer once the original process has gone."""
    global _is_copy
    try:
        _is_copy = True
        gc.disable()  # the original's garbage may have files to close
        low, high = sorted((queue, original.fileno()))
        for first, end in ((0, low), (low + 1, high), (high + 1, os.sysconf("SC_OPEN_MAX"))):
            if first < end:
                os.closerange(first, end)
        while number := os.read(queue, 1):
            answer = b""
            with suppress(Exception):
                answer = pickle.dumps(work(tasks[number[0]]), pickle.HIGHEST_PROTOCOL)
            original.send_bytes(number + answer)
    finally:
        os._exit(0)


def _end_copy(process: int) -> None:
    with suppress(ChildProcessError, ProcessLookupError):  # the program may collect its children itself
        if os.waitpid(process, os.WNOHANG) == (0, 0):
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
