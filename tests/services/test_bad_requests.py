"""Whatever is sent to either server, it answers with a clear refusal and carries on."""

import base64
import gzip
import json
import logging
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common import limits
from proofpress.common.errors import TransportError
from proofpress.common.protocol import messages
from proofpress.common.protocol.enrolment import parse_invitation
from proofpress.common.web.options import ServerOptions
from proofpress.common.web.requests import HEADER
from proofpress.publisher.store import Store
from tests.services.tools import (
    connect,
    eventually,
    head,
    is_healthy,
    listing_request,
    numbered,
    owner_key,
    policy_for,
    post,
    read_response,
    send,
    signed,
    subject_key,
    xupdate,
)
from tests.support.world import World

ROUTES = [messages.QUERY, messages.STATUS, messages.UPLOAD, messages.UPDATE, messages.ENROL]
LIMITS = {messages.UPLOAD: limits.UPLOAD_BYTES, messages.UPDATE: limits.UPDATE_BYTES}
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
LAUGHS = f'<!DOCTYPE a [<!ENTITY e0 "SECRET">{ENTITIES}]><a>&e9;</a>'
BODIES = [
    b"",
    b"SECRET",
    b"\xff\xfe\x00",
    b"null",
    b'{"format":1',
    b'{"format":2}',
    b'{"format":1}',
    b'{"format":1,"n":' + b"9" * 10_000 + b"}",
    b"[" * 500_000,
    b"]" * 20 + b"[" * 20,
    b'{"a":' * 100_000,
    b'"' + b"\\" * 500_001,
    gzip.compress(bytes(10**7)),
    LAUGHS.encode(),
    *(messages.encode(keys=text, key=text) for text in (LAUGHS, "<a>" * 100_000, "\ud800", "é", "<Keys/>", "")),
]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A world, and for each route its server and a key that the route accepts."""
    with World(tmp_path_factory.mktemp("served")) as world:
        world.serve(numbered("SECRET"), policy_for("reader"))
        service, invited = world.start_service(), parse_invitation(world.owner.invite("guest")).key
        urls = [world.url] * 3 + [service] * 2
        keys = [subject_key(world), owner_key(world), owner_key(world), subject_key(world), invited]
        world.routes = dict(zip(ROUTES, zip(urls, keys, strict=True), strict=True))
        yield world
        assert world.result("reader", "doc.xml", "count(//v)") == 40


@pytest.fixture(autouse=True)
def logs_hold_no_content(caplog):
    caplog.set_level(logging.INFO)
    yield
    assert not any("SECRET" in record.getMessage() for record in caplog.get_records("call"))


def is_refusal(status, answer):
    if status == 200:  # the owner signs its refusal of an update
        return answer.startswith(b"<Outcome") and b"error" in answer
    return 400 <= status < 500 and bool(json.loads(answer)["message"])


@pytest.mark.parametrize("route", ROUTES)
def test_malformed_bodies(served, route):
    url, key = served.routes[route]
    for body in BODIES:
        for signer in (key, Ed25519PrivateKey.generate()):
            assert is_refusal(*post(signer, url, route, body)), body[:40]


@pytest.mark.parametrize("route", ROUTES)
def test_malformed_headers(served, route):
    url, key = served.routes[route]
    sound = signed(key, url, route, b"{}")
    text = sound[HEADER]
    for header in (
        "",
        "SECRET",
        LAUGHS,
        text[:-9],
        text * 2,
        text.replace('nonce="', 'nonce="x'),
        "<a>" * 2000,
        "\xff",
    ):
        assert send(url, route, b"{}", {HEADER: header})[0] == 403
    assert send(url, route, b"{}")[0] == 403
    assert send(url, route, b"{}", sound | {"Content-Encoding": "gzip"})[0] == 415
    assert send(url, route)[0] == 405
    assert send(url, route + "/SECRET", b"{}")[0] == 404
    for raw in (
        b"SECRET\r\n\r\n",
        head(route, {"Long": "SECRET" * 2000}),
        head(route, {f"H{n}": n for n in range(1000)}),
        head(route, {"Content-Length": -1}),
        head(route, sound | {"Transfer-Encoding": "chunked"}) + b"SECRET\r\n",
    ):
        with connect(url) as connection:
            connection.sendall(raw)
            assert read_response(connection)[0] == 400


@pytest.mark.parametrize("route", ROUTES)
def test_oversized_and_truncated_bodies(served, route, monkeypatch):
    url, key = served.routes[route]
    with connect(url) as connection:
        length = LIMITS.get(route, limits.REQUEST_BYTES) + 1
        connection.sendall(head(route, signed(key, url, route, b"") | {"Content-Length": length}))
        assert read_response(connection)[0] == 413
    with connect(url) as connection:
        connection.sendall(head(route, signed(key, url, route, b"") | {"Content-Length": 100}) + b"{")
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)

    for name in ("REQUEST_BYTES", "UPDATE_BYTES", "UPLOAD_BYTES"):
        monkeypatch.setattr(limits, name, 10_000)
    with connect(url) as connection:
        chunk = b"1000\r\n" + bytes(0x1000) + b"\r\n"
        connection.sendall(head(route, signed(key, url, route, b"") | {"Transfer-Encoding": "chunked"}) + chunk * 4)
        assert read_response(connection)[0] == 413

    monkeypatch.setattr(limits, "REQUEST_SECONDS", 0.1)
    with connect(url) as connection:
        connection.sendall(head(route, signed(key, url, route, b"") | {"Content-Length": 100}) + b"{")
        assert read_response(connection)[0] == 408
    assert b'status="500"' not in send(url, "/metrics")[1]


def test_headers_that_never_end_are_cut_off(world, monkeypatch):
    monkeypatch.setattr(limits, "REQUEST_SECONDS", 0.3)
    url = world.start_publisher("impatient")
    with connect(url) as silent, connect(url) as dribbling:
        dribbling.sendall(b"POST /v1/query HTTP/1.1\r\nSlow: ")

        def is_cut_off():
            with suppress(ConnectionError):
                return not dribbling.send(b"x")
            return True

        eventually(is_cut_off)
        assert silent.recv(1) == b""


def test_requests_with_odd_fields(served):
    """Every field of a sound query and of a sound update, in turn, gets a value of another kind."""
    step = {"name": "item", "descendant": True}
    test = {"on": "attribute", "name": "id", "value": "i7"}
    anchor = {"steps": [step], "test": test, "take": "subtree", "attribute": None}
    query = json.loads(listing_request(served)) | {"document": "doc.xml", "anchors": [anchor]}
    nothing = base64.b64encode(xupdate("remove", "//none")).decode()
    update = json.loads(messages.UpdateRequest("reader", "doc.xml", nothing, False, False, None, "id").encode())
    odd = [None, True, -(10**30), 1.5, "", "\0", "\ud800", "{SECRET", "x" * 300, [], [[]], {}]
    for route, message, parts in (
        (messages.QUERY, query, [query, anchor, step, test]),
        (messages.UPDATE, update, [update]),
    ):
        url, key = served.routes[route]
        assert post(key, url, route, json.dumps(message).encode())[0] == 200
        for part in parts:
            for name, sound in list(part.items()):
                for part[name] in odd:
                    assert post(key, url, route, json.dumps(message).encode())[0] < 500, (name, part[name])
                part[name] = sound


def test_anchors_that_no_planner_would_make(served):
    choose, (url, key) = random.Random(1).choice, served.routes[messages.QUERY]
    names = ["list", "item", "v", "id", ""]

    def anchor():
        return {
            "steps": [
                {"name": choose([*names, None]), "descendant": choose([True, False])} for _ in range(choose([0, 1, 2]))
            ],
            "test": choose(
                [
                    None,
                    {"on": choose(["attribute", "child", "self"]), "name": choose(names), "value": choose(["i7", ""])},
                ]
            ),
            "take": choose(["subtree", "name", "attribute", "search"]),
            "attribute": choose([*names, None]),
        }

    query = json.loads(listing_request(served)) | {"document": "doc.xml"}
    for _ in range(300):
        body = json.dumps(query | {"anchors": [anchor() for _ in range(choose([0, 1, 3]))]}).encode()
        assert post(key, url, messages.QUERY, body)[0] in (200, 400), body
    for anchors in ([anchor()] * 257, [anchor() | {"steps": [{"descendant": True}] * 65}]):
        status, answer = post(key, url, messages.QUERY, json.dumps(query | {"anchors": anchors}).encode())
        assert (status, b"limit" in answer) == (400, True)


@pytest.mark.parametrize(
    ("xml", "words"),
    [
        (LAUGHS, "DOCTYPE"),
        ("<a>" * 5000 + "</a>" * 5000, "deep|nest"),
        ("<a>" + "<b/>" * 500_001 + "</a>", "limit"),
        ("<a>SECRET", "line 1"),
    ],
    ids=["entities", "deep", "wide", "cut"],
)
def test_hostile_xupdate(served, xml, words):
    url, key = served.routes[messages.UPDATE]
    request = messages.UpdateRequest(
        "reader", "doc.xml", base64.b64encode(xml.encode()).decode(), False, False, None, ""
    )
    status, answer = post(key, url, messages.UPDATE, request.encode())
    assert is_refusal(status, answer) and any(word in answer.decode() for word in words.split("|"))


def test_a_message_of_millions_of_values_is_refused_unparsed(served):
    url, key = served.routes[messages.UPDATE]
    assert b"values" in post(key, url, messages.UPDATE, b"[" + b"[]," * limits.MESSAGE_VALUES + b"0]")[1]


def test_each_subject_has_its_own_share_of_requests(world, monkeypatch):
    monkeypatch.setattr(limits, "RETRY_SECONDS", 0)
    world.subscribe("other")
    world.serve(numbered(1))
    url = world.start_publisher("publisher", ServerOptions(requests_per_minute=3))
    client, body = world.open_client("reader", url), listing_request(world, "other")
    with pytest.raises(TransportError, match=r"429.*3 requests a minute; try again in \d+ s"):
        for _ in range(4):
            client.documents()
    headers = signed(subject_key(world, "other"), url, messages.QUERY, body)
    assert [send(url, messages.QUERY, body, headers)[0] for _ in range(5)] == [200, 403, 403, 403, 403]
    assert world.open_client("other", url).documents() == []


def test_huge_queries_take_turns_and_stall_no_lookup(world, monkeypatch):
    world.subscribe("greedy")
    world.serve(numbered("x" * 500, 4000), policy_for("reader", "greedy"))
    go_on, reply = threading.Event(), Store.reply

    def held_back(*arguments):
        built = reply(*arguments)
        assert len(built.reply) < limits.MB or go_on.wait(30)
        return built

    monkeypatch.setattr(Store, "reply", held_back)
    monkeypatch.setattr(limits, "SLOW_REQUESTS_WAITING", 8)
    monkeypatch.setattr(limits, "RETRY_SECONDS", 0)
    greedy = world.client("greedy")
    with ThreadPoolExecutor(10) as pool:
        huge = [pool.submit(greedy.query, "doc.xml", "count(//v[contains(., 'x')])") for _ in range(10)]
        (refused,) = eventually(lambda: [each for each in huge if each.done()])
        assert "slow requests are waiting" in str(refused.exception())
        assert world.result("reader", "doc.xml", "count(//item[@id='i7'])") == 1
        assert is_healthy(world.url)
        go_on.set()
        assert [each.result().result for each in huge if each is not refused] == [4000] * 9
