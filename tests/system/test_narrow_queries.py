"""Queries cost what they return: the benchmark's rows and others of their kinds, on a smaller registry."""

import random
import re

import pytest
from lxml import etree

from proofpress.common.xpath.query import compile_query
from proofpress.scripts.bench import queries, registry
from proofpress.scripts.bench.parties import REGISTRY_POLICY
from proofpress.scripts.bench.queries import KB, Row
from tests.support.results import comparable
from tests.support.world import World

pytestmark = pytest.mark.slow

PATIENTS, NAMESPACE = 1200, "urn:registry"
_rng = random.Random(1)
SOURCE = f"<registry>\n{''.join(registry.record(_rng, n) for n in range(PATIENTS))}</registry>"
TREE = etree.fromstring(SOURCE).getroottree()
POSTCODE, POLICY = (TREE.xpath(f"string(//patient[700]/{path})") for path in ("address/postcode", "insurance/@policy"))

OF_THE_SAME_KINDS = [
    Row(f"//patient[address/postcode='{POSTCODE}']/name", 16 * KB),
    Row(f"/registry/*[.//@id or insurance[@policy='{POLICY}']][.//postcode='{POSTCODE}']", 16 * KB),
    Row(f"//patient[insurance[@policy='{POLICY}']]/address/city", 16 * KB),
    Row(f"//patient[address/city='Lyon' and (@id='p000007' or insurance/@policy='{POLICY}')]", 16 * KB),
    Row("//patient[address/postcode > 0][@id='p000007']", 16 * KB),
    Row("//patient[allergy]", 16 * KB),
    Row("count(//patient/@ward) - count(patient[diagnosis/@code='none']) + count(//city[.='Lyon'])", 16 * KB),
    Row("count(//patient[starts-with(birthDate, '198')])", 16 * KB),
    Row("count(//patient[address/postcode < 20000])", 16 * KB),
    Row("/registry/patient[3]/address/city", 16 * KB),
    Row("//patient[position() > last() - 3]/@id", 16 * KB),
    Row("(//postcode)[last() - 1]", 16 * KB),
    Row("patient[position() > 10 and position() <= 20]", 64 * KB),
    Row(f"//postcode[. = {POSTCODE}]", 16 * KB),
    Row("//patient[address/postcode >= 50000 and address/postcode < 50300]", 24 * KB),
    Row("//patient[birthDate < '1930-04']", 24 * KB, "3.1"),
    Row("for $p in //patient[@id=('p000102')] return upper-case($p/name) || count(//patient)", 16 * KB, "3.1"),
    Row("subsequence(//patient, 2, 2) ! map{'id': string(@id)}", 16 * KB, "3.1"),
    Row("count(/registry/patient[1]/following-sibling::*)", None),
    Row("//name | //note/em | //@code", None),
    Row("//patient[address/postcode > 20000]", None),
]


@pytest.fixture(scope="module")
def registries(tmp_path_factory):
    with World(tmp_path_factory.mktemp("registries")) as world:
        for name, role in (("p000012", "patient"), ("house", "doctor"), ("ratched", "nurse"), ("bob", "clerk")):
            world.subscribe(name, [role])
        world.owner.add_index(*queries.INDEXED, *(f"{{{NAMESPACE}}}{name}" for name in queries.INDEXED))
        world.owner.add(SOURCE.replace("<registry>", f'<registry xmlns="{NAMESPACE}">').encode(), "named.xml")
        world.serve(SOURCE.encode(), REGISTRY_POLICY)
        yield world


def asked(world, subject, row, document="doc.xml", **options):
    """The answer, and its size but for the structure, which is cached."""
    answer = world.client(subject).query(document, row.xpath, xpath_version=row.version, **options)
    return answer, sum(answer.cost.values()) - answer.cost["structure"]


# One test, so that only one of the test run's processes signs the registries.
def test_each_reply_is_right_and_within_its_limit(registries):
    world = registries
    whole = {name: asked(world, name, Row("/", None))[1] for name in ("house", "ratched", "bob", "p000012")}
    for row in queries.rows(1) + OF_THE_SAME_KINDS:
        answer, size = asked(world, "house", row)
        expected = compile_query(row.xpath, version=row.version).evaluate(TREE)
        assert comparable(answer.result) == comparable(expected), row
        assert size <= (row.most_bytes or 1.05 * whole["house"]), row
        assert row.most_bytes is None or not answer.why_wide, row
        if row.most_bytes:
            named, size = asked(world, "house", row, "named.xml", default_namespace=NAMESPACE)
            assert size <= row.most_bytes, row
            assert len(named.result) == len(expected) if isinstance(expected, list) else named.result == expected, row
    for name in ("ratched", "bob", "p000012"):
        for row in queries.rows(1):
            assert asked(world, name, row)[1] <= (row.most_bytes or 1.05 * whole[name]), (name, row)

    def why(xpath, subject="house", version="1.0", **options):
        return " ".join(asked(world, subject, Row(xpath, None, version), **options)[0].why_wide)

    assert "`proofpress owner index add @policy` would make one" in why("count(//patient[insurance/@policy < 5])")
    assert "index add n:city --ns n=urn:registry" in why(
        "count(//city[starts-with(., 'Lyo')])", document="named.xml", default_namespace=NAMESPACE
    )
    assert "some note holds more than one piece of text" in why("count(//patient[note = 'x'])")
    assert "a $USER rule adds to this subject's view" in why("count(//patient)", "p000012")
    assert re.search("no predicate has a test .* sent the whole view", why("//patient[contains(name, 'Ada')]/@id"))
