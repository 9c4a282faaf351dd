"""Whatever a publisher sends back, a subject and an owner refuse it within their limits."""

import gzip
import random
import time
import tracemalloc
from itertools import chain, repeat

import pytest
import zstandard

from proofpress.common import limits
from proofpress.common.errors import DeniedError, InputError, ProofpressError, TamperedError, TransportError
from proofpress.common.protocol import messages
from proofpress.common.xml import wire
from tests.services.tools import fake_server, numbered, response, xupdate
from tests.support.liar import ask
from tests.support.world import World, canonical

START = wire.envelope("Reply").encode() + b"\n"
OPEN = b"HTTP/1.1 200 OK\r\n\r\n"
GZIP, ZSTD = "Content-Encoding: gzip", "Content-Encoding: zstd"


def dribble():
    yield OPEN + START
    for _ in range(500):
        time.sleep(0.02)
        yield b" "


# Endless streams stop after several times the limit, so that a fault fails a test and does not hang it.
ANSWERS = {
    "nothing": (list, TransportError),
    "not http": (lambda: [b"\x00\xff\r\n\r\n"], TransportError),
    "empty": (lambda: response(b""), TamperedError),
    "a web page": (lambda: response(b"<html>"), TamperedError),
    "cut short": (lambda: [response(START * 9)[0], START], TransportError),
    "unclosed": (lambda: response(START), TamperedError),
    "entities": (lambda: response(b'<!DOCTYPE a [<!ENTITY e "x">]>' + START + b"&e;</Reply>"), TamperedError),
    "announced as huge": (lambda: [b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n"], TransportError),
    "endless": (lambda: chain([OPEN + START], repeat(b" " * limits.MB, 64)), TransportError),
    "endless headers": (lambda: chain([b"HTTP/1.1 200 OK\r\n"], repeat(b"A: b\r\n" * 999, 999)), TransportError),
    "endless refusal": (lambda: chain([b"HTTP/1.1 403 No\r\n\r\n{"], repeat(b" " * limits.MB, 64)), TransportError),
    "slow": (dribble, TransportError),
    "gzip bomb": (lambda: response(gzip.compress(START + bytes(20 * limits.MB)), GZIP), TransportError),
    "bad gzip": (lambda: response(START, GZIP), TamperedError),
    "two gzips": (lambda: response(gzip.compress(START) * 2, GZIP), TransportError),
    "zstd bomb": (lambda: response(zstandard.compress(START + bytes(20 * limits.MB)), ZSTD), TransportError),
    "bad zstd": (lambda: response(START, ZSTD), TamperedError),
    "two zstds": (lambda: response(zstandard.compress(START) * 2, ZSTD), TransportError),
    "redirect": (lambda: response(b"", "Location: /elsewhere", status=307), TransportError),
    "deep refusal": (lambda: response(b'{"message":' + b"[" * 4000, status=403), TransportError),
    "false verdict": (
        lambda: response(b'{"error":"no-such-document","message":"\\u001b[2J\\ud800"}', status=403),
        DeniedError,
    ),
}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with World(tmp_path_factory.mktemp("served")) as world:
        world.serve(numbered(1))
        yield world


@pytest.mark.parametrize("name", ANSWERS)
def test_a_bad_answer(served, name, monkeypatch):
    make, kind = ANSWERS[name]
    routes = set()
    if name == "slow":
        monkeypatch.setattr(limits, "ANSWER_SECONDS", 0.2)

    with fake_server(lambda route, *_: routes.add(route) or make()) as url:
        client = served.open_client("reader", url, max_reply_bytes=4 * limits.MB)
        with pytest.raises(kind) as refusal:
            client.query("doc.xml", "//v")
        assert str(refusal.value).isprintable()
        assert routes == {messages.QUERY}
        for attempt in (
            lambda: client.update(url, "doc.xml", xupdate("remove", "//v")),
            lambda: client.join(url, served.owner.invite("guest")),
            lambda: served.owner.publish(url),
        ):
            with pytest.raises(ProofpressError) as refusal:
                attempt()
            assert not isinstance(refusal.value, InputError)


@pytest.mark.parametrize("coding", [GZIP, ZSTD])
def test_an_answer_is_no_bomb_just_because_its_start_packs_well(served, coding):
    honest = ask(served, "reader", "doc.xml").reply
    body = honest + b" " * 20 * limits.MB + b"<!--%b-->" % random.Random(0).randbytes(limits.MB).hex().encode()
    head, packed = response((gzip if coding == GZIP else zstandard).compress(body), coding)

    def in_two_parts(*_):
        yield head + packed[: 32 * limits.KB]
        time.sleep(0.2)
        yield packed[32 * limits.KB :]

    with fake_server(in_two_parts) as url:
        assert canonical(served.open_client("reader", url).query("doc.xml", "/").result[0]) == canonical(numbered(1))


@pytest.mark.parametrize("coding", [GZIP, ZSTD])
def test_a_bomb_within_the_limit_on_size_is_not_unpacked(served, coding):
    packed = (gzip if coding == GZIP else zstandard).compress(START + bytes(64 * limits.MB))
    with fake_server(lambda *_: response(packed, coding)) as url:
        client = served.open_client("reader", url)
        tracemalloc.start()
        try:
            with pytest.raises(TransportError, match="what it may unpack to"):
                client.query("doc.xml", "//v")
            assert tracemalloc.get_traced_memory()[1] < 56 * limits.MB
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(
    "status",
    [b"{" + b'"a":[],' * 3_000_000, b'{"format":1}', b'{"format":1,"checkpoint":"<a>","documents":[]}'],
    ids=["huge", "empty", "forged"],
)
def test_a_bad_status(served, status):
    with fake_server(lambda *_: response(status)) as url, pytest.raises(TransportError, match="does not answer as"):
        served.owner.publish(url)


@pytest.mark.parametrize("piece", [b"<a/>", b"<a>", b'<a b=""/>'], ids=["wide", "deep", "attributes"])
def test_millions_of_elements_are_not_built(served, piece):
    body = gzip.compress(START + b"<Trust>" + piece * (15 * limits.MB // len(piece)))
    with fake_server(lambda *_: response(body, GZIP)) as url:
        client = served.open_client("reader", url)
        tracemalloc.start()
        try:
            with pytest.raises(TamperedError, match="limit"):
                client.query("doc.xml", "//v")
            assert tracemalloc.get_traced_memory()[1] < 3 * 15 * limits.MB + 20 * limits.MB
        finally:
            tracemalloc.stop()
