import gzip
import json
import shutil
from pathlib import Path

import pytest

from proofpress.publisher import Publisher
from tests.support.commands import run
from tests.support.data import EXAMPLES
from tests.support.world import canonical


def owner(*arguments, **expected):
    return run("owner", *arguments, **expected)


def versions():
    return {each["id"]: each["version"] for each in owner("status", "--json").json["documents"]}


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.fixture
def _empty():
    owner("init")


def test_the_folder_is_the_option_then_the_variable_then_the_data_folder(monkeypatch, tmp_path):
    owner("--dir", "chosen", "init")
    owner("init")
    monkeypatch.delenv("PROOFPRESS_OWNER_DIR")
    monkeypatch.setenv("HOME", str(tmp_path / "data"))
    owner("init")
    assert sorted(key.relative_to(tmp_path).parts[0] for key in tmp_path.rglob("owner.pub")) == [
        "chosen",
        "data",
        "owner",
    ]


def test_the_store_can_be_elsewhere(tmp_path):
    owner("init", "--database", f"sqlite:///{tmp_path}/elsewhere.db")
    owner("add", "-", "--id", "a", stdin=b"<a/>")
    assert versions() == {"a": 1}
    assert Path("elsewhere.db").exists() and not Path("owner/owner.db").exists()


@pytest.mark.usefixtures("_empty")
class TestAdd:
    def test_files_folders_gzip_and_standard_input(self):
        for name in ("one.xml", "in/two.XML", "in/deep/two.XML", "in/.hidden.xml", "in/.git/x.xml", "in/notes.txt"):
            write(name, "<a/>")
        write("in/é.xml.gz", gzip.compress(b"<packed/>"))
        Path("in/link.xml").symlink_to("../one.xml")
        added = owner("add", "one.xml", "in")
        assert added.out == "" and "link.xml is not a plain file" in added.err
        owner("add", "-", "--id", "one.xml", stdin=gzip.compress("<b>é</b>".encode("utf-16")))
        assert versions() == {"one.xml": 2, "two.XML": 1, "deep/two.XML": 1, "é.xml": 1}
        assert owner("export", "one.xml").out == "<b>é</b>\n"
        assert owner("export", "one.xml", "--version", "1").out == "<a/>\n"

    def test_a_bad_file_is_named_and_the_rest_are_added(self):
        for name, xml in (("a.xml", "<a/>"), ("b.xml", "<b>\n<c></b>"), ("c.xml", "<c/>")):
            write(f"in/{name}", xml)
        lines = owner("add", "in", "gone.xml", status=1).err.splitlines()
        assert lines[1].startswith("error: in/b.xml") and "2" in lines[1]
        assert lines[3].startswith("error: gone.xml")
        assert lines[-1] == "error: added 2 of 4 files, and left out 2"
        assert versions() == {"a.xml": 1, "c.xml": 1}

    def test_two_files_cannot_have_one_id(self):
        write("a/x.xml", "<a/>")
        write("b/x.xml.gz", gzip.compress(b"<b/>"))
        assert "a/x.xml and b/x.xml.gz would both have the id 'x.xml'" in owner("add", "a", "b", status=1).err
        owner("add", "a", "b", "--id", "x", status=2)
        assert versions() == {}

    def test_dtds_and_entities(self):
        write("part.txt", "secret")
        write("doc.xml", '<!DOCTYPE a SYSTEM "gone.dtd" [<!ENTITY e SYSTEM "part.txt">]><a>&e;</a>')
        write("other/a.dtd", '<!ATTLIST a kind CDATA "plain">')
        assert "--external-entities" in owner("add", "doc.xml", status=1).err
        warning, _ = owner("add", "doc.xml", "--external-entities").err.splitlines()
        assert warning.startswith("warning: ") and "gone.dtd" in warning
        owner("add", "doc.xml", "--external-entities", "--dtd", "other/a.dtd")
        assert owner("export", "doc.xml").out == '<a kind="plain">secret</a>\n'


