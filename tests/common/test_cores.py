import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest

from proofpress.common.errors import InputError
from proofpress.common.system import cores
from proofpress.common.system.cores import OriginalNeededError, Unshared, in_parallel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems use one core")


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setenv("PROOFPRESS_CORES", "3")


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("tasks", [2, 40, 600])
def test_copies_do_the_work_and_results_come_in_order(tasks):
    results = list(in_parallel(lambda task: (task * task, os.getpid()), range(tasks)))
    assert [square for square, _ in results] == [task * task for task in range(tasks)]
    assert not any(process == os.getpid() or Path(f"/proc/{process}").exists() for _, process in results)


def test_one_core_or_one_task_needs_no_copy(monkeypatch):
    assert list(in_parallel(lambda _: os.getpid(), [])) == []
    assert list(in_parallel(lambda _: os.getpid(), [1])) == [os.getpid()]
    monkeypatch.setenv("PROOFPRESS_CORES", "1")
    assert set(in_parallel(lambda _: os.getpid(), range(9))) == {os.getpid()}


def test_a_copy_makes_no_copies():
    assert all(in_parallel(lambda _: set(in_parallel(lambda _: os.getpid(), range(4))) == {os.getpid()}, range(4)))


@pytest.mark.parametrize("setting", ["0", "17", "two", "-1", "²"])
def test_a_wrong_setting_is_named(monkeypatch, setting):
    monkeypatch.setenv("PROOFPRESS_CORES", setting)
    with pytest.raises(InputError, match="PROOFPRESS_CORES must be a number from 1 to 16"):
        list(in_parallel(str, range(4)))


@pytest.mark.parametrize("mishap", [lambda: 1 / 0, lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: lambda: 0])
def test_a_task_that_fails_in_a_copy_is_done_here(mishap):
    original = os.getpid()
    results = in_parallel(lambda task: mishap() if task % 3 == 0 and os.getpid() != original else task, range(20))
    assert list(results) == list(range(20))


def test_a_task_that_fails_here_too_raises_in_its_turn():
    results = in_parallel(lambda task: 6 // (2 - task), range(8))
    assert [next(results), next(results)] == [3, 6]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_a_lock_that_was_held_at_the_fork_only_costs_a_wait(monkeypatch):
    monkeypatch.setattr(cores, "_PATIENCE_SECONDS", 0.2)
    lock, original = threading.Lock(), os.getpid()
    with lock:
        assert list(in_parallel(lambda task: task if os.getpid() == original else lock.acquire(), range(4))) == [
            *range(4)
        ]


def test_with_no_room_for_a_process_the_work_is_done_here(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    before = os.listdir("/proc/self/fd")
    assert set(in_parallel(lambda _: os.getpid(), range(9))) == {os.getpid()}
    assert os.listdir("/proc/self/fd") == before


def test_a_copy_has_no_file_but_its_pipes(tmp_path):
    def open_files(_):
        return [os.readlink(each) for each in Path("/proc/self/fd").glob("*") if each.is_symlink()]

    with open(tmp_path / "store", "wb"):
        for files in in_parallel(open_files, range(4)):
            assert [name.partition(":")[0] for name in files] == ["pipe", "pipe"]


def test_an_unshared_object_changes_only_where_it_was_made():
    def may_change(unshared):
        try:
            unshared.before_changing()
        except OriginalNeededError:
            return False
        return True

    ours = Unshared()
    assert may_change(ours)
    assert set(in_parallel(lambda _: (may_change(ours), may_change(Unshared())), range(4))) == {(False, True)}


def test_closing_it_ends_the_copies(tmp_path):
    def work(task):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(100 * task)

    with closing(in_parallel(work, range(9))) as results:
        next(results)
    assert not any(is_running(file.name) for file in tmp_path.iterdir())


def test_copies_end_when_the_original_is_killed():
    program = """
import os, signal
from proofpress.common.system.cores import in_parallel
results = in_parallel(lambda _: (os.getpid(), bytes(1_000_000)), range(200))
print(*{next(results)[0] for _ in range(20)}, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""
    copies = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60).stdout.decode().split()
    deadline = time.monotonic() + 60
    while any(map(is_running, copies)) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert copies
    assert not any(map(is_running, copies))
