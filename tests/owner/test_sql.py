"""Documents go into tables and come back the same, on SQLite and on PostgreSQL."""

import random
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import psycopg
import pytest
import sqlalchemy as sa
from lxml import etree

from proofpress.common.errors import InputError
from proofpress.common.store.engine import open_engine
from proofpress.common.xml.reading import Doctype, read_file, serialize
from proofpress.owner.sql.storage import dump, load, schema
from tests.support.data import CORPUS, EXAMPLES, needs_corpus

pytestmark = pytest.mark.slow

CONFERENCE = EXAMPLES / "conference" / "conference.xml"
CONFERENCE_DTD = CONFERENCE.with_suffix(".dtd")


@contextmanager
def connected(url):
    engine = open_engine(url)
    try:
        with engine.begin() as connection:
            yield connection
    finally:
        engine.dispose()


def run(url, *statements):
    """The rows that the last statement gives."""
    with connected(url) as connection:
        result = [connection.execute(sa.text(statement)) for statement in statements][-1]
        return [tuple(row) for row in result] if result.returns_rows else None


def canonical(tree):
    return etree.tostring(tree, method="c14n")


def without_indentation(path, dtd=None):
    """The source, less the whitespace in elements that libxml2 says hold no text."""
    tree = read_file(path, dtd=dtd).tree
    declarations = etree.DTD(dtd or path.with_name(read_file(path).doctype.system_id)).elements()
    for element in tree.iter(*(each.name for each in declarations if each.type == "element")):
        element.text = None
        for child in element:
            child.tail = None
    return tree


def write(folder, dtd, body, name="d.xml"):
    (folder / name).write_text(f"<!DOCTYPE r [{dtd}]>\n{body}", "utf-8")
    return folder / name


def assert_comes_back(url, path):
    load(url, path, path.name)
    assert canonical(dump(url, path.name).tree) == canonical(read_file(path).tree)


@pytest.fixture
def conference(database_url):
    load(database_url, CONFERENCE, "c")
    return database_url


@pytest.fixture
def sqlite(tmp_path):
    return str(tmp_path / "only.sqlite")


def shape(url):
    """Each table of data, with its columns and the tables that they refer to."""
    with connected(url) as connection:
        metadata = sa.MetaData()
        metadata.reflect(connection)
    return {
        name: {column.name + "".join(f">{key.column.table.name}" for key in column.foreign_keys) for column in table.c}
        for name, table in metadata.tables.items()
        if not name.startswith("xml_")
    }


def test_the_conference_gives_the_papers_tables(conference):
    assert shape(conference) == {
        "conf": set("code id title year mon day has_editor".split()),
        "paper": set("code position id title contact>person cite_id cite_format conf>conf paper>paper".split()),
        "person": set("code position flag id fn ln email_phone conf>conf paper>paper".split()),
        "editor": set("code position conf>conf person>person".split()),
    }
    assert run(conference, "SELECT id, flag, email_phone FROM person ORDER BY code") == [
        ("e1", None, None),
        ("a1", "email", "ilse@example.org"),
        ("a2", "phone", "555 0101"),
        ("a3", "email", ""),
    ]
    paths = run(conference, "SELECT path_id, ele_name FROM xml_paths")
    assert " ".join(f"{vector}={name}" for vector, name in sorted(paths)) == (
        "1=conf 1.1=title 1.2=date 1.3=editor 1.3.1=person 1.4=paper 1.4.1=title 1.4.2=contact "
        "1.4.3=author 1.4.3.1=person 1.4.4=cite 1.4.4.1=paper"
    )
    orders = run(conference, "SELECT parent, sub_ele FROM xml_order ORDER BY position")
    assert orders == [("person", "name"), ("person", "email"), ("person", "phone")]
    for statement in (
        "UPDATE editor SET person = 99",
        "DELETE FROM person WHERE id = 'a1'",
        "UPDATE person SET flag = 'x'",
    ):
        with pytest.raises(sa.exc.IntegrityError):
            run(conference, statement)

    source = dump(conference, "c")
    assert canonical(source.tree) == canonical(without_indentation(CONFERENCE))
    assert source.doctype == Doctype("conf", "conference.dtd")
    assert source.tree.xpath("id('p1')") == []


