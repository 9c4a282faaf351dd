"""Rows changed with plain SQL, and dumps of one subtree."""

import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from proofpress.common.errors import InputError
from proofpress.common.xml.reading import serialize
from proofpress.owner.sql.storage import dump, dump_subtree, load
from tests.owner.test_sql import (
    CONFERENCE,
    LOSSES,
    TEXT,
    canonical,
    conference,
    run,
    sqlite,
    without_indentation,
    write,
)

__all__ = ["conference", "sqlite"]  # fixtures


def test_plain_sql_shows_in_the_next_dump(conference):
    run(
        conference,
        "UPDATE paper SET title = 'R&D <2>', contact = (SELECT code FROM person WHERE id = 'e1') WHERE id = 'p1'",
        "UPDATE person SET id = 'ilse', flag = 'phone' WHERE id = 'a1'",
        "DELETE FROM person WHERE id = 'a2'",
        "INSERT INTO person (id, ln, paper) SELECT 'last', 'L', code FROM paper WHERE id = 'p1'",
        "INSERT INTO person (id, ln, paper, position) SELECT 'first', 'F', code, 0 FROM paper WHERE id = 'p1'",
        "INSERT INTO editor (conf, person) SELECT 1, code FROM person WHERE id = 'first'",
        "DELETE FROM paper WHERE id = 'p2'",
        "UPDATE paper SET cite_id = NULL, cite_format = NULL",
    )
    assert serialize(dump(conference, "c").tree).decode() == (
        '<conf id="c1"><title>Trees &amp; Tables</title><date year="2011" mon="6"/>'
        '<editor eids="ilse first"><person id="e1"><name ln="Oyelaran"/></person></editor>'
        '<paper id="p1"><title>R&amp;D &lt;2&gt;</title><contact aid="e1"/><author>'
        '<person id="first"><name ln="F"/></person>'
        '<person id="ilse"><name fn="Ilse" ln="D\'Arcy"/><phone>ilse@example.org</phone></person>'
        '<person id="last"><name ln="L"/></person></author></paper></conf>'
    )
    load(conference, CONFERENCE, "second")


def test_a_new_row_takes_the_dtds_defaults(sqlite, tmp_path):
    load(sqlite, write(tmp_path, "<!ELEMENT r (a*)><!ATTLIST a v CDATA 'd'>" + TEXT, "<r><a/><a/><!--c--></r>"), "d")
    run(sqlite, "DELETE FROM a", "INSERT INTO a (r) VALUES (1)")
    assert serialize(dump(sqlite, "d").tree) == b'<r><a v="d"/><!--c--></r>'
    assert serialize(dump_subtree(sqlite, "d", "/r/a[@v='d']")) == b'<a v="d"/>'


def run_without_foreign_keys(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def test_deleting_with_sqlites_foreign_keys_off(sqlite):
    load(sqlite, CONFERENCE, "c")
    run_without_foreign_keys(sqlite, "DELETE FROM person WHERE id = 'a2'")
    assert dump(sqlite, "c").tree.xpath("string(//@eids)") == "a1"
    run_without_foreign_keys(
        sqlite, "UPDATE paper SET contact = 1; DELETE FROM editor; DELETE FROM paper WHERE code = 1"
    )
    assert dump(sqlite, "c").tree.xpath("//@id") == ["c1", "e1"]
    load(sqlite, CONFERENCE, "c")
    assert run(sqlite, "SELECT count(*) FROM person") == [(4,)]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("DELETE FROM person WHERE id = 'a3'", "table paper, code 2: c is no longer valid.*author"),
        ("UPDATE person SET id = 'a1' WHERE id = 'a3'", "table person, code 4: .*a1 already defined"),
        ("UPDATE paper SET cite_format = 'APA' WHERE code = 1", "table paper, code 1: .*APA"),
        ("UPDATE person SET ln = char(7) WHERE code = 3", "table person, code 3: ln holds a control character"),
        ("UPDATE conf SET title = x'ff'", "table conf, code 1: title holds .* binary data"),
        ("UPDATE person SET position = 'first'", "table person, code 1: position is not a number"),
        ("UPDATE paper SET contact = 99", "table paper, code 1: contact is 99, and no person"),
        ("UPDATE editor SET person = 'a1'", "table editor, code 1: person is 'a1', and no person"),
        ("UPDATE paper SET paper = 2 WHERE code = 1", "table paper, code 1: it has more than one parent"),
        ("DELETE FROM conf", "root's row has been deleted"),
        ("DROP TABLE editor", "no such table: editor"),
        ("UPDATE xml_mappings SET definition = '{}'", "damaged"),
    ],
)
def test_rows_that_make_no_valid_document_are_named(sqlite, script, message):
    load(sqlite, CONFERENCE, "c")
    run_without_foreign_keys(sqlite, script)
    with pytest.raises(InputError, match=message):
        dump(sqlite, "c")


