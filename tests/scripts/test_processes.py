"""What only a real process shows: terminals, pipes, signals, locales, imports and servers."""

import os
import pty
import signal
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.commands import run, run_process, serving, start

pytestmark = pytest.mark.slow

HOSTILE = "é\u009b2J\r\u202e\tend"


@contextmanager
def on_terminal(*arguments, **options):
    """Gives the process, a function that reads the screen up to some text, and one that types."""
    ours, theirs = pty.openpty()
    process = start(*arguments, stdin=theirs, stdout=theirs, stderr=theirs, start_new_session=True, **options)
    os.close(theirs)

    def read_until(text):
        screen = b""
        while text.encode() not in screen:
            screen += os.read(ours, 1)
        return screen.decode()

    try:
        yield process, read_until, lambda text: os.write(ours, text.encode())
    finally:
        process.kill()
        process.wait()
        os.close(ours)


@contextmanager
def silent_server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        yield listener, f"http://127.0.0.1:{listener.getsockname()[1]}"


def test_a_result_is_exact_in_a_pipe_in_any_locale_and_inert_on_a_terminal(office):
    office.publish(d=f"<a>{HOSTILE}</a>".replace("\r", "&#13;"))
    query = ("subject", "query", office.url, "d", "string(/)")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert run_process(*query, env=ascii_only).out == HOSTILE + "\n"
    with on_terminal(*query, env={"PYTHONUTF8": "1"}) as (_, read_until, _):
        assert read_until("end").endswith("é\\x9b2J\\r\\u202e\tend")


def test_a_closed_pipe_or_a_full_disk_is_no_traceback(office):
    office.publish(d=f"<a>{'x' * 300_000}</a>")
    query = ("subject", "query", office.url, "d", "/")
    with start(*query) as process:
        process.stdout.read(1)
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)
    if Path("/dev/full").exists():
        with open("/dev/full", "wb") as full:
            (message,) = run_process(*query, "--json", stdout=full, status=1).err.splitlines()
        assert "cannot write to standard output" in message


def test_slow_work_shows_progress_and_can_be_interrupted(office):
    with silent_server() as (_, url):
        for command, label in (("subject", "list", url), "Asking"), (("owner", "publish", url), "Publishing"):
            with on_terminal(*command, env={"TERM": "xterm", "NO_COLOR": "1"}) as (process, read_until, _):
                screen = read_until(label)
                process.send_signal(signal.SIGINT)
                screen += read_until("interrupted")
                assert process.wait(20) == 130 and "Traceback" not in screen and "\x1b[38" not in screen


def test_a_passphrase_is_asked_for_and_not_shown(monkeypatch):
    with on_terminal("owner", "init", "--encrypt") as (process, read_until, type_in):
        screen = ""
        for prompt in ("New passphrase: ", "confirmation: "):
            screen += read_until(prompt)
            type_in("open sesame\n")
        assert "sesame" not in screen + read_until("Made the owner") and process.wait(60) == 0
    run("owner", "publish", status=1)
    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "open sesame")
    run("owner", "publish")


def test_a_query_imports_only_what_it_needs(office):
    outcome = run_process("subject", "query", office.url, "company.xml", "//sid", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in outcome.err.splitlines()}
    assert "proofpress.subject.client" in imported
    unwanted = (
        "proofpress.owner",
        "proofpress.publisher",
        "sqlalchemy",
        "rich",
        "jinja2",
        "aiohttp.web",
    )
    assert [name for name in imported if name.startswith(unwanted)] == []


def test_completion_and_version():
    request = {"_PROOFPRESS_COMPLETE": "bash_complete", "COMP_WORDS": "proofpress owner pu", "COMP_CWORD": "2"}
    assert run_process(env=request).out == "plain,publish\n"
    installed = subprocess.run([Path(sys.executable).with_name("proofpress"), "--version"], capture_output=True)
    assert installed.stdout.startswith(b"proofpress 0.")


def test_both_servers(office):
    with (
        serving("publisher", "--dir", "p", "serve", "--owner-key", "owner/owner.pub", "--workers", "2") as publisher,
        serving("owner", "serve", "--quiet") as service,
    ):
        for server in publisher, service:
            assert server.url.startswith("http://127.0.0.1:")
            with urllib.request.urlopen(f"{server.url}/healthz") as health:
                assert health.status == 200
        assert "cannot listen" in run("owner", "serve", "--port", service.port, status=1).err
        run("owner", "publish", publisher.url)
        run("subject", "update", service.url, "company.xml", "--set", "//staff[sid='L02']/name", "Niamh")
        assert "Niamh" in run("subject", "query", publisher.url, "company.xml", "//staff[name='Niamh']").out
        os.killpg(service.process.pid, signal.SIGINT)  # as Ctrl-C does
        assert (service.process.wait(60), publisher.stop()) == (0, 0)
        assert service.log == f"Listening on {service.url}\n"
        assert "/v1/query 200" in publisher.log and "Niamh" not in publisher.log