def test_remove(office):
    owner("remove", "company.xml")
    owner("publish")
    assert office.query("/", "--json", status=4).json["error"] == "no-such-document"


def test_one_line_forms_run_in_the_order_typed(office):
    owner("add", "-", "--id", "d", stdin=b'<a xmlns="urn:x"><b>1</b><z/></a>')
    forms = ["--rename", "//x:b", "x:c", "--set", "//x:c", "-2 < 3", "--append", "/x:a", "<x:b/>"]
    forms += ["--rename", "//x:b", "x:d", "--insert-before", "//x:c", "(", "--insert-after", "//x:c", ")"]
    forms += ["--remove", "//x:z", "--ns", "x=urn:x"]
    assert "Would change 7 nodes; d stays at version 1" in owner("update", "d", *forms, "--dry-run").err
    assert owner("update", "d", *forms, "--if-version", "1", "--json").json["version"] == 2
    owner("update", "d", "--remove", "/*/*", "--if-version", "1", status=4)
    office.publish()
    assert office.query(
        "concat(/a, count(/a/c), count(/a/d), count(//*))", "--default-ns", "urn:x", document="d"
    ).out == ("(-2 < 3)113\n")


def test_log(office):
    run("subject", "update", office.world.start_service(), "company.xml", "--set", "//staff[sid='L02']/salary", "1")
    first, second, change = owner("log", "company.xml").out.splitlines()
    assert first.endswith("added by the operator") and second.endswith("updated by jane (signed)")
    assert change.startswith("  update /company/branch[1]/staffs/staff[2]/salary")
    entry = owner("log", "company.xml", "--json").json["versions"][1]
    assert json.loads(entry["request"])["subject"] == "jane" and entry["signature"].startswith("<Request")


def test_view_export_and_explain(office):
    expected = (EXAMPLES / "company" / "views" / "jane.xml").read_bytes()
    assert canonical(owner("view", "company.xml", "--as", "jane").raw) == canonical(expected)
    assert canonical(owner("export", "company.xml").raw) == canonical(Path("company.xml").read_bytes())
    enhanced, structure = (owner("export", "company.xml", flag).out for flag in ("--enhanced", "--structure"))
    assert "PC=" in enhanced and "91000" in enhanced
    assert "PC=" in structure and "salary" not in structure
    lines = owner("explain", "company.xml", "//salary", "--as", "jane").out.splitlines()
    assert lines[:2] == [
        "/company/branch[1]/staffs/staff[1]/salary: hidden",
        "  rule R2 (line 4) denies read, over rule R1 (line 2)",
    ]
    assert "  cut off by its hidden ancestor /company/branch[2]/staffs" in lines
    nodes = owner("explain", "company.xml", "//salary", "--as", "jane", "--json").json["nodes"]
    assert [node["outcome"] for node in nodes] == ["hidden", "readable", "hidden"]
    assert "--ns" in owner("explain", "company.xml", "//x:a", "--as", "jane", "--ns", "x=urn:x").err


def test_policy_check_warns_and_compares_and_changes_nothing(office):
    before = owner("policy", "show").out
    write("new.xml", before.replace("rank='Manager'", "rank='Manger'"))
    checked = owner("policy", "check", "new.xml")
    assert checked.out.splitlines() == [
        "warning: line 4: rule R2 matches no node",
        "warning: line 5: rule R3 can be undone by jane, who may change /company/branch[1]/staffs/staff[1] in "
        "company.xml and then write what it denies",
        "company.xml: jane would gain 2 nodes and lose 0",
        "  + /company/branch[1]/staffs/staff[1]/salary",
    ]
    assert owner("policy", "check", "new.xml", "--json").json["differences"][0]["gained"] == 2
    in_force = owner("policy", "check", "--json").json
    assert ([warning["kind"] for warning in in_force["warnings"]], in_force["differences"]) == (["undoable-deny"], [])
    assert owner("policy", "show").out == before
    owner("policy", "set", "-", stdin=Path("new.xml").read_bytes())
    assert "warning: rule R2" in owner("publish").err
    assert office.query("//staff[sid='L01']/salary/text()").out == "91000\n"


