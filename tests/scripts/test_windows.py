"""The commands in a process that lacks what Windows lacks. This imitates Windows, and is no test on it."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import asyncio, os, pkgutil, signal, socket, sys, importlib
import aiohttp, click, filelock, lxml.etree, sqlalchemy  # which choose their own ways by the real platform

for name in ("fcntl", "grp", "pwd", "resource", "termios"):
    sys.modules[name] = None
for module, names in {
    os: "fork getuid geteuid killpg setsid mkfifo pread O_DIRECTORY",
    signal: "SIGALRM SIGHUP SIGKILL SIGPIPE setitimer alarm",
    socket: "TCP_USER_TIMEOUT",
}.items():
    for name in names.split():
        vars(module).pop(name, None)

for part in ("common", "owner", "publisher", "subject", "scripts.cli", "scripts.demo"):
    package = importlib.import_module(f"proofpress.{part}")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)

from tests.support.commands import run

class Windows:
    platform = "win32"
    def __getattr__(self, name):
        return getattr(sys, name)

for name, module in sys.modules.items():
    if name.startswith("proofpress.") and getattr(module, "sys", None) is sys:
        module.sys = Windows()

folder = sys.argv[1]
owner = ("owner", "--dir", f"{folder}/owner")
run(*owner, "init")
run(*owner, "publish")
run("demo")
for command in (
    (*owner, "serve", "--port", 0),
    (*owner, "console"),
    ("publisher", "--dir", f"{folder}/publisher", "serve", "--port", 0, "--owner-key", f"{folder}/owner/owner.pub"),
):
    print(run(*command, status=1).err.strip())
"""


def test_the_servers_refuse_and_the_rest_runs(tmp_path, request):
    command = [sys.executable, "-c", SCRIPT, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=request.config.rootpath)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("error: the servers and the console do not run on Windows; run this under WSL") == 3
    assert not (tmp_path / "publisher").exists()