@needs_corpus
def test_real_documents_share_a_database_and_come_back(database_url):
    names = ["w3c-bib.xml", "shakespeare-julius-caesar.xml", "dblp-excerpt.xml", "mondial-europe.xml"]
    dtds = {"w3c-bib.xml": CORPUS / "bib.dtd"}
    for name in names:
        load(database_url, CORPUS / name, name, dtd=dtds.get(name))
    for name in names:
        assert canonical(dump(database_url, name).tree) == canonical(without_indentation(CORPUS / name, dtds.get(name)))
    capital = """SELECT name.text FROM country JOIN name ON name.city = country.capital
                 WHERE car_code = 'N' ORDER BY name.position LIMIT 1"""
    assert run(database_url, capital) == [("Oslo",)]


LONG = "long" * 20
TEXT = "".join(f"<!ELEMENT {name} (#PCDATA)>" for name in "abc")
LOSSES = {
    "mixed content": (
        "<!ELEMENT r (#PCDATA|i|a)*><!ELEMENT i (#PCDATA|i)*>" + TEXT,
        "<r> x<i><i>y</i> <i/></i><a/>z&#13;&lt;]]&gt;<i/>\n</r>",
    ),
    "any content": ("<!ELEMENT r ANY>" + TEXT, "<r>1<b/><r><a>2</a></r>3</r>"),
    "order in a loop": ("<!ELEMENT r (a,(b|c)*)>" + TEXT, "<r><a/><c>1</c><b>2</b><c>3</c></r>"),
    "order in a choice": ("<!ELEMENT r ((a,b)|(b,a))>" + TEXT, "<r><b>1</b><a>2</a></r>"),
    "a name twice": ("<!ELEMENT r (a,b,a?,c)>" + TEXT, "<r><a>1</a><b/><a>2</a><c/></r>"),
    "optional, but no alternatives": ("<!ELEMENT r (a?,b?)>" + TEXT, "<r><a>1</a><b>2</b></r>"),
    "empty and absent": (
        "<!ELEMENT r (x*)><!ELEMENT x (e?,g?,a?)><!ATTLIST x v CDATA #IMPLIED><!ELEMENT e EMPTY><!ELEMENT g (b*)>"
        + TEXT,
        "<r><x/><x v=''><e/></x><x><g/></x><x><a/></x></r>",
    ),
    "one table under two inlined parents": (
        "<!ELEMENT r (x,y)><!ELEMENT x (a*)><!ELEMENT y (a*)>" + TEXT,
        "<r><x><a>1</a></x><y><a>2</a></y></r>",
    ),
    "recursion with no loop": ("<!ELEMENT x (r?)><!ELEMENT r (x)>", "<r><x><r><x/></r></x></r>"),
    "a root that could be inlined": ("<!ELEMENT x (r)><!ELEMENT r (#PCDATA)>", "<r>1</r>"),
    "awkward names": (
        f"<!ELEMENT r (select*,Select*,a.b,a-b,{LONG}1*,{LONG}2*,xml_notes*,sqlite_master*,r_pkey*,{'名' * 30}*)>"
        "<!ATTLIST r code CDATA '1' Code CDATA '2' order CDATA '3' xmin CDATA '4' rowid CDATA '5' keys CDATA '%s :x'>"
        + "".join(
            f"<!ELEMENT {name} (#PCDATA)><!ATTLIST {name} r CDATA 'r' text CDATA 't' position CDATA 'p' É CDATA 'é'>"
            for name in f"select Select a.b a-b {LONG}1 {LONG}2 xml_notes sqlite_master r_pkey {'名' * 30}".split()
        ),
        f"<r><select>1</select><Select>2</Select><a.b>3</a.b><a-b>4</a-b><{LONG}1/><{LONG}2/><xml_notes/>"
        f"<sqlite_master/><r_pkey/><{'名' * 30}/></r>",
    ),
    "values": (
        "<!ELEMENT r (a,b)><!ATTLIST r v CDATA #IMPLIED f CDATA #FIXED '&amp;&quot;\\é' n NMTOKENS #IMPLIED>" + TEXT,
        "<r v='&#9;&#10; \"𝄞' n=' x  é '><a>007</a><b>'); DROP TABLE r; --</b></r>",
    ),
    "references": (
        "<!ELEMENT r (a*,b?)><!ATTLIST r to IDREFS #IMPLIED><!ATTLIST a id ID #IMPLIED to IDREF #IMPLIED>"
        "<!ATTLIST b id ID #REQUIRED to IDREFS #IMPLIED>" + TEXT,
        "<r to='b é b'><a id='é' to='b'/><a to='é'/><a/><b id='b' to='é'/></r>",
    ),
    "namespaces": (
        "<!ELEMENT r (p:a*,a)><!ATTLIST r xmlns CDATA #FIXED 'u:r' xmlns:p CDATA #REQUIRED xml:lang CDATA #IMPLIED>"
        "<!ELEMENT p:a (#PCDATA)><!ATTLIST p:a p:v CDATA #IMPLIED v CDATA #IMPLIED xmlns:p CDATA #REQUIRED>"
        "<!ATTLIST a xmlns CDATA #IMPLIED>" + TEXT,
        "<r xmlns:p='u:p' xml:lang='en'><p:a xmlns:p='u:p' p:v='1' v='2'/><p:a xmlns:p='u:q'/><a xmlns=''/></r>",
    ),
    "comments and instructions": (
        "<!ELEMENT r (a,m*)><!ELEMENT m (#PCDATA|b)*>" + TEXT,
        "<?s t?><!--1--><r><!--2--><a>𝄞<!--3--><?p?>&amp;<!--4--></a><?q?><m>x<b/>y<!--5-->z</m><!--6--></r><!--7-->",
    ),
    "unparsed entities": (
        "<!NOTATION n SYSTEM 'n'><!ENTITY pic SYSTEM 'p.gif' NDATA n><!ELEMENT r (#PCDATA)><!-- <!ELEMENT r ANY> -->"
        "<!ATTLIST r e ENTITY #REQUIRED t NOTATION (n) #IMPLIED>",
        "<r e='pic' t='n'/>",
    ),
}


