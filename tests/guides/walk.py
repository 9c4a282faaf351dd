"""Follows a guide as its reader would: each `sh` block in turn, in one shell, in an empty folder.

A block must succeed and warn of nothing. It must print what the `text` block after it shows, or nothing if there is
none. In what is shown, `…` stands for any text within a line. Only the ports are changed, to free ones.
"""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Timer
from typing import NamedTuple

from tests.support.data import REPOSITORY

GUIDES = REPOSITORY / "docs" / "guides"
PORT = re.compile(r"\b84[78]\d\b")
# Set this to another environment's `bin` to follow the guides with what is installed there, such as a wheel.
PROGRAMS = os.environ.get("PROOFPRESS_GUIDES_BIN", str(Path(sys.executable).parent))
PATIENCE = 600


class Block(NamedTuple):
    script: str
    shown: str


def blocks_of(text):
    found = re.findall(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", text, re.M | re.S)
    blocks = [Block(*block) for block in found]
    fences = len(re.findall(r"^```\w", text, re.M))
    assert fences == len(blocks) + sum(bool(block.shown) for block in blocks), "a block would be left untested"
    return blocks


def matches(shown, printed):
    return re.fullmatch(".*".join(map(re.escape, shown.split("…"))), printed) is not None


def free_ports(text):
    with ExitStack() as held:
        return {
            port: str(held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1])
            for port in set(PORT.findall(text))
        }


def wait_for_port(port):
    for _ in range(600):
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", int(port))):
            return
        time.sleep(0.1)
    raise AssertionError(f"nothing listens on port {port}")


class Walk:
    def __init__(self, text, shell, transcript):
        self.ports = free_ports(text)
        self._blocks = blocks_of(PORT.sub(lambda port: self.ports[port[0]], text))
        self._shell, self._transcript, self._done = shell, transcript, 0
        self.differences = []

    def through(self, words):
        """Runs the blocks up to the next that holds these words, and gives what that one printed."""
        while True:
            block = self._blocks[self._done]
            printed = self._run(block)
            if words in block.script:
                return printed

    def finish(self):
        for block in self._blocks[self._done :]:
            self._run(block)
        assert not self.differences, "\n".join(self.differences)
        # This returns only if the guide has stopped every server that it started.
        self._shell.communicate("wait\n", timeout=60)

    def _run(self, block):
        self._done += 1
        files = script, out, err = [self._transcript / f"{self._done:02}.{kind}" for kind in ("sh", "out", "err")]
        script.write_text(block.script, encoding="utf-8")
        line = ". {} > {} 2> {} < /dev/null; echo done".format(*(shlex.quote(str(file)) for file in files))
        print(line, file=self._shell.stdin, flush=True)
        succeeded = self._shell.stdout.readline() == "done\n"
        printed, said = out.read_text(encoding="utf-8"), err.read_text(encoding="utf-8")
        account = f"{block.script}--- shown:\n{block.shown}--- printed:\n{printed}--- standard error:\n{said}"
        assert succeeded, "\n".join([*self.differences, account])
        if not matches(block.shown, printed) or "warning:" in said.lower() or "Traceback" in said:
            self.differences.append(account)
        return printed


@contextmanager
def following(guide, folder):
    (empty := folder / "empty").mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PROOFPRESS_", "PYTHON"))}
    environment |= {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}", "XDG_DATA_HOME": str(folder / "data")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["sh", "-e"], cwd=empty, env=environment, start_new_session=True, **pipes) as shell:

        def stop():
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)

        watchdog = Timer(PATIENCE, stop)
        watchdog.start()
        try:
            walk = Walk((GUIDES / guide).read_text(encoding="utf-8"), shell, folder)
            yield walk
            walk.finish()
        finally:
            watchdog.cancel()
            stop()
    assert not (folder / "data").exists(), "the guide wrote outside its folder"
