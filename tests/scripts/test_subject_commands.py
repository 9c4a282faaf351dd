import csv
import io
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from proofpress.publisher import Publisher
from proofpress.subject import Client, InputError, Subject
from tests.support.commands import run

CLERK = "//staff[sid='L02']"


def subject(*arguments, **expected):
    return run("subject", *arguments, **expected)


def rows(outcome):
    return list(csv.reader(io.StringIO(outcome.out, newline="")))


def test_each_kind_of_result_as_text_and_as_json(office):
    for xpath, text, value in [
        ("//sid", "<sid>L01</sid>\n<sid>L02</sid>\n", ["<sid>L01</sid>", "<sid>L02</sid>"]),
        ("//salary/text()", "34000\n", ["34000"]),
        ("count(//staff)", "2\n", 2),
        ("1 div 4", "0.25\n", 0.25),
        ("0 div 0", "NaN\n", "NaN"),
        ("boolean(//salary[.=91000])", "false\n", False),
        ("string(//nothing)", "\n", ""),
        ("//staff[sid='T01']", "", []),
    ]:
        plain, printed = office.query(xpath), office.query(xpath, "--json").json
        assert plain.out == text and plain.err.startswith("Verified company.xml, version 1")
        assert (printed["document"], printed["version"], printed["result"]) == ("company.xml", 1, value)
    assert timedelta(days=6) < datetime.fromisoformat(printed["expires"]) - datetime.now(UTC) < timedelta(days=8)


def test_namespaces_variables_versions_and_the_hint(office):
    office.publish(d='<a xmlns="urn:x"><b n="it\'s = &quot;x&quot;">1</b><b>2</b></a>')
    empty = office.query("//b", document="d")
    assert empty.out == "" and "hint: " in empty.err and "--default-ns urn:x" in empty.err
    assert office.query("sum(//b)", "--default-ns", "urn:x", document="d").out == "3\n"
    bound = ("--ns", "x=urn:x", "--var", 'n=it\'s = "x"')
    assert office.query("//x:b[@n=$n]/text()", *bound, document="d").out == "1\n"
    assert office.query("string-join(//*:b, '+')", "--xpath", "3.1", document="d").out == "1+2\n"


def test_explain_shows_anchors_and_bytes(office):
    anchor, reply, _ = office.query(f"{CLERK}/name", "--explain").err.splitlines()
    assert anchor == f"anchor: {CLERK}" and reply.startswith("reply: ")
    first, again = (office.query("count(/)", "--json").json["bytes"] for _ in range(2))
    assert first == again and first["content"] > 0


def test_globs(office):
    office.publish(**{"in/1": "<a>1</a>", "in/2": "<a>2</a>", "in/[1]": "<a>3</a>"})
    assert subject("list", office.url).out == "company.xml\nin/1\nin/2\nin/[1]\n"
    assert subject("list", office.url, "in/?", "--json").json == {"documents": ["in/1", "in/2"]}
    assert office.query("string(/)", document="in/?").out == "in/1\t1\nin/2\t2\n"
    assert office.query("string(/)", document="in/[1]").out == "3\n"
    assert rows(office.query("/a", "--format", "csv", document="in/[2]")) == [["(document)", "a"], ["in/2", "2"]]
    answers = office.query("number(/)", "--json", document="in/*").json["answers"]
    assert [(each["document"], each["result"]) for each in answers] == [("in/1", 1), ("in/2", 2), ("in/[1]", 3)]
    assert "matches 0 documents" in office.query("/", document="out/*").err
    office.query("/", "--save", "reply", document="in/*", status=2)


def test_csv_has_a_column_for_each_value(office):
    first = '<p id="1" name="n"><name>A, "B"\nC</name><tel>1</tel><tel>2</tel><at kind="home"><city>X</city></at></p>'
    office.publish(d=f"<r>{first}<p><note>a <b>bold</b><!--no--> word</note><tel/></p></r>")
    assert rows(office.query("//p", "--format", "csv", document="d")) == [
        ["id", "./@name", "name", "tel", "tel[2]", "at/@kind", "at/city", "note"],
        ["1", "n", 'A, "B"\nC', "1", "2", "home", "X", ""],
        ["", "", "", "", "", "", "", "a bold word"],
    ]
    assert rows(office.query("//@id", "--format", "csv", document="d")) == [["value"], ["1"]]
    assert office.query("//@id", "--format", "excel", document="d").raw == b"\xef\xbb\xbfvalue\r\n1\r\n"