def test_nothing_is_lost_where_the_paper_would_lose_it(database_url, tmp_path):
    for name, (dtd, body) in LOSSES.items():
        assert_comes_back(database_url, write(tmp_path, dtd, body, f"{name}.xml"))


def test_no_name_needs_quotes(database_url, tmp_path):
    keywords = (
        "key from to user table index values group left offset window limit transaction collation nothing".split()
    )
    dtd = f"<!ELEMENT r ({'*,'.join(keywords)}*)>" + "".join(f"<!ELEMENT {word} (#PCDATA)>" for word in keywords)
    load(database_url, write(tmp_path, dtd, "<r/>"), "keywords")
    load(database_url, write(tmp_path, *LOSSES["awkward names"]), "awkward")
    tables = shape(database_url)
    queries = [f"SELECT {', '.join(c.partition('>')[0] for c in tables[name])} FROM {name}" for name in tables]
    assert {"from_", "select_", "select_2"} < set(tables)
    assert run(database_url, *queries, "SELECT text, select_text FROM select_2") == [("t", "2")]


def random_model(chance, names, depth=0):
    """A content model, and a function that gives a list of names that it allows."""
    if depth == 2 or (depth and chance.random() < 0.6):
        name = chance.choice(names)
        text, once = name, lambda: [name]
    else:
        texts, parts = zip(*(random_model(chance, names, depth + 1) for _ in range(chance.randint(1, 3))), strict=True)
        if chance.random() < 0.5:
            text, once = f"({'|'.join(texts)})", lambda: chance.choice(parts)()
        else:
            text, once = f"({','.join(texts)})", lambda: [name for part in parts for name in part()]
    occurs, least, most = chance.choice([("", 1, 1), ("", 1, 1), ("?", 0, 1), ("?", 0, 1), ("*", 0, 2), ("+", 1, 2)])
    return text + occurs, lambda: [name for _ in range(chance.randint(least, most)) for name in once()]


