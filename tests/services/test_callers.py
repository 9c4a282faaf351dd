"""Callers in ordinary set-ups: behind a proxy, told to wait, redirected, or pointed at the wrong server."""

import asyncio
import base64
import http.client
import os
import select
import socket
import socketserver
import threading
import time
from contextlib import contextmanager
from email.utils import formatdate
from urllib.parse import urlsplit

import pytest

from proofpress.common.errors import TransportError
from proofpress.common.protocol import messages
from proofpress.common.web.caller import Caller
from proofpress.common.web.options import ServerOptions
from proofpress.common.web.proxies import proxy_for
from proofpress.common.web.requests import HEADER
from proofpress.common.web.responses import StatusError
from proofpress.owner import Owner
from tests.services.tools import (
    SITE_ROUTE,
    certificate,
    connect,
    fake_server,
    no_site_file,
    numbered,
    response,
    xupdate,
)
from tests.support.world import World

LOGIN = "Basic " + base64.b64encode(b"ann:p@ss").decode()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with World(tmp_path_factory.mktemp("served")) as world:
        world.serve(numbered(1))
        yield world


@pytest.fixture(autouse=True)
def no_proxy_variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def waits(monkeypatch):
    """The waits that this test's callers make. None takes any time."""
    made, sleep = [], asyncio.sleep

    async def note(seconds):
        if asyncio.current_task().get_coro().__name__ == "loop":  # a server's recurring work
            return await sleep(seconds)
        return made.append(seconds)

    monkeypatch.setattr(asyncio, "sleep", note)
    return made


@contextmanager
def proxy_to(url):
    """Sends everything to one server on loopback. Gives its own address, and the head of each connection."""
    heads = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            data = self.request.recv(65536)
            heads.append(data.partition(b"\r\n\r\n")[0].decode())
            with connect(url) as server:
                if data.startswith(b"CONNECT"):
                    self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                else:
                    server.sendall(data)
                other = {server: self.request, self.request: server}
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{proxy.server_address[1]}", heads
        finally:
            proxy.shutdown()


@contextmanager
def shut_port():
    """An address that is ours, and at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def loopback_is_far(monkeypatch):
    monkeypatch.setattr("proofpress.common.web.proxies._THIS_MACHINE", frozenset())


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_owner_and_subject_go_through_a_proxy(world, monkeypatch, loopback_is_far, scheme):
    world.serve(numbered(1))
    cert, key = certificate(world.folder)
    (world.folder / "netrc").write_text("default login ann password from-netrc\n")
    monkeypatch.setenv("NETRC", str(world.folder / "netrc"))
    with shut_port() as far:
        url, tls = f"{scheme}://{far}", {"tls_cert": cert, "tls_key": key} if scheme == "https" else {}
        with proxy_to(world.start_publisher("far", ServerOptions(public_urls=(url,), **tls))) as (proxy, heads):
            monkeypatch.setenv(f"{scheme.upper()}_PROXY", f"http://ann:p%40ss@{proxy}")
            with Owner.open(world.folder / "owner", ca_file=cert) as owner:
                assert owner.publish(url).deliveries[0].error is None
            assert world.open_client("reader", url, ca_file=cert).documents() == ["doc.xml"]
    assert len(heads) == 2
    for head in heads:
        assert f"\nProxy-Authorization: {LOGIN}" in head and "\nAuthorization" not in head


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_that_fails_is_named_without_its_password(served, monkeypatch, loopback_is_far, scheme):
    with shut_port() as far, shut_port() as down, answering(lambda: response(b"", status=407)) as (strict, _):
        for proxy, cause in ((down, "connection refused"), (urlsplit(strict).netloc, "407")):
            monkeypatch.setenv(f"{scheme}_proxy", f"ann:SECRET@{proxy}")
            with pytest.raises(TransportError, match=f"through the proxy http://{proxy}.*{cause}") as refusal:
                served.open_client("reader", f"{scheme}://{far}").documents()
            assert "SECRET" not in str(refusal.value)


@pytest.mark.parametrize(
    ("address", "no_proxy", "is_direct"),
    [
        ("http://press.example", "", False),
        ("http://localhost:8470", "", True),
        ("http://127.0.0.1:8470", "other.example", True),
        ("http://[::1]:8470", "", True),
        ("http://press.example", "*", True),
        ("http://press.example", "a.example, PRESS.example", True),
        ("http://eu.press.example", "press.example", True),
        ("http://eu.press.example", ".press.example", True),
        ("http://eu.press.example", "*.press.example", True),
        ("http://express.example", "press.example", False),
        ("http://press.example", "press.example:80", True),
        ("http://press.example:8470", "press.example:80", False),
        ("http://192.0.2.7", "192.0.2.0/24", True),
        ("http://192.0.2.7", "2.7,192.0.3.0/24,::/0", False),
        ("http://[2001:db8::1]:8470", "[2001:db8::1]:8470", True),
        ("http://[2001:db8::1]", "2001:db8::/32", True),
        ("https://press.example", "", True),
    ],
)
def test_which_addresses_use_the_proxy(monkeypatch, address, no_proxy, is_direct):
    monkeypatch.setenv("http_proxy", "proxy.example:3128")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert (proxy_for(address) is None) == is_direct


@pytest.mark.parametrize("value", ["socks5://ann:SECRET@proxy.example", "http://ann:SECRET@proxy.example:port"])
def test_a_proxy_that_cannot_be_used_is_not_gone_around(monkeypatch, value):
    monkeypatch.setenv("ALL_PROXY", value)
    with pytest.raises(TransportError, match=r"all_proxy does not name an HTTP proxy.*no_proxy") as refusal:
        proxy_for("https://press.example")
    assert "SECRET" not in str(refusal.value)


@contextmanager
def answering(*answers):
    """Gives each answer in turn, and the last from then on. Also notes each request's method and headers."""
    asked = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            (method, route, _), headers = self.rfile.readline().decode().split(), http.client.parse_headers(self.rfile)
            self.rfile.read(int(headers.get("Content-Length", 0)))
            if route == SITE_ROUTE:
                self.wfile.writelines(no_site_file())
                return
            asked.append((method, headers))
            self.wfile.writelines(answers[min(len(asked), len(answers)) - 1]())

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}", asked
        finally:
            server.shutdown()


