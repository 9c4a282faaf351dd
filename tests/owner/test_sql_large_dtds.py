"""The compact layout, for DTDs whose elements may nearly all hold each other."""

import gzip
import sqlite3
from contextlib import closing

import psycopg
import pytest
import sqlalchemy as sa

from proofpress.common.xml.reading import read_dtd, read_file, serialize
from proofpress.owner.sql import mapping
from proofpress.owner.sql.storage import dump, dump_subtree, load, schema
from proofpress.owner.sql.xschema import parse_xschema
from tests.owner.test_sql import (
    LOSSES,
    assert_comes_back,
    canonical,
    random_documents_that_come_back,
    run,
    shape,
    sqlite,
    without_indentation,
    write,
)
from tests.support.data import CORPUS, REPOSITORY, needs_corpus

pytestmark = pytest.mark.slow

__all__ = ["sqlite"]  # a fixture

# Proofpress 0.1.0 made mixed-format-1.db.gz with `owner sql load mixed.xml`. It must never be made again.
DATA = REPOSITORY / "tests" / "data" / "sql"
MIXED, MIXED_DTD = DATA / "mixed.xml", DATA / "mixed.dtd"

# Each gives the declarations of one element, and each makes the paper's mapping grow with the square.
SHAPES = {
    "mixed": "<!ELEMENT m{n} (#PCDATA|{any})*>",
    "any": "<!ELEMENT m{n} ANY>",
    "blocks": "<!ELEMENT m{n} (t{n},({any})*)><!ELEMENT t{n} (#PCDATA)>",
    "shared texts": "<!ELEMENT m{n} ({texts})><!ELEMENT t{n} (#PCDATA)>",
    "references": "<!ELEMENT m{n} EMPTY><!ATTLIST m{n} id ID #IMPLIED to IDREF #IMPLIED all IDREFS #IMPLIED>",
}


@pytest.fixture
def always_compact(monkeypatch):
    monkeypatch.setattr(mapping, "_REPEATS_IN_ALL", -1)


def mixed(folder, body):
    path = folder / "other.xml"
    path.write_text(body)
    return path


@pytest.mark.parametrize("kind", SHAPES)
def test_twice_the_dtd_gives_twice_the_schema(tmp_path, kind):
    def size(elements):
        numbers = range(elements)
        lists = {"any": "|".join(f"m{n}" for n in numbers), "texts": ",".join(f"t{n}?" for n in numbers)}
        (tmp_path / "d.dtd").write_text("".join(SHAPES[kind].format(n=n, **lists) for n in numbers))
        return len(schema(tmp_path / "d.dtd"))

    assert size(80) < 2.1 * size(40)


def test_later_documents_add_the_tables_and_keys_that_they_need(database_url, tmp_path):
    load(database_url, MIXED, "first")
    assert set(shape(database_url)) == {"m0", "m1", "m2", "m13", "m2_to"}
    assert shape(database_url)["m13"] == {"code", "position", "tail", "parent_table", "parent_code", "text"}
    run(database_url, "CREATE TABLE m5 (mine INTEGER)")
    other = mixed(tmp_path, '<m0><m5>x<m2 id="b" to="b"/></m5><m1><m5/></m1></m0>')
    assert load(database_url, other, "second", dtd=MIXED_DTD).rows["m5_2"] == 2
    for name, path in (("first", MIXED), ("second", other)):
        assert canonical(dump(database_url, name).tree) == canonical(read_file(path).tree)
    assert serialize(dump_subtree(database_url, "second", "/m0/m1/m5")) == b"<m5/>"
    assert run(database_url, "SELECT format FROM xml_mappings") == [(2,)]