def random_document(chance):
    names = list("rstuvwxyz")
    dtd, makers, with_text = "", {}, set()
    for index, name in enumerate(names):
        later, kind = names[index + 1 :], chance.random()
        if later and kind < 1 - index / 5:
            model, makers[name] = random_model(chance, later)
        elif later and kind < 0.3:
            model, makers[name] = f"(#PCDATA|{later[0]})*", lambda later=later: later[:1] * chance.randrange(3)
        else:
            model, makers[name] = chance.choice(["EMPTY", "(#PCDATA)", "(#PCDATA)"]), list
        with_text |= {name} if "#" in model else set()
        dtd += f"<!ELEMENT {name} {model}>" + (f"<!ATTLIST {name} t CDATA #IMPLIED>" if name in "rux" else "")

    def element(name):
        def gap():
            return chance.choice(["", "", " ", "é", "1<!--c-->2"]) if name in with_text else ""

        attribute = chance.choice(["", " t=''", " t='1'"]) if name in "rux" else ""
        return f"<{name}{attribute}>{gap()}{''.join(element(child) + gap() for child in makers[name]())}</{name}>"

    return dtd, element("r")


def random_documents_that_come_back(tmp_path, seed, tries):
    """How many were stored. The others' DTDs were not deterministic."""
    chance, stored = random.Random(seed), 0
    for number in range(tries):
        try:
            assert_comes_back(str(tmp_path / f"{number}.sqlite"), write(tmp_path, *random_document(chance)))
            stored += 1
        except InputError as error:
            assert "not determinist" in str(error)
    return stored


def test_documents_of_random_dtds_come_back(tmp_path):
    assert random_documents_that_come_back(tmp_path, seed=7, tries=40) > 15


def test_a_deep_document_is_stored_and_replaced(sqlite, tmp_path):
    path = write(tmp_path, "<!ELEMENT r (r?)>", "<r>" * 1100 + "</r>" * 1100)
    load(sqlite, path, path.name)
    assert_comes_back(sqlite, path)
    assert run(sqlite, "SELECT count(*) FROM r") == [(1100,)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('<name ln="Weiss"/>', "<name/>", "line 19: .*does not carry attribute ln"),
        ('<contact aid="a1"/>', '<contact aid="zz"/>', 'line 11: .*unknown ID "zz"'),
        ('id="a2"', 'id="a1"', "line 14: .*ID a1 already defined"),
        ("<title/>", "", "line 17: .*paper content does not follow the DTD"),
        ('format="ACM"', 'format="APA"', 'line 16: .*"APA"'),
        ("<title/>", "<title><b/></title>", "line 18: "),
        ("conference.dtd", "gone.dtd", "no DTD declares its elements; name one with --dtd .*gone.dtd is missing"),
    ],
)
def test_an_invalid_document_is_refused_with_its_line(sqlite, tmp_path, old, new, message):
    load(sqlite, CONFERENCE, "c")
    before = serialize(dump(sqlite, "c").tree)
    shutil.copy(CONFERENCE_DTD, tmp_path)
    (tmp_path / "bad.xml").write_text(CONFERENCE.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=rf"bad\.xml[,:] {message}"):
        load(sqlite, tmp_path / "bad.xml", "c")
    assert serialize(dump(sqlite, "c").tree) == before