def test_csv_cells_are_never_formulas(office):
    formulas, harmless = ["=1+1", "+A1", "-1+A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "＝1"], ["-12.5", "+3", "a=b"]
    office.publish(
        d="<r>{}</r>".format("".join(f"<c>{cell}</c>" for cell in formulas + harmless).replace("\r", "&#13;"))
    )
    cells = [cell for (cell,) in rows(office.query("//c", "--format", "csv", document="d"))]
    assert cells == ["c", *(f"'{cell}" for cell in formulas), *harmless]


def test_a_saved_reply_is_judged_as_of_its_checkpoint(office):
    asked = office.query("//staff[sid=$id]/name", "--var", "id=L02", "--save", "reply.xml")
    assert "still fresh" in subject("verify", "reply.xml", "--now").err
    run("owner", "publish")
    office.query("1")
    verified = subject("verify", "reply.xml")
    assert verified.out == asked.out == "<name>Colm</name>\n"
    assert "//staff[sid=$id]/name" in verified.err and "$id='L02'" in verified.err
    assert "as of its checkpoint's time" in verified.err
    printed = subject("verify", "reply.xml", "--json").json
    assert (printed["result"], printed["variables"]) == (["<name>Colm</name>"], {"id": "L02"})
    assert subject("verify", "reply.xml", "--now", "--json", status=3).json["error"] == "rollback"


def test_html_is_written_on_failure_too(office):
    office.query(f"{CLERK}/name", "--save", "reply.xml", "--html", "page.html")
    assert "Colm" in Path("page.html").read_text()
    Path("reply.xml").write_bytes(Path("reply.xml").read_bytes().replace(b"Colm", b"Cole"))
    failed = subject("verify", "reply.xml", "--html", "page.html", status=3)
    page = Path("page.html").read_text()
    assert failed.out == "" and "tampered" in page.lower() and "Colm" not in page and "Cole" not in page


def test_max_age_and_clock_skew(office):
    assert office.query("1", "--max-age", "0", "--clock-skew", "0", "--json", status=3).json["error"] == "expired"
    office.query("1", "--max-age", "0", "--clock-skew", "5m")
    office.query("1", "--max-age", "1h", "--clock-skew", "0")


@pytest.mark.parametrize("option", ["max_age", "clock_skew"])
def test_no_length_of_time_turns_freshness_off(option):
    for seconds in float("nan"), float("inf"), -1:
        with pytest.raises(InputError, match="seconds"):
            Client.open("anywhere", **{option: seconds})
        with pytest.raises(InputError, match="seconds"):
            Subject("anywhere").verify(b"", **{option: seconds})


def test_fallback(office):
    with Publisher("empty", "owner/owner.pub").running() as empty:
        answer = subject("query", empty, "company.xml", "count(//staff)", "--fallback", office.url, "--json")
    assert answer.err.startswith(f"warning: passing over {empty}: transport")
    assert (answer.json["result"], answer.json["publisher"], [*answer.json["passed_over"]]) == (2, office.url, [empty])


def test_updates(office):
    update = ("update", office.world.start_service(), "company.xml")
    demotion = subject(*update, "--set", "//staff[sid='L01']/rank", "Clerk", "--json", status=4)
    assert demotion.json["error"] == "unsecured-update"
    both = ("--set", f"{CLERK}/sid | {CLERK}/salary", "1", "--json")
    assert subject(*update, *both, status=4).json["error"] == "denied"
    assert subject(*update, *both, "--partial", "--dry-run").json["version"] == 1
    for _ in range(2):
        done = subject(*update, *both, "--partial", "--if-version", "1", "--request-id", "raise").json
        assert (done["version"], done["changed"], done["skipped"]) == (2, 1, 1)
    assert office.query(f"string({CLERK}/salary)").out == "1\n"


def test_join_makes_the_folder_and_a_code_works_once(office):
    service, code = office.world.start_service(), run("owner", "invite", "jane", "--valid-for", "1h").out
    assert "Enrolled as jane" in subject("--dir", "new/home", "join", service, code).err
    assert subject("--dir", "new/home", "query", office.url, "company.xml", "count(//staff)").out == "2\n"
    subject("--dir", "late", "join", service, code, status=4)


def test_passphrase(office, monkeypatch):
    monkeypatch.setenv("PROOFPRESS_NEW_PASSPHRASE", "caf\udce9")
    refusal = subject("passphrase", status=1).err
    assert "not valid text" in refusal and "caf" not in refusal
    monkeypatch.setenv("PROOFPRESS_NEW_PASSPHRASE", "café")
    subject("passphrase")
    assert "is encrypted" in office.query("1", status=1).err
    monkeypatch.setenv("PROOFPRESS_PASSPHRASE", "café")
    assert office.query("1").out == "1\n"
