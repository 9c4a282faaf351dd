"""Refusing a false reply of any shape takes at most three times its size, and the memory is then free again.

The limits are scaled down with the replies, so that the constant is little more than zlib's own tables.
"""

import gc
import tracemalloc
from contextlib import contextmanager

import pytest

from proofpress.common import limits
from proofpress.common.xml import wire
from proofpress.subject import TamperedError
from proofpress.subject.verifier import reply as verifier
from tests.services.tools import xupdate
from tests.support.liar import Forgery, ask, serving, stubbed
from tests.verifier.lies.content import THIRD

SIZE, CONSTANT = 128 * limits.KB, 400 * limits.KB
SALT, DIGEST, WIDE = "A" * 22, "A" * 43, "😀"


def many(piece):
    return lambda size: piece * (size // len(piece.encode()))


def numbered(piece):
    return lambda size: "".join(piece.format(f"{number:05x}") for number in range(size // (len(piece) + 3)))


def around(start, filling, end):
    return lambda size: start + filling(size) + end


def long(start, end):
    """One wide character makes Python take four bytes for every other."""
    return around(start + WIDE, many("x"), end)


def seeded(filling):
    return around(f'<g seed="{SALT}">', filling, "</g>")


def nested(start, end):
    return lambda size: start * (times := size // len((start + end).encode())) + end * times


_FILLER = WIDE + "x" * 1000
_PATH = f'<Path n="{{}}" Count="1" s="{SALT}" v=""'
_MODEL = f'<g shape="0" seed="{SALT}">{{}}</g>'
_LIKE = f'<like shape="0" seed="{SALT}">'
CONTENT, STRUCTURE = b"</g></Content>", b"</Structure>"

# For each shape: the kind of reply, what the false part goes before, and that part.
SHAPES = {
    "header: elements": ("query", b"</Trust>", many("<a/>")),
    "header: a text": ("query", b"</Entry>", long("", "")),
    "header: a value": ("query", b" first=", long(' a="', '"')),
    "envelope: attributes": ("query", b" format=", numbered(' a{}=""')),
    "envelope: a value": ("query", b" format=", long(' a="', '"')),
    "parts": ("query", b"</Reply>", many("<a/>")),
    "sign: elements": ("query", b"</Document>", many("<Entry/>")),
    "structure: path nodes": ("query", STRUCTURE, around('<Paths k="e" m="">', numbered(_PATH + "/>"), "</Paths>")),
    "structure: path sets": ("query", STRUCTURE, many('<Paths k="e" m=""/>')),
    "structure: nesting": (
        "query",
        STRUCTURE,
        nested(f'<Paths k="e" m="{_FILLER}">{_PATH.format(_FILLER)}>', "</Path></Paths>"),
    ),
    "structure: a text": ("query", STRUCTURE, long('<MhPath k="e" m="">', "</MhPath>")),
    "values: lookups": ("query", b"</Values>", many("<Lookup/>")),
    "values: distinct names": ("query", b"</Values>", numbered("<a{}/>")),
    "users: trails": ("query", b'"><Entry MhPath=', many(" c")),
    "users: a trail": ("query", b'"><Entry MhPath=', long(" ", "")),
    "marks: entries": ("query", b"</Marks>", many("<m/>")),
    "marks: a text": ("query", b"</Marks>", long("<m>", "</m><z/>")),
    "content: runs": ("query", CONTENT, seeded(many("<r>x</r>"))),
    "content: empty runs": ("query", CONTENT, seeded(many("<r/>"))),
    "content: groups": ("query", CONTENT, seeded(many("<g/>"))),
    "content: elements": ("query", CONTENT, seeded(many('<e n=""/>'))),
    "content: attributes": ("query", CONTENT, seeded(many('<a n=""/>'))),
    "content: long names": ("query", CONTENT, seeded(numbered(f'<a n="{_FILLER}{{}}"/>'))),
    "content: stubs": ("query", CONTENT, around("<MhPath>", many(f"0:{DIGEST} "), f"0:{DIGEST}</MhPath>")),
    "content: spaces for stubs": ("query", CONTENT, around("<MhPath>", many(" "), "</MhPath>")),
    "content: a run": ("query", CONTENT, seeded(long("<r>", "</r>"))),
    "content: a value": ("query", CONTENT, seeded(long('<a n="a"><![CDATA[', "]]></a>"))),
    "content: a name": ("query", CONTENT, seeded(long('<e n="', '"/>'))),
    "content: one tag's attributes": ("query", CONTENT, seeded(around("<g", numbered(' a{}=""'), "/>"))),
    "content: distinct attributes": ("query", CONTENT, seeded(numbered('<g a{}=""/>'))),
    "content: a comment": ("query", CONTENT, long("<!--", "--><z/>")),
    "content: nesting": ("query", CONTENT, seeded(nested(f'<e n="{_FILLER}">', "</e>"))),
    "content: bare nesting": ("query", CONTENT, seeded(nested("<g>", "</g>"))),
    "content: likes": (
        "query",
        CONTENT,
        around(_MODEL.format('<a n=""/>' * 11), many(f"{_LIKE}{chr(127) * 10}</like>"), ""),
    ),
    "content: a like's texts": ("query", CONTENT, around(_MODEL.format("<r>x</r>") + _LIKE, many("ab\x7f"), "</like>")),
    "content: a shape": ("query", CONTENT, around(_MODEL.partition("{")[0], numbered('<a n="{}"/>'), "</g>")),
    "content: shapes": ("query", CONTENT, seeded(lambda size: "".join(f'<g shape="{n}"/>' for n in range(size // 16)))),
    "listing: ids": ("listing", b"</Shelf>", numbered("<Id>{}</Id>")),
    "listing: an id": ("listing", b"</Id>", long("", "")),
    "listing: shelves": ("listing", b"</Listing>", many("<Shelf/>")),
    "absence: proofs": ("absence", b"</Shelf>", many("<Entry/>")),
    "saved: the question": ("saved", b" document=", long(' a="', '"')),
    "saved: content": ("saved", CONTENT, seeded(many('<e n="a"/>'))),
    "saved: replies": ("saved", b"</SavedReply>", many("<Reply/>")),
}


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(limits, "REPLY_PART_BYTES", 32 * limits.KB)
    monkeypatch.setattr(limits, "REPLY_PART_NODES", 1000)
    monkeypatch.setattr(limits, "REPLY_DEPTH", 1000)
    monkeypatch.setattr(limits, "REPLY_FREE_MARKS", 1000)
    monkeypatch.setattr("proofpress.common.xml.parts._CHUNK_BYTES", 4 * limits.KB)
    monkeypatch.setattr("proofpress.subject.verifier.content.MOST_WEIGHT", 4 * limits.KB)


@contextmanager
def measured():
    """With the collector off, so that only what is freed at once counts as freed."""
    gc.disable()
    tracemalloc.start()
    try:
        yield tracemalloc.get_traced_memory
    finally:
        tracemalloc.stop()
        gc.enable()


def inserted(reply, before, false):
    at = reply.rindex(before, 0, reply.index(b"</User>")) if before.startswith(b'">') else reply.index(before)
    return reply[:at] + false.encode() + reply[at:]


@pytest.mark.parametrize("shape", SHAPES)
def test_refusing_takes_at_most_three_times_the_size(clinic, small_limits, shape):
    kind, before, make = SHAPES[shape]
    honest = {
        "query": lambda: clinic.ask("p3", THIRD),
        "listing": lambda: clinic.ask("dora", document=None),
        "absence": lambda: clinic.ask("dora", document="none.xml"),
        "saved": lambda: clinic.saved("nina", THIRD),
    }[kind]()
    honest.outcome()
    told = honest.but(reply=inserted(honest.reply, before, make(SIZE)))
    with measured() as memory:
        assert told.outcome()["error"] in ("tampered", "incomplete")
        held, peak = memory()
    # The reply itself is the first of the three.
    assert peak < 2 * SIZE + CONSTANT and held < CONSTANT / 4


def test_a_true_reply_that_falls_short_at_its_end_is_no_dearer(world, small_limits):
    records = "".join(f'<p id="{number}"><name>{"x" * 40}</name></p>' for number in range(2500))
    world.serve(f"<r>{records}</r>".encode())
    whole = ask(world, "reader", "doc.xml", "/")
    forgery = Forgery(whole).change("(//r)[last()]", stubbed).done()
    with measured() as memory:
        assert forgery.outcome() == {"error": "incomplete"}
        assert memory()[1] < 2 * len(forgery.reply) + CONSTANT


def test_a_client_frees_each_false_reply_before_it_asks_the_next_publisher(world, small_limits):
    world.serve(b"<r>true</r>")
    false = inserted(ask(world, "reader", "doc.xml", "/").reply, CONTENT, seeded(long("<r>", "</r>"))(32 * SIZE))
    with serving(lambda: false) as first, serving(lambda: false) as second:
        client = world.open_client("reader", first, second, world.url)
        world.result("reader", "doc.xml", "/")
        with measured() as memory:
            answer = client.query("doc.xml", "string(/)")
            held, peak = memory()
    assert answer.result == "true" and [error.kind for error in answer.passed_over.values()] == ["tampered"] * 2
    assert peak < 3 * len(false) and held < len(false) / 4


def test_running_out_of_memory_passes_over_the_publisher(world, monkeypatch):
    world.serve(b"<r>true</r>")
    reply, authenticate = ask(world, "reader", "doc.xml", "/").reply, verifier.authenticate

    def short_of_memory(marks, *others):
        if b"<!--huge-->" in marks.message:
            raise MemoryError
        return authenticate(marks, *others)

    monkeypatch.setattr(verifier, "authenticate", short_of_memory)
    with serving(lambda: reply + b"<!--huge-->") as url:
        answer = world.open_client("reader", url, world.url).query("doc.xml", "string(/)")
    assert answer.result == "true" and "not enough memory" in str(answer.passed_over[url])


@pytest.mark.parametrize("filling", [many("<a/>"), long("", "")], ids=["elements", "a text"])
def test_a_false_receipt_is_read_only_as_far_as_the_limits(world, small_limits, filling):
    world.serve(b"<r/>")
    false, client = around(wire.envelope("Outcome"), filling, "</Outcome>")(6 * SIZE).encode(), world.client("reader")
    with serving(lambda: false) as url, measured() as memory:
        with pytest.raises(TamperedError, match="limit"):
            client.update(url, "doc.xml", xupdate("remove", "/r"))
        assert memory()[1] < 3 * len(false) + CONSTANT


def test_a_publisher_sends_no_narrowing_that_a_subject_could_not_read_whole(world, monkeypatch):
    world.owner.add_index("@n")
    world.serve(f"<r>{''.join(f'<v n={number!r}/>' for number in map(str, range(400)))}</r>".encode())
    xpath, client = "count(//v[@n > 9])", world.client("reader")
    counted = client.query("doc.xml", xpath, save=world.folder / "reply.xml")
    monkeypatch.setattr(limits, "REPLY_PART_NODES", 60)
    fetched = client.query("doc.xml", xpath, save=world.folder / "reply.xml")
    assert counted.result == fetched.result == 390 and counted.anchors != fetched.anchors
