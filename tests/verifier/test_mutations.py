"""Edits each node and attribute of real replies in turn. No edit gives another answer, or any exception but ours."""

import copy
import random

import pytest
from lxml import etree

from proofpress.common import limits
from proofpress.subject import TamperedError
from tests.verifier import reference
from tests.verifier.truths import REFUSALS, TRUTHS

FAILED = ({"error": "tampered"}, {"error": "incomplete"})
REPLIES = {name: ask for name, (ask, _) in (TRUTHS | REFUSALS).items()}
CHOSEN = "lookup_by_attribute restricted_prolog saved_search listing hidden_document revoked_subject".split()
CHOSEN += ["together_by_id", "whole_view_with_likes", "likes_that_are_counted"]
NARROWED = "test_on_a_path rarest_of_two_tests count_in_a_range first_after_one_that_is_hidden range_of_numbers".split()
TAGS = "r g e a t c p x MhPath Paths Entry Absent Lookup Index Range f b h like".split()
ODD_TEXTS = ["", " ", "-1", "٣", "9" * 5000, ":", "|", "0:", "<a/>", "é\n", reference.SEPARATOR]


def other_texts(rng, text):
    at = rng.randrange(len(text)) if text else 0
    yield text[:at] + ("1" if text[at : at + 1] == "0" else "0") + text[at + 1 :]
    yield rng.choice([text[:-1], text + text, text + " ", *ODD_TEXTS])


def edits(rng, element):
    """Functions that each make one change to the same element in a copy of the reply."""
    if element.getparent() is not None:
        yield lambda e: e.getparent().remove(e)
        yield lambda e: e.addnext(copy.deepcopy(e))
        yield lambda e: e.getparent().insert(0 if e.getprevious() is not None else len(e.getparent()), e)
    yield lambda e: setattr(e, "tag", rng.choice(TAGS))
    yield lambda e: e.append(etree.Element(rng.choice(TAGS)))
    yield lambda e: e.set(rng.choice(["m", "h", "k", "d", "p", "u", "seed"]), rng.choice(["1", "A" * 22, "A" * 43]))
    if element.xpath("ancestor::Content"):
        yield lambda e: e.set("shape", rng.choice("01"))
    for text in other_texts(rng, element.text or ""):
        yield lambda e, text=text: setattr(e, "text", text)
    for name, value in element.items():
        yield lambda e, name=name: e.attrib.pop(name)
        for text in other_texts(rng, value):
            yield lambda e, name=name, text=text: e.set(name, text)


def written(root):
    data = etree.tostring(root, encoding="utf-8")
    return data.replace(b" format=", reference.NAMESPACE + b" format=")


@pytest.mark.parametrize("name", CHOSEN + [pytest.param(name, marks=pytest.mark.slow) for name in NARROWED])
def test_no_edit_of_a_node_or_attribute_changes_the_answer(clinic, name):
    rng, honest = random.Random(name), REPLIES[name](clinic)
    root, expected, failures = reference.parse(honest.reply), honest.outcome(), []
    assert honest.but(reply=written(root)).outcome() == expected
    for index, element in enumerate(root.iter()):
        if name in NARROWED and not element.xpath(
            "ancestor-or-self::Narrowing | ancestor::Content[$end]", end="first" in name
        ):
            continue  # the rest is as in the other replies
        for edit in edits(rng, element):
            mutant = copy.deepcopy(root)
            edit(list(mutant.iter())[index])
            outcome = honest.but(reply=written(mutant)).outcome()
            assert outcome == expected or outcome in FAILED, written(mutant)
            failures.append(outcome != expected)
    assert sum(failures) > len(failures) / 2


def test_no_edit_of_a_byte_changes_the_answer(clinic):
    rng, honest = random.Random(0), REPLIES["saved_lookup"](clinic)
    expected = honest.outcome()
    for _ in range(500):
        at = rng.randrange(len(honest.reply))
        junk = rng.choice([b"", b"\0", b"\xff", b"\xed\xa0\x80", b"&#0;", b"&e;", b"<!---->", rng.randbytes(1)])
        outcome = honest.but(reply=honest.reply[:at] + junk + honest.reply[at + 1 :]).outcome()
        assert outcome == expected or outcome in FAILED, (at, junk)


@pytest.mark.parametrize(
    "reply",
    [
        b"",
        b"\xff\xfe<\0a\0/\0>\0",
        b'<?xml version="1.0" encoding="shift_jis"?><Reply/>',
        b'<?xml version="1.0" encoding="no-such"?><Reply/>',
        b'<!DOCTYPE Reply SYSTEM "reply.dtd"><Reply/>',
        b'{"error": "none"}',
    ],
)
def test_what_is_not_a_reply_is_tampered(clinic, reply):
    assert clinic.ask("p3").but(reply=reply).outcome() == {"error": "tampered"}


@pytest.mark.parametrize(
    ("before", "start", "end"),
    [
        (b"</g></Content>", b'<g s="%s">', b"</g>"),
        (b"</Structure>", b'<Paths k="e" m=""><Path n="" Count="1" s="%s" v="">', b"</Path></Paths>"),
    ],
)
@pytest.mark.parametrize(("excess", "words"), [(-4, "the owner signed"), (4, "nests deeper than the limit")])
def test_the_deepest_nesting_is_hashed_and_deeper_is_refused(clinic, before, start, end, excess, words):
    honest, times = clinic.ask("p3", "//name"), (limits.REPLY_DEPTH + excess) // end.count(b"<")
    reply = honest.reply.replace(before, start % (b"A" * 22) * times + end * times + before)
    with pytest.raises(TamperedError, match=words):
        honest.but(reply=reply).verify()