def test_a_subject_asks_its_other_publishers_before_it_waits(served, waits):
    def busy():
        return response(b"", "Retry-After: 7", status=429)

    with answering(busy) as (url, asked), shut_port() as down:
        assert served.open_client("reader", url, served.url).documents() == ["doc.xml"]
        assert (waits, len(asked)) == ([], 1)
        with pytest.raises(TransportError, match="every publisher failed"):
            served.open_client("reader", url, f"http://{down}").documents()
        assert waits == [7] * 5


def test_a_subject_waits_out_its_allowance(world):
    for number in range(62):
        world.owner.add(b"<r/>", f"{number}.xml")
    world.serve(b"<r/>", document_id="doc")
    url = world.start_publisher("publisher", ServerOptions(requests_per_minute=60))
    assert len(world.open_client("reader", url).query_all("*.xml", "/r")) == 62


@pytest.mark.parametrize(
    ("status", "header", "expected"),
    [
        (429, "2", [2] * 5),
        (429, "0", [1] * 5),
        (429, "25", [25, 25]),
        (503, "3", [3]),
        (503, formatdate(0, usegmt=True), [1]),
        (429, formatdate(time.time() + 10**6, usegmt=True), []),
        (429, "9" * 5000, []),
        (429, "-1", []),
        (429, "nan", []),
        (500, "1", []),
    ],
    ids=lambda value: str(value)[:8],
)
def test_retry_after_is_honoured_within_a_bound(served, waits, status, header, expected):
    with (
        answering(lambda: response(b"", f"Retry-After: {header}", status=status)) as (url, asked),
        pytest.raises(TransportError, match=f"answered {status}"),
    ):
        served.open_client("reader", url).documents()
    assert waits == expected
    assert len({headers[HEADER] for _, headers in asked}) == len(expected) + 1


@pytest.mark.parametrize(
    ("location", "named"),
    [("https://press.example/new/v1/query", "https://press.example/new;"), ("/login", "{url}/login;"), ("//[", "//[;")],
)
def test_a_redirect_is_named_and_not_followed(served, location, named):
    with answering(lambda: response(b"", f"Location: {location}", status=308)) as (url, asked):
        with pytest.raises(TransportError) as refusal:
            served.open_client("reader", url).documents()
        assert f"redirects to {named.format(url=url)}" in str(refusal.value) and len(asked) == 1


def test_a_server_that_lacks_the_route_is_said_to_be_another_or_older(served):
    with pytest.raises(TransportError, match=r"404: it has no /v1/update, so it is not a Proofpress server.*older"):
        served.client("reader").update(served.url, "doc.xml", xupdate("remove", "//v"))
    with fake_server(lambda *_: response(b"<html>", status=405)) as url, pytest.raises(TransportError, match="older"):
        served.owner.publish(url)
    with connect(served.url) as connection:
        connection.sendall(f"GET {messages.QUERY} HTTP/1.0\r\n\r\n".encode())
        assert b"\r\nAllow: POST\r\n" in connection.recv(4096)


def test_a_get_is_unsigned_and_has_the_same_bounds():
    async def fetch(url):
        caller = Caller()
        try:
            assert await caller.get(url, "/file") == b"content"
            with pytest.raises(TransportError, match="limit of 3 bytes"):
                await caller.get(url, "/file", limit=3)
            with pytest.raises(StatusError) as refusal:
                await caller.get(url, "/file")
            assert refusal.value.status == 404
        finally:
            await caller.close()

    found = [lambda: response(b"content")] * 2
    with answering(*found, lambda: response(b"", status=404)) as (url, asked):
        asyncio.run(fetch(url))
    assert [(method, HEADER in headers) for method, headers in asked] == [("GET", False)] * 3