def test_a_newer_format_is_refused(conference):
    run(conference, "UPDATE xml_mappings SET format = 3")
    for action in (lambda: dump(conference, "c"), lambda: load(conference, CONFERENCE, "new")):
        with pytest.raises(InputError, match=r"format 3.*upgrade"):
            action()


def test_what_is_not_there(sqlite, tmp_path):
    with pytest.raises(InputError, match="no such database"):
        dump(sqlite, "c")
    assert list(tmp_path.iterdir()) == []
    load(sqlite, CONFERENCE, "c")
    with pytest.raises(InputError, match="holds no document 'd'"):
        dump(sqlite, "d")
    with pytest.raises(InputError, match="id must be text"):
        load(sqlite, CONFERENCE, "")


def test_subtrees(conference):
    source = without_indentation(CONFERENCE)
    paths = ["/conf", "/conf/editor", "/conf/paper[@id='p1']/author/person[2]", "/conf/paper/cite[@format='ACM']"]
    for path in [*paths, "/conf/paper[1]/contact", "/conf/paper/author/person/email"]:
        assert canonical(dump_subtree(conference, "c", path)) == canonical(source.xpath(path)[0])
    absent = ["/paper", "/conf[2]", "/conf/paper[2]", "/conf/paper[@id='p2']", "/conf/paper/cite/paper/contact"]
    for path in [*absent, "/conf/paper/author/person/phone", '/conf/paper[@id="\' OR 1=1 --"]']:
        with pytest.raises(InputError, match="has no element at"):
            dump_subtree(conference, "c", path)
    for path in ("//paper", "/", "/conf/*", "/conf/paper[title]", "/conf/@id", "/conf/paper[0]", "1"):
        with pytest.raises(InputError, match="child steps from the root"):
            dump_subtree(conference, "c", path)


def test_a_subtree_keeps_its_namespaces(sqlite, tmp_path):
    load(sqlite, write(tmp_path, *LOSSES["namespaces"]), "d")
    element = dump_subtree(sqlite, "d", "/r/p:a[@p:v='1']").getroot()
    assert (element.tag, element.nsmap) == ("{u:p}a", {None: "u:r", "p": "u:p"})


def test_a_subtree_is_dumped_without_reading_the_rest(sqlite, tmp_path):
    def steps_to_dump(records):
        body = "".join(f"<x><a>{number}</a><a/></x>" for number in range(records))
        dtd = "<!ELEMENT r (g,g)><!ELEMENT g (x*)><!ELEMENT x (a*)>" + TEXT
        load(sqlite, write(tmp_path, dtd, f"<r><g>{body}</g><g><x><a>wanted</a></x></g></r>"), "d")
        steps = []

        def count_steps(connection, _):
            connection.set_progress_handler(lambda: steps.append(1), 10)

        sa.event.listen(sa.pool.Pool, "connect", count_steps)
        try:
            assert serialize(dump_subtree(sqlite, "d", "/r/g[2]")) == b"<g><x><a>wanted</a></x></g>"
        finally:
            sa.event.remove(sa.pool.Pool, "connect", count_steps)
        return len(steps)

    few = steps_to_dump(10)
    assert steps_to_dump(3000) < 2 * few
