"""The commands for anonymous readers, for an operator who makes things public, and for whoever checks a reply."""

from pathlib import Path

import pytest

from tests.services.test_anonymous import ACT, POLICY
from tests.support.commands import run

KEY = ("--owner-key", "owner/owner.pub")


@pytest.fixture
def law(world):
    world.owner.add(b"<minutes>private</minutes>", "minutes.xml")
    world.owner.add(b"<act/>", "act0.xml")
    world.serve(ACT, POLICY, "act.xml")
    return world


def as_reader(*arguments, **expected):
    return run("subject", "--dir", "subjects/reader", *arguments, **expected)


def test_a_stranger_needs_no_folder_and_leaves_none(law, monkeypatch):
    monkeypatch.delenv("PROOFPRESS_SUBJECT_DIR")
    assert run("subject", "list", law.url, *KEY).out == "act.xml\nact0.xml\n"
    answer = run("subject", "query", law.url, "act.xml", "string(/)", *KEY, "--json").json
    assert (answer["result"], answer["anonymous"]) == ("OneTwo", True)
    run("subject", "query", law.url, "minutes.xml", "/", *KEY, status=4)
    assert not Path("data").exists()
    run("subject", "--dir", "kept", "list", law.url, *KEY)
    assert len(list(Path("kept").glob("anonymous/*/trust.json"))) == 1


def test_the_operator_sees_what_is_public(law):
    assert run("owner", "status").out.endswith("\nPUBLIC\nact.xml\nact0.xml\n")
    checked = run("owner", "policy", "check").out
    assert "public: part of act.xml, under rules acts, paywall\n" in checked
    assert "public: all of act0.xml, under rule acts\n" in checked
    assert "paid" not in run("owner", "view", "act.xml", "--as", "anonymous").out
    assert "rule paywall" in run("owner", "explain", "act.xml", "//note", "--as", "anonymous").out

    Path("closed.xml").write_bytes(POLICY.replace(b"everyone", b"subscribers"))
    assert "act.xml: anonymous readers would gain 0 nodes" in run("owner", "policy", "check", "closed.xml").out
    run("owner", "policy", "set", "closed.xml")
    assert run("owner", "status", "--json").json["public"] == ["act.xml", "act0.xml"]  # until it is published
    run("owner", "publish")
    assert run("owner", "status").out.endswith("Nothing is public\n")


def test_a_subscriber_may_be_called_anonymous(law):
    law.subscribe("anonymous")
    assert "paid" in run("owner", "view", "act.xml", "--as", "anonymous").out
    assert "paid" not in run("owner", "view", "act.xml", "--as", "").out


def test_anyone_checks_a_subscribers_reply(law):
    saving = as_reader("query", law.url, "act.xml", "count(//section[@id=$n][note])", "--var", "n=s1", "--save", "r")
    assert "discloses your name" in saving.err and "section" in saving.err
    checked = run("verify", "r", *KEY, "--html", "r.html")
    assert checked.out == "1\n" and "reader" in Path("r.html").read_text()
    for said in ("subscriber 'reader'", "[@id=$n]", "$n='s1'", "act.xml, version 1", "as of its checkpoint's time"):
        assert said in checked.err
    Path("r").write_bytes(Path("r").read_bytes().replace(b"paid", b"free"))
    assert run("verify", "r", *KEY, "--json", status=3).json["error"] == "tampered"


def test_anyone_checks_a_strangers_reply_and_letters_that_look_alike_are_spelt_out(law):
    run("subject", "query", law.url, "act.xml", "count(//secti\u043en)", *KEY, "--save", "r")
    checked = run("verify", "r", *KEY, "--now")
    assert checked.out == "0\n" and "the anonymous view" in checked.err and "secti\\u043en" in checked.err


def test_another_subjects_reply_is_refused_but_not_called_tampered(law):
    law.subscribe("jane")
    as_reader("query", law.url, "act.xml", "/", "--save", "r")
    refusal = run("subject", "verify", "r", "--json", status=4).json
    assert refusal["error"] == "denied" and "genuine reply to 'reader'" in refusal["message"]


def test_an_old_reply_checks_against_the_key_chain_and_its_signer_is_called_retired(law):
    as_reader("query", law.url, "act.xml", "count(//note)", "--save", "r")
    assert run("verify", "r", *KEY, "--json").json["signer_retired"] is False
    for _ in range(2):
        run("owner", "rotate-key")
    Path("owner.keys").write_bytes(run("owner", "key-chain").raw)
    assert "key chain" in run("verify", "r", *KEY, status=3).err
    checked = run("verify", "r", "--owner-key", "owner.keys", "--json", "--html", "r.html")
    assert (checked.json["result"], checked.json["signer_retired"]) == (1, True)
    assert "has retired the key" in checked.err and "by a retired key" in Path("r.html").read_text()
    run("verify", "r", "--owner-key", "owner.keys", "--now", status=3)

    law.publish()
    assert run("subject", "list", law.url, "--owner-key", "owner.keys").out == "act.xml\nact0.xml\n"
    Path("owner.keys").write_bytes(Path("owner.keys").read_bytes().replace(b'sequence="', b'sequence="9'))
    assert "sound key chain" in run("verify", "r", "--owner-key", "owner.keys", status=1).err
