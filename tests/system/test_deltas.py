"""A new version sends only what changed, and what it keeps of the old one betrays nothing hidden."""

import random
import re

import pytest

from proofpress.common.protocol.xupdate import OneLine, build_xupdate
from proofpress.scripts.bench import registry
from tests.support.data import EXAMPLES
from tests.support.naive import naive_view
from tests.support.world import World, canonical

pytestmark = pytest.mark.slow

POLICY = (EXAMPLES / "registry" / "policy.xml").read_bytes()
SMALL = 8000


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with World(tmp_path_factory.mktemp("deltas")) as world:
        world.subscribe("house", ["doctor"])
        world.subscribe("p000007", ["patient"])
        world.owner.set_policy(POLICY)
        world.owner.add("".join(registry.generate(400_000)).encode(), "doc.xml")
        assert world.publish().deliveries[0].bytes_sent > 20 * SMALL
        yield world


def publish_little(world):
    assert world.publish().deliveries[0].bytes_sent < SMALL
    source = world.owner.export("doc.xml")
    assert world.view("house", "doc.xml") == canonical(source)
    assert world.view("p000007", "doc.xml") == canonical(
        naive_view(source, world.owner.policy(), "p000007", ["patient"])
    )


@pytest.mark.parametrize(
    "change",
    [
        OneLine("update", "//patient[@id='p000007']/diagnosis/@code", "Z99"),
        OneLine("insert-before", "/registry/patient[1]", registry.record(random.Random(1), 0)),
        OneLine("append", "/registry", registry.record(random.Random(2), 7)),
        OneLine("remove", "/registry/patient[300]"),
        OneLine("rename", "/registry/patient[9]/name", "alias"),
    ],
    ids=lambda change: change.kind,
)
def test_a_write_sends_little(site, change):
    site.owner.update("doc.xml", build_xupdate([change]))
    publish_little(site)


def test_a_slightly_changed_file_sends_little(site):
    lines = site.owner.export("doc.xml").replace(b"<registry>", b'<registry edition="2">').splitlines(keepends=True)
    start, end = (lines.index(line) for line in lines if b'"p000100"' in line or b'"p000101"' in line)
    site.owner.add(b"".join(lines[:start] + lines[end:-1] + lines[start:end] + lines[-1:]), "doc.xml")
    publish_little(site)


def test_a_rule_on_one_record_sends_little(site):
    rule = b"""<policy_spec Id="one" subject="auditor" priv="read" path="//patient[@id='p000020']"/>"""
    site.owner.set_policy(POLICY.replace(b"<policy_base>", b"<policy_base>" + rule))
    publish_little(site)


def test_a_new_subscriber_or_a_rule_on_another_document_signs_nothing(site):
    site.publish()
    site.subscribe("p000009", ["patient"])
    rule = b'<policy_spec Id="other" subject="x" priv="read" target="other.xml" path="/"/></policy_base>'
    site.owner.set_policy(site.owner.policy().replace(b"</policy_base>", rule))
    assert site.publish().signed == []
    assert site.result("p000009", "doc.xml", "//patient/@id") == ["p000009"]


def test_proofs_stay_small_after_many_insertions_in_one_place(world):
    world.serve(b"<list>" + b"".join(b'<item n="%d"/>' % n for n in range(40)) + b"</list>")
    for n in range(40, 120):
        world.owner.update("doc.xml", build_xupdate([OneLine("insert-after", "/list/item[1]", f'<item n="{n}"/>')]))
        world.owner.publish()
    world.publish()
    assert world.result("reader", "doc.xml", "//@n") == [str(n) for n in (0, *range(119, 39, -1), *range(1, 40))]
    for n in (0, 40, 80, 119):
        answer = world.client("reader").query("doc.xml", f"//item[@n='{n}']")
        assert len(answer.result) == 1 and answer.cost["content"] < 1600


BLIND_WRITER = b"""<policy_base ancestors="required" remove="root">
  <policy_spec Id="all" subject="reader" priv="rw" path="/"/>
  <policy_spec Id="secret" subject="reader" priv="read" sign="-" path="//d"/>
</policy_base>"""


@pytest.mark.parametrize(
    "steps",
    [
        [("insert-before", "/r/p[3]", "<p><w><d>GUESS</d></w></p>")],
        [("insert-after", "/r/p[3]", "<p><w><d>GUESS</d></w></p>"), ("remove", "/r/p[3]")],
        [("remove", "/r/p[3]/w"), ("append", "/r/p[3]", "<w><d>GUESS</d></w>")],
    ],
    ids=["beside", "in place of the record", "in place of a part"],
)
def test_the_salts_that_a_write_keeps_do_not_confirm_a_guess(world, steps):
    def salts():
        world.client("reader").query("doc.xml", "/", save=saved)
        return re.findall(r'<e[^>]* s="([^"]*)"[^>]* n="p"', saved.read_text())

    saved, service, renewed = world.folder / "reply.xml", world.start_service(), []
    for guess in ("flu", "gout"):
        world.serve(b"<r>" + b"<p><w><d>flu</d></w></p>" * 12 + b"</r>", BLIND_WRITER)
        before = salts()
        operations = [OneLine(*(word.replace("GUESS", guess) for word in step)) for step in steps]
        world.client("reader").update(service, "doc.xml", build_xupdate(operations))
        renewed.append([index for index, salt in enumerate(salts()) if salt not in before])
    assert renewed[0] == renewed[1] and 0 < len(renewed[0]) < 3


def test_the_salts_that_a_write_keeps_do_not_confirm_a_hidden_name(world):
    def stubs():
        world.client("reader").query("doc.xml", "/", save=saved)
        return set(re.findall(r"\d+:([\w+/]{43})", saved.read_text().partition("<Content>")[2]))

    saved, service = world.folder / "reply.xml", world.start_service()
    world.serve(b"<r><merger>" + b"<i/>" * 40 + b"</merger><pub/></r>", BLIND_WRITER.replace(b"//d", b"/r/*[1]"))
    before = stubs()
    for guess in ("layoffs", "merger"):
        world.client("reader").update(service, "doc.xml", build_xupdate([OneLine("append", "/r", f"<{guess}/>")]))
        assert len(before) == 1 and stubs() == before


def test_an_attribute_becomes_searchable_when_its_large_element_comes_into_view(world):
    policy = b"""<policy_base searchable="code">
      <policy_spec Id="open" subject="reader" priv="read" path="//i[@open='y']"/>
    </policy_base>"""
    world.serve(b"<r><ward code='7'><i open='n'/>" + b"<i/>" * 40 + b"</ward></r>", policy)
    world.owner.update("doc.xml", build_xupdate([OneLine("update", "//@open", "y")]))
    world.publish()
    assert world.result("reader", "doc.xml", "count(//ward[@code='7'])") == 1
