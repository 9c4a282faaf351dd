"""Strangers and idle connections, in any number, keep no subscriber out."""

import http.client
import json
import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common import limits
from proofpress.common.protocol import messages
from proofpress.common.web import connections, gate
from proofpress.common.xml import wire
from tests.services.tools import (
    connect,
    eventually,
    head,
    is_healthy,
    listing_request,
    numbered,
    policy_for,
    post,
    publisher_process,
    read_response,
    signed,
    subject_key,
    xupdate,
)

pytestmark = pytest.mark.slow

NOBODY = messages.ReadRequest("0" * 32, None, (), ()).encode()
PADDING = b" " * (20 * limits.KB)


def test_more_idle_connections_than_descriptors_flood_no_log_and_keep_nobody_out(world):
    world.serve(numbered(1))

    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))

    with publisher_process(world, "--quiet", preexec_fn=few_descriptors) as publisher, ExitStack() as stack:
        world.owner.publish(publisher.url)
        idle = [stack.enter_context(connect(publisher.url)) for _ in range(150)]
        assert world.open_client("reader", publisher.url).documents() == ["doc.xml"]
        assert idle[0].recv(1) == b""
        idle[-1].sendall(b"GET /healthz HTTP/1.0\r\n\r\n")  # so the subject did not just wait for them all to time out
        assert read_response(idle[-1])[0] == 200
        assert publisher.log.count("\n") == 2 and "at the limit of 96 connections" in publisher.log


def test_a_full_server_closes_strangers_requests_and_not_a_subscribers(world, monkeypatch):
    world.serve(numbered(1))
    monkeypatch.setattr(limits, "CONNECTIONS", 8)
    monkeypatch.setattr(connections, "_GRACE_SECONDS", 0.3)
    url, body = world.start_publisher("publisher"), listing_request(world) + PADDING
    admitted, go_on, decode = threading.Event(), threading.Event(), messages.decode_read_request
    monkeypatch.setattr(
        messages, "decode_read_request", lambda body: admitted.set() or (go_on.wait(30) and decode(body))
    )
    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        stack.callback(go_on.set)
        subscribers = pool.submit(post, subject_key(world), url, messages.QUERY, body)
        assert admitted.wait(30)
        strangers = [stack.enter_context(connect(url)) for _ in range(12)]
        for connection in strangers:
            headers = signed(Ed25519PrivateKey.generate(), url, messages.QUERY, NOBODY)
            connection.sendall(head(messages.QUERY, headers | {"Content-Length": len(NOBODY)}))
        assert is_healthy(url) and strangers[0].recv(1) == b""
        go_on.set()
        assert subscribers.result()[0] == 200


@pytest.mark.parametrize("route", [messages.QUERY, messages.STATUS])
def test_strangers_with_any_number_of_keys_hold_one_thread(world, monkeypatch, route):
    world.serve(numbered(1))
    go_on, held = threading.Event(), []

    def holding_strangers(parse):
        def held_back(text):
            if ("0" * 32) in str(text):
                held.append(text)
                go_on.wait(30)
            return parse(text)

        return held_back

    monkeypatch.setattr(messages, "decode_read_request", holding_strangers(messages.decode_read_request))
    monkeypatch.setattr(wire, "parse_fragment", holding_strangers(wire.parse_fragment))
    monkeypatch.setattr(limits, "SLOW_REQUESTS_WAITING", 8)
    body = (NOBODY if route == messages.QUERY else messages.encode(keys="0" * 32)) + PADDING
    with ThreadPoolExecutor(10) as pool, ExitStack() as stack:
        stack.callback(go_on.set)
        sent = [pool.submit(post, Ed25519PrivateKey.generate(), world.url, route, body) for _ in range(10)]
        (refused,) = eventually(lambda: held and [each for each in sent if each.done()])
        assert refused.result()[0] == 429
        # This is the subscriber's first request here, and as large as theirs.
        assert post(subject_key(world), world.url, messages.QUERY, listing_request(world) + PADDING)[0] == 200
        world.publish()
        assert len(held) == 1


def test_strangers_share_one_allowance_and_are_slowed_once_it_is_spent(world, monkeypatch):
    world.serve(numbered(1))
    monkeypatch.setattr(limits, "STRANGER_REQUESTS_PER_MINUTE", 1)
    monkeypatch.setattr(gate, "_STRANGER_BURST", 4)  # the client spends one on asking whether this is a site
    monkeypatch.setattr(gate, "_HOLD_SECONDS", 0.2)
    url = world.start_publisher("publisher")

    def as_a_new_stranger():
        with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
            headers = signed(Ed25519PrivateKey.generate(), url, messages.QUERY, NOBODY)
            connection.request("POST", messages.QUERY, NOBODY, headers)
            response = connection.getresponse()
            return response.status, response.getheader("Retry-After"), response.read()

    client = world.open_client("reader", url)
    assert [client.documents() for _ in range(5)] == [["doc.xml"]] * 5
    assert [as_a_new_stranger()[0] for _ in range(3)] == [200] * 3
    started = time.monotonic()
    status, wait, answer = as_a_new_stranger()
    assert time.monotonic() - started >= 0.2
    assert status == 429 and 1 <= int(wait) <= 60 and "do not subscribe" in json.loads(answer)["message"]
    assert client.documents() == ["doc.xml"] and is_healthy(url)


def test_the_owners_service_slows_strangers_and_takes_a_subscribers_write(world, monkeypatch):
    world.serve(numbered(1), policy_for("reader"))
    monkeypatch.setattr(limits, "STRANGER_REQUESTS_PER_MINUTE", 1)
    monkeypatch.setattr(gate, "_STRANGER_BURST", 1)
    monkeypatch.setattr(gate, "_HOLD_SECONDS", 0.5)
    url = world.start_service()
    assert post(Ed25519PrivateKey.generate(), url, messages.UPDATE, b"{}")[0] == 403
    started = time.monotonic()
    assert post(Ed25519PrivateKey.generate(), url, messages.UPDATE, b"{}")[0] == 403
    assert time.monotonic() - started >= 0.5
    monkeypatch.setattr(gate, "_HOLD_SECONDS", None)  # holding anything back would fail
    assert world.client("reader").update(url, "doc.xml", xupdate("update", "//v", "2")).version == 2
