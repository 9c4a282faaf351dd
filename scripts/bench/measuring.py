"""Clocks, memory, and processes. Memory is read from /proc, so the benchmarks need Linux."""

import multiprocessing
import os
import re
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import psutil

T = TypeVar("T")

COMMAND = [sys.executable, "-m", "proofpress.scripts.cli"]


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median_time(work: Callable[[T], object], inputs: Iterable[T]) -> float:
    return statistics.median(timed(lambda: work(each)) for each in inputs)  # noqa: B023 (called at once)


def peak_mb(pid: int | str = "self") -> float:
    found = re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6


def alone(prepare: Callable[[], Callable[[], object]]) -> Cost:
    """The cost of the work that `prepare` gives, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, prepare).result()


def peak_mb_of_all(prepare: Callable[[], Callable[[], object]]) -> float:
    """As `alone`, with the processes that the work starts, and a page that several share counted once.

    It looks a hundred times a second, which slows the work, so it is no time to time it.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process, peak = psutil.Process(pool.submit(os.getpid).result()), 0
        running = pool.submit(_run, prepare)
        while not wait([running], 0.01).done:
            with suppress(psutil.NoSuchProcess):  # one has just ended
                peak = max(peak, sum(each.memory_full_info().pss for each in (process, *process.children())))
        return max(peak / 1e6, running.result().peak_mb)


def in_turns(runs: int, *measures: Callable[[], Sequence[float]]) -> list[float]:
    """The median of each figure that the measures give. They take turns, so that a machine's slow spells hit all."""
    rounds = [[figure for measure in measures for figure in measure()] for _ in range(runs)]
    return [statistics.median(figures) for figures in zip(*rounds, strict=True)]


def _run(prepare: Callable[[], Callable[[], object]]) -> Cost:
    return Cost(timed(prepare()), peak_mb())


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def server(arguments: list[str], port: int) -> Iterator[int]:
    """Starts a server, waits until it listens, and gives its process id."""
    process = subprocess.Popen(arguments, stderr=subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + 60
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{' '.join(arguments)} did not start")
            time.sleep(0.005)
        yield process.pid
    finally:
        process.terminate()
        process.wait()
