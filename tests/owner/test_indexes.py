"""Adding, keeping up and removing indexes."""

import sqlite3
from contextlib import closing

import pytest

from proofpress.common.errors import InputError
from proofpress.common.proof.anchors import is_basic
from proofpress.common.protocol import messages
from proofpress.subject import Subject

pytestmark = pytest.mark.slow

SOURCE = f"<r>{''.join(f'<a><v>{n}</v></a>' for n in range(300))}</r>".encode()
CHEAP = "//a[v >= 7 and v < 10]/v/text()"


def ask(world, xpath=CHEAP):
    return world.client("reader").query("doc.xml", xpath)


def live_pages(world):
    with closing(sqlite3.connect(next((world.folder / "publisher").glob("*.db")))) as db:
        return db.execute("SELECT count(*) FROM publisher_pages WHERE died IS NULL").fetchone()[0]


def test_an_index_is_a_draft_until_published_and_leaves_nothing_when_removed(world):
    world.owner.add(b"<other/>", "other.xml")
    world.serve(SOURCE)
    pages = live_pages(world)
    world.owner.add_index("v")
    assert "`proofpress owner index add v`" in ask(world).why_wide[0]
    assert world.publish().signed == ["doc.xml"]
    answer = ask(world)
    assert (answer.result, answer.why_wide, answer.version) == (["7", "8", "9"], [], 1)
    assert answer.cost["content"] < 3000
    assert world.publish().signed == []
    world.owner.remove_index("v")
    assert world.publish().signed == ["doc.xml"]
    assert ask(world).why_wide and live_pages(world) == pages


def test_a_second_value_under_one_element_stops_two_bounds_from_meeting(world):
    world.owner.add_index("v")
    world.serve(SOURCE)
    for change, result, anchor in (
        ("<x:append select='/r/a[1]'><v>299</v></x:append>", ["0", "299", "7", "8", "9"], "//a[v to 10]"),
        ("<x:remove select='/r/a[1]/v[2]'/>", ["7", "8", "9"], "//a[v from 7 to 10]"),
    ):
        update = f"<x:modifications version='1.0' xmlns:x='http://www.xmldb.org/xupdate'>{change}</x:modifications>"
        world.owner.update("doc.xml", update.encode())
        world.publish()
        answer = ask(world)
        assert (answer.result, answer.anchors) == (result, [anchor])


def test_values_that_agree_for_longer_than_a_key_are_all_found(world):
    values = [f"{'x' * length}{n:03}" for length in (60, 5000) for n in range(150)]
    world.owner.add_index("@k")
    world.serve(f"<r>{''.join(f'<a k={value!r}/>' for value in values)}</r>".encode())
    for start in ("x" * 60 + "01", "x" * 5000 + "01"):
        assert ask(world, f"//a[starts-with(@k, '{start}')]/@k").result == [v for v in values if v.startswith(start)]
        assert ask(world, f"count(//a[starts-with(@k, '{start}')])").result == 10


def test_names_are_expanded_and_checked(world):
    owner = world.owner
    owner.add_index("b", "@h:k", "{urn:h}a", "h:a", "@xml:lang", namespaces={"h": "urn:h"})
    names = ["@{http://www.w3.org/XML/1998/namespace}lang", "@{urn:h}k", "b", "{urn:h}a"]
    assert owner.indexes() == names
    for name, words in (("a/b", "cannot be indexed"), ("*", "cannot be"), ("", "cannot be"), ("q:a", "not bound")):
        with pytest.raises(InputError, match=words):
            owner.add_index("c", name)
    with pytest.raises(InputError, match="no index of '@b'"):
        owner.remove_index("b", "@b")
    assert owner.indexes() == names


def test_a_publisher_of_the_first_release_is_sent_a_basic_plan(world, monkeypatch, tmp_path):
    world.serve(SOURCE)
    decode, refused = messages.decode_read_request, []

    def as_released(body):
        if not is_basic((request := decode(body)).anchors):
            refused.append(request)
            raise InputError("the message needs 'steps' as a list")  # the release's answer to a choice
        return request

    monkeypatch.setattr(messages, "decode_read_request", as_released)
    for _ in range(2):
        answer = world.client("reader").query("doc.xml", "count(//a)", save=tmp_path / "reply.xml")
        assert (answer.result, answer.anchors) == (300, ["//a (name only)"])
        assert answer.why_wide[0].startswith(f"{world.url} runs an older Proofpress")
    assert len(refused) == 1
    assert Subject(world.home("reader")).verify(tmp_path / "reply.xml").result == 300