def test_plain_sql_shows_in_the_next_dump_and_a_load_clears_the_orphans(database_url, tmp_path):
    path = mixed(tmp_path, "<m0><m3><m4><m3><m4>deep</m4></m3></m4></m3><m4>kept</m4></m0>")
    load(database_url, path, "d", dtd=MIXED_DTD)
    run(
        database_url,
        "DELETE FROM m3 WHERE parent_table = 'm0'",
        "INSERT INTO m3 (parent_table, parent_code, text) SELECT 'm4', code, 'new' FROM m4 WHERE text = 'kept'",
    )
    assert serialize(dump(database_url, "d").tree) == b"<m0><m4>kept<m3>new</m3></m4></m0>"
    load(database_url, mixed(tmp_path, "<m0/>"), "d", dtd=MIXED_DTD)
    assert run(database_url, "SELECT (SELECT count(*) FROM m3), (SELECT count(*) FROM m4)") == [(0, 0)]


def test_the_printed_schema_has_every_table_and_load_uses_them(database_url):
    dialect = database_url.partition(":")[0]
    script = schema(MIXED_DTD, dialect=dialect, sample=MIXED)
    if dialect == "sqlite":
        with closing(sqlite3.connect(sa.make_url(database_url).database)) as connection:
            connection.executescript(script)
    else:
        with psycopg.connect(database_url) as connection:
            connection.execute(script)
    before = shape(database_url)
    assert_comes_back(database_url, MIXED)
    assert shape(database_url) == before and len(before) == 15


def test_nothing_is_lost_in_the_compact_layout(always_compact, database_url, tmp_path):
    for name, (dtd, body) in LOSSES.items():
        assert_comes_back(database_url, write(tmp_path, dtd, body, f"{name}.xml"))


def test_a_table_made_later_can_hold_rows_of_an_earlier_one(always_compact, database_url, tmp_path):
    dtd = "<!ELEMENT r (x?)><!ELEMENT x (y*)><!ELEMENT y (r*)>"
    assert_comes_back(database_url, write(tmp_path, dtd, "<r/>", "1.xml"))
    assert_comes_back(database_url, write(tmp_path, dtd, "<r><x><y><r/></y></x></r>", "2.xml"))
    assert serialize(dump(database_url, "1.xml").tree) == b"<r/>"


def test_documents_of_random_dtds_come_back(always_compact, tmp_path):
    assert random_documents_that_come_back(tmp_path, seed=11, tries=25) > 8


def test_the_releases_tables_for_a_mixed_dtd_are_read_and_written(tmp_path):
    database = str(tmp_path / "old.db")
    (tmp_path / "old.db").write_bytes(gzip.decompress((DATA / "mixed-format-1.db.gz").read_bytes()))
    tables = run(database, "SELECT name FROM sqlite_master WHERE type = 'table'")
    assert canonical(dump(database, "mixed.xml").tree) == canonical(read_file(MIXED).tree)
    other = mixed(tmp_path, '<m0><m5>x<m2 id="b" to="b"/></m5></m0>')
    for name in ("second", "mixed.xml"):
        load(database, other, name, dtd=MIXED_DTD)
        assert canonical(dump(database, name).tree) == canonical(read_file(other).tree)
    assert run(database, "SELECT name FROM sqlite_master WHERE type = 'table'") == tables
    assert run(database, "SELECT format FROM xml_mappings") == [(1,)]


@needs_corpus
@pytest.mark.parametrize("name", ["bib.dtd", "play.dtd", "dblp.dtd", "mondial.dtd"])
def test_ordinary_dtds_keep_the_papers_layout(name):
    assert not mapping.fitting_layout(mapping.paper_layout(parse_xschema(read_dtd(CORPUS / name)), None)).compact


@needs_corpus
def test_a_jats_article_takes_few_tables_and_comes_back(sqlite, tmp_path):
    dtd, path = CORPUS / "jats-dtd" / "JATS-journalpublishing1.dtd", tmp_path / "article.xml"
    path.write_bytes((CORPUS / "jats-plos-short.xml").read_bytes().replace(b'dtd-version="3.0"', b'dtd-version="1.1"'))
    load(sqlite, path, "article", dtd=dtd)
    assert run(sqlite, "SELECT count(*) < 200 FROM sqlite_master") == [(1,)]
    assert canonical(dump(sqlite, "article").tree) == canonical(without_indentation(path, dtd))