def test_subscribe_and_revoke(office):
    write(
        "policy.xml",
        """<policy_base><policy_spec Id="a" subject="r" cred_expr="/c" priv="read" path="//rank"/></policy_base>""",
    )
    write("c.xml", "<c/>")
    owner("policy", "set", "policy.xml")
    bob = ("subject", "--dir", "bob")
    run(*bob, "init", "--owner-key", "owner/owner.pub")
    owner("subscribe", "bob", "--key", "bob/subject.pub", "--role", "r", "--credential", "c.xml", "--out", "bob.xml")
    assert run(*bob, "enrol", "bob.xml").err == "Enrolled as bob\n"
    owner("publish")
    assert run(*bob, "query", office.url, "company.xml", "string(/)").out == "ManagerClerkClerk\n"
    owner("revoke", "bob")
    owner("publish")
    assert run(*bob, "query", office.url, "company.xml", "/", "--json", status=4).json["error"] == "revoked"


def test_publish_with_no_publisher_signs_and_stores(_empty):
    owner("add", "-", "--id", "a", stdin=b"<a/>")
    assert "nothing was sent" in owner("publish", "--valid-for", "90m").err
    status = owner("status").out
    assert "Checkpoint 1 expires" in status and (", in 1:29:" in status or ", in 1:30:" in status)
    assert status.splitlines()[3:5] == ["DOCUMENT  VERSION  PUBLISHED  BYTES", "a         1        1          4"]


def test_only_is_remembered_and_a_failed_delivery_says_what_happened(office):
    with Publisher("second", "owner/owner.pub").running() as second:
        owner("publish", second, "--only", "other-*")
        owner("publish")
        assert "does not carry" in run("subject", "query", second, "company.xml", "/", status=1).err
    owner("update", "company.xml", "--remove", "//rank")
    failed = owner("publish", status=1).err.splitlines()
    assert failed[-2].endswith(f"to {office.url}")
    assert failed[-1].startswith(f"error: transport: cannot reach {second}") and "reached 1 of 2" in failed[-1]
    assert office.query("count(//rank)").out == "0\n"
    assert "cannot reach" in owner("status").out
    owner("forget", second)
    owner("publish")


def test_a_restored_store_needs_after_restore(office):
    shutil.copytree("owner", "backup")
    owner("publish")
    assert "--after-restore" in owner("--dir", "backup", "publish", status=4).err
    owner("--dir", "backup", "publish", "--after-restore")
    assert office.query("1", "--json").json["checkpoint"] > 2


def test_passphrases_and_rotation(office, monkeypatch):
    monkeypatch.setenv("PROOFPRESS_NEW_PASSPHRASE", "sésame")
    owner("passphrase")
    assert "PROOFPRESS_PASSPHRASE" in owner("publish", status=1).err
    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "wrong")
    assert "wrong passphrase" in owner("rotate-key", status=1).err
    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "sésame")
    old = office.query("1", "--json").json["owner"]
    rotated = owner("rotate-key").err
    owner("publish")
    new = office.query("1", "--json").json["owner"]
    assert new != old and new in rotated and "ENCRYPTED" in Path("owner/owner.key").read_text()
    owner("passphrase", "--remove")
    assert "ENCRYPTED" not in Path("owner/owner.key").read_text()


@pytest.mark.parametrize("role", ["owner", "subject"])
def test_init_encrypts_or_makes_nothing(role, monkeypatch):
    assert "PROOFPRESS_PASSPHRASE" in run(role, "--dir", "new", "init", "--encrypt", status=1).err
    assert not Path("new").exists()
    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "words")
    run(role, "--dir", "new", "init", "--encrypt")
    assert "ENCRYPTED" in Path(f"new/{role}.key").read_text()
