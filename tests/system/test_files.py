"""What an XML parser sees in the owner's file is what a subject gets: through the store, a delta and a saved reply."""

import json
import random
import re

import pytest

from proofpress.common.protocol.xupdate import OneLine, build_xupdate
from proofpress.common.xpath.results import to_plain
from proofpress.subject import Subject
from tests.support.data import CASES, EXAMPLES
from tests.support.generators import random_document
from tests.support.naive import outline
from tests.support.world import World, canonical, parse

pytestmark = pytest.mark.slow

READ_ALL = '<policy_spec Id="all" subject="reader" priv="read" path="/"/>'
# Nothing is hidden from the reader, but every node is an item of its own and none is in a run.
EVERY_NODE_APART = (
    f'<policy_base>{READ_ALL}<policy_spec Id="x" subject="x" priv="position" path="/"/></policy_base>'.encode()
)
POLICIES = {"runs": f"<policy_base>{READ_ALL}</policy_base>".encode(), "apart": EVERY_NODE_APART}
SPELLINGS = [
    ("utf-8-sig", "UTF-8", "\r\n"),
    ("utf-16", "UTF-16", "\r"),
    ("cp1252", "windows-1252", "\r\n"),
    ("latin-1", "ISO-8859-1", "\n"),
]


@pytest.fixture(scope="module", params=POLICIES)
def site(request, tmp_path_factory):
    with World(tmp_path_factory.mktemp("Åsa's files")) as world:
        world.serve(b"<empty/>", POLICIES[request.param])
        yield world


def publish(world, document, name):
    world.owner.add(document, name)
    world.publish()


def saved_again(xml, codec, declared, line_end):
    text = re.sub(r"^<\?xml.*?\?>", "", xml.decode())
    return f'<?xml version="1.0" encoding="{declared}"?>{text}'.replace("\n", line_end).encode(
        codec, "xmlcharrefreplace"
    )


@pytest.mark.parametrize("case", json.loads((CASES / "cases.json").read_bytes()), ids=lambda case: case["file"])
def test_each_case_gives_its_value(site, case):
    name, saved = case["file"], site.folder / "reply.xml"
    publish(site, CASES / name, name)
    for _ in ("as added", "after a delta"):
        assert site.result("reader", name, case["query"], namespaces=case["namespaces"], save=saved) == case["expected"]
        assert Subject(site.home("reader")).verify(saved).result == case["expected"]
        site.owner.update(name, build_xupdate([OneLine("append", "/*", "<!-- later -->")]))
        site.publish()


@pytest.mark.parametrize("seed", range(12))
def test_generated_documents_come_back_as_they_were(site, seed):
    rng, name = random.Random(seed), f"żółw 𝄞 <{seed}> & 'co'.xml"
    for _ in ("as added", "as a delta from another"):
        source = random_document(rng, rng.choice([6, 60]))
        publish(site, saved_again(source, *rng.choice(SPELLINGS[:2])), name)
        site.client("reader").query(name, "/", save=site.folder / "reply.xml")
        (whole,) = to_plain(Subject(site.home("reader")).verify(site.folder / "reply.xml").result)
        assert outline(whole.encode()) == outline(source)
    assert name in site.client("reader").documents()


@pytest.mark.parametrize(
    "source",
    [
        b"<r><a><xml:b xml:lang='it'/></a></r>",
        b"<r xmlns:p='urn:u' xmlns:q='urn:u'><a p:x='1' q:y='2'/><q:b p:z='3'/></r>",
        b"<p:r xmlns:p='urn:p' xmlns='urn:d'><p:a xmlns=''><b/></p:a><p:c xmlns:p='urn:other'><d/></p:c></p:r>",
        b"<r xmlns='urn:proofpress'><MhPath>0:x</MhPath><e n='a' s='b'/><!--]]>--><?pi ]]>?></r>",
        b"<?a?><!--b--><r xmlns:unused='urn:u&amp;v'>\xc2\x85\xe2\x80\xa8&#13;</r><!--c--><?d e?>",
    ],
)
def test_awkward_names_and_namespaces(site, source):
    publish(site, source, "awkward.xml")
    assert site.view("reader", "awkward.xml") == canonical(source)


@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda spelling: spelling[0])
@pytest.mark.parametrize("example", ["annual-report", "patients", "company"])
def test_the_examples_saved_otherwise_give_the_same_views(world, example, spelling):
    document, subjects = world.load_example(example, lambda path: saved_again(path.read_bytes(), *spelling))
    for subject in subjects:
        assert world.view(subject, document) == canonical(
            (EXAMPLES / example / "views" / f"{subject}.xml").read_bytes()
        )


LARGE = {
    "a long text": (lambda: f"<r><a>{'QUJD' * 3_000_000}</a><b>x</b></r>", "string-length(/r/a)", 12_000_000),
    "deep": (lambda: "<a k='v'>t" * 1999 + "<z>end</z>" + "</a>" * 1999, "count(//z[.='end']/ancestor::a)", 1999),
    "deep and wide": (lambda: ("<a>" + "<b/>" * 9) * 1000 + "</a>" * 1000, "count(//b)", 9000),
    "many siblings": (
        lambda: f"<r>{''.join(f'<i>{n}</i>' for n in range(20_000))}</r>",
        "string(//i[.='19999'])",
        "19999",
    ),
    "many attributes": (
        lambda: "<r><a {}/></r>".format(" ".join(f'a{n}="{n}"' for n in range(10_000))),
        "sum(//a/@*)",
        49_995_000,
    ),
}


@pytest.mark.parametrize("shape", LARGE)
def test_large_shapes(site, shape):
    make, xpath, expected = LARGE[shape]
    publish(site, make().encode(), "large.xml")
    assert site.result("reader", "large.xml", xpath) == expected
    site.owner.remove("large.xml")


def test_a_thousand_rules(world):
    rules = (
        f"""<policy_spec Id="r{n}" subject="role{n % 10}" priv="read" path="/r/i[{n + 1}]"/>""" for n in range(1000)
    )
    world.subscribe("third", ["role3"])
    source = f"<r>{''.join(f'<i>{n}</i>' for n in range(1000))}</r>"
    world.serve(source.encode(), f"<policy_base>{''.join(rules)}</policy_base>".encode())
    assert [item.text for item in world.result("third", "doc.xml", "/r")[0]] == [str(n) for n in range(3, 1000, 10)]
    assert len(parse(world.owner.export("doc.xml", "enhanced")).xpath("string(//i[1]/@*[local-name()='PC'])")) == 250