def test_the_line_is_right_under_prefixes(sqlite, tmp_path):
    body = "<r xmlns:p='u:p'>\n<p:a/>\n<p:a wrong=''/>\n<a/></r>"
    with pytest.raises(InputError, match=r"line 4: .*attribute wrong"):
        load(sqlite, write(tmp_path, LOSSES["namespaces"][0], body), "d")


def test_a_load_that_the_database_refuses_changes_nothing(conference):
    run(conference, "CREATE UNIQUE INDEX one_each ON person (id)")
    with pytest.raises(InputError, match="the database failed"):
        load(conference, CONFERENCE, "second")
    counts = "SELECT (SELECT count(*) FROM conf), (SELECT count(*) FROM paper), (SELECT count(*) FROM xml_documents)"
    assert run(conference, counts) == [(1, 2, 1)]


def test_documents_share_tables_and_loading_again_replaces_one(conference, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda name: load(conference, CONFERENCE, name), ["é 2", "é 2", "third"]))
    run(conference, "UPDATE conf SET title = 'Changed'")
    assert load(conference, CONFERENCE, "c").rows == {"conf": 1, "paper": 2, "person": 4, "editor": 2}
    assert run(conference, "SELECT (SELECT count(*) FROM person), (SELECT count(*) FROM editor)") == [(12, 6)]
    assert [dump(conference, name).tree.findtext("title") for name in ("c", "é 2")] == ["Trees & Tables", "Changed"]
    assert_comes_back(conference, write(tmp_path, "<!ELEMENT r EMPTY>", "<r/>", "third"))
    assert run(conference, "SELECT count(*) FROM conf") == [(2,)]


def test_tables_that_are_not_ours_are_left_alone(database_url):
    run(database_url, "CREATE TABLE person (salary INTEGER)", "INSERT INTO person VALUES (5)")
    assert "person_2" in load(database_url, CONFERENCE, "c").rows
    assert run(database_url, "SELECT * FROM person") == [(5,)]


def test_a_reference_to_a_new_kind_of_element_adds_a_foreign_key(conference, tmp_path):
    shutil.copy(CONFERENCE_DTD, tmp_path)
    other = tmp_path / "other.xml"
    other.write_text(CONFERENCE.read_text("utf-8").replace('aid="a1"', 'aid="k1"').replace("a2 a1", "c1 a1"), "utf-8")
    load(conference, other, "other")
    assert {"contact>person", "contact_cite>paper"} < shape(conference)["paper"]
    for name, path in (("c", CONFERENCE), ("other", other)):
        assert canonical(dump(conference, name).tree) == canonical(without_indentation(path))


@pytest.mark.parametrize("sample", [None, CONFERENCE])
def test_the_printed_schema_runs_and_load_uses_its_tables(database_url, tmp_path, sample):
    dialect = database_url.partition(":")[0]
    (tmp_path / "r.dtd").write_text(LOSSES["values"][0] + "<!ATTLIST a p CDATA '100% :x'>", "utf-8")
    (tmp_path / "r.xml").write_text(LOSSES["values"][1], "utf-8")
    script = schema(CONFERENCE_DTD, dialect=dialect, sample=sample) + schema(tmp_path / "r.dtd", dialect=dialect)
    if dialect == "sqlite":
        with closing(sqlite3.connect(sa.make_url(database_url).database)) as connection:
            connection.executescript(script)
    else:
        with psycopg.connect(database_url) as connection:
            connection.execute(script)
    before = shape(database_url)
    assert set(before) == {"conf", "paper", "person", "editor", "r", "c"}
    assert {"conf>conf", "person>person"} < before["editor"]
    for path, dtd in ((CONFERENCE, None), (tmp_path / "r.xml", tmp_path / "r.dtd")):
        load(database_url, path, "d", dtd=dtd)
        assert canonical(dump(database_url, "d").tree) == canonical(without_indentation(path, dtd))
    assert shape(database_url) == before
