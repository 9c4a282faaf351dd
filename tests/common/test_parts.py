"""Reading a message a part at a time gives what reading it whole does, and keeps to its limits."""

import random
from xml.etree import ElementTree

import pytest

from proofpress.common import limits
from proofpress.common.errors import TamperedError
from proofpress.common.xml import wire
from proofpress.common.xml.parts import Part, PartsInOrder

TEXTS = ["", "x", "&amp;&#x1F600;ż", "<![CDATA[</a></b><a>]]>", "a<!-- </a> -->b", "ż" * 40_000]


def random_element(rng, depth):
    name, attribute = rng.choice("ab"), rng.choice(["", " k='/>'", ' k = "&lt;ż"', f' k="{"v" * 70_000}"'])
    if rng.random() < 0.2:
        return f"<{name}{attribute}/>"
    children = [random_element(rng, depth - 1) for _ in range(rng.randrange(4) if depth else 0)]
    return f"<{name}{attribute}>{rng.choice(['', ' ', '<!--<a>-->']).join(children) or rng.choice(TEXTS)}</{name} >"


def plain(element):
    return element.tag, element.attrib, [plain(child) for child in element] or element.text


@pytest.mark.parametrize("seed", range(25))
def test_every_way_of_reading_agrees_with_a_whole_parse(seed):
    rng = random.Random(seed)
    data = f"<?xml version='1.0'?><r>{''.join(random_element(rng, 2) for _ in range(4))}</r>\n".encode()
    expected = ElementTree.fromstring(data)
    assert plain(Part(data).tree()) == plain(expected)
    assert [plain(part.tree()) for part in Part(data)] == [plain(child) for child in expected]
    assert [part.count() for part in Part(data)] == [len(child) for child in expected]
    assert [part.start_tag().attrib for part in Part(data)] == [child.attrib for child in expected]


@pytest.mark.parametrize(
    "data",
    [b"", b"<r>", b"<r><a></r>", b"<r></a>", b"<r/><r/>", b"<r></r>x", b"<!DOCTYPE r><r/>", b"<r><a>&e;</a></r>"],
)
@pytest.mark.parametrize("read", [Part.tree, Part.count, list])
def test_what_is_ill_formed_is_refused_however_it_is_read(data, read):
    with pytest.raises(TamperedError):
        read(Part(data))


def test_parts_are_handed_out_by_name():
    parts = PartsInOrder(Part(b"<r><a/><b/></r>"))
    assert parts.take_if("b") is None and parts.take("a").tag == "a"
    with pytest.raises(TamperedError, match="has b where c belongs"):
        parts.take("c")
    with pytest.raises(TamperedError, match="has b where it should end"):
        parts.finish()


def test_too_many_nodes_are_not_built(monkeypatch):
    monkeypatch.setattr(limits, "REPLY_PART_NODES", 101)
    assert len(wire.parse(b"<a>%s</a>" % (b'<b c=""/>' * 50))) == 50
    with pytest.raises(TamperedError, match="more than the limit of 101 nodes"):
        wire.parse(b"<a>%s</a>" % (b'<b c=""/>' * 51))


def test_a_text_or_a_list_of_words_may_be_longer_than_a_tag(monkeypatch):
    monkeypatch.setattr(limits, "REPLY_PART_BYTES", 100_000)
    filling, texts = "ż ".encode() * 100_000, []
    Part(b"<r><a>%s<![CDATA[%s]]></a></r>" % (filling, filling)).each_leaf("a", lambda _, text: texts.append(text))
    assert texts == [filling * 2]
    long_tag = b'<r><a b="%s"/></r>' % filling
    assert list(next(iter(Part(long_tag))).words("b")) == filling.split()
    with pytest.raises(TamperedError, match="a tag or a comment over the limit"):
        Part(long_tag).each_leaf("a", print)
