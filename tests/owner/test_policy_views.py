import dataclasses
import json
import random

import pytest

from proofpress.common.errors import InputError
from proofpress.common.xml.reading import read_bytes, serialize
from proofpress.common.xpath.query import compile_query
from proofpress.owner.policy.access import Document, access_for
from proofpress.owner.policy.check import check_policy
from proofpress.owner.policy.compare import compare_policies
from proofpress.owner.policy.explain import Explainer, explain
from proofpress.owner.policy.model import PolicyBase, Subscriber
from proofpress.owner.policy.nodes import subtree_of, value_of
from proofpress.owner.policy.selection import Selections
from proofpress.owner.policy.view import build_view
from tests.owner.test_policy_language import example_subjects, load, policy
from tests.support.data import EXAMPLES
from tests.support.generators import random_document, random_policy, random_subjects
from tests.support.naive import naive_privileges, naive_sights, naive_view, outline

pytestmark = pytest.mark.slow

U = Subscriber("u")


def document(xml, document_id="doc.xml"):
    source = read_bytes(xml if isinstance(xml, bytes) else xml.encode(), document_id)
    return Document(document_id, source.doctype, Selections(source.tree))


def example(name):
    path = EXAMPLES / name / f"{name}.xml"
    return load((path.parent / "policy.xml").read_bytes()), document(path.read_bytes(), path.name)


def view_of(base, subscriber, source):
    view = build_view(access_for(base, subscriber, source))
    return view and serialize(view.tree)


@pytest.mark.parametrize(("path", "subscriber"), list(example_subjects()))
def test_the_papers_views(path, subscriber):
    base = load((path.parent / "policy.xml").read_bytes())
    expected = (path.parent / "views" / f"{subscriber.name}.xml").read_bytes()
    assert view_of(base, subscriber, document(path.read_bytes(), path.name)) == expected.strip()


def test_views_and_privileges_equal_the_naive_ones():
    partial_views = 0
    for seed in range(250):
        rng = random.Random(seed)
        xml, rules = random_document(rng), random_policy(rng)
        base, source = load(rules), document(xml)
        for subject in random_subjects(rng):
            access = access_for(base, Subscriber(*subject), source)
            view = build_view(access)
            assert outline(view and view.tree) == outline(naive_view(xml, rules, *subject)), seed
            holds = naive_privileges(source.tree, rules, *subject)
            for node in subtree_of(None, source.tree):
                assert access.holds(node, "delete") == holds(node, "delete"), seed
            if view and view.withheld:
                partial_views += 1
                shown = [each for node in subtree_of(None, view.tree) for each in view.sources(node)]
                assert set(shown) == {None, *naive_sights(source.tree, rules, *subject)}
                assert all(node in view.sources(view.shown_as(node)) for node in shown)
    assert partial_views > 200


def test_a_restricted_element_does_not_show_its_namespace():
    base = policy('priv="r" path="/*/*"', 'priv="position" path="/*"', settings="ancestors='required'")
    source = document('<r xmlns="urn:secret" xmlns:p="urn:p" p:k="1"><p:a><p:b/></p:a><c/></r>')
    assert view_of(base, U, source) == (
        b'<RESTRICTED xmlns:p="urn:p" p:k="RESTRICTED"><p:a><p:b/></p:a><c xmlns="urn:secret"/></RESTRICTED>'
    )


def test_a_view_2000_deep():
    source = document("<a>" * 1999 + "<b/>x" + "</a>" * 1999)
    base = policy('priv="r" path="/"', 'priv="r" path="//b" sign="-"')
    assert view_of(base, U, source) == b"<a>" * 1999 + b"x" + b"</a>" * 1999


def test_only_searchable_attributes_of_visible_elements_can_be_tested():
    rules = ('priv="r" path="/"', 'priv="r" path="//@* | //b" sign="-"')
    source = document('<r><a k="1" j="1">yes</a><a k="2"/><b k="1"/></r>')
    view = build_view(access_for(policy(*rules, settings="searchable='k'"), U, source))
    assert list(map(value_of, view.evaluate(compile_query("//*[@k='1']")))) == ["yes"]
    assert view.evaluate(compile_query("//*[@j='1'] | //@k")) == []


def test_explain_the_managers_salary():
    base, company = example("company")
    access = access_for(base, Subscriber("jane"), company)
    salary, clerks, tokyo = explain(access, "//salary")
    manager = "/company/branch[1]/staffs/staff[1]"
    assert (salary.path, salary.outcome, salary.decided_by.rule) == (f"{manager}/salary", "hidden", "R2")
    assert [citation.rule for citation in salary.lost] == ["R1"]
    assert (salary.read_label, salary.write_label) == ("<-,1>", "<-,1>")
    (dependency,) = salary.depends_on
    assert dependency.rule == "R2"
    assert set(dependency.paths) == {
        *(f"/company/branch[1]{rest}" for rest in ("", "/name", "/name/text()")),
        *(manager + rest for rest in ("", "/rank", "/rank/text()")),
    }
    assert (clerks.outcome, clerks.read_label, [write.granted for write in clerks.writes]) == (
        "readable",
        None,
        [True] * 3,
    )
    assert (tokyo.outcome, tokyo.decided_by, tokyo.cut_off_by) == ("hidden", None, "/company/branch[2]/staffs")
    managers_rank, clerks_rank, _ = explain(access, "//rank")
    assert (managers_rank.write_label, managers_rank.supports) == ("<-,0>", ("R2",))
    assert (clerks_rank.write_label, clerks_rank.supports) == (None, ())
    assert json.loads(json.dumps(dataclasses.asdict(salary)))["writes"][0]["decided_by"]["line"] == 4
    with pytest.raises(InputError, match="no node-set"):
        explain(access, "count(//*)")


def test_explain_tells_bare_from_readable_and_restricted():
    base = policy('priv="r" path="//b"', 'priv="position" path="//@k"')
    found = explain(access_for(base, U, document("<r k='1'><b/><c/></r>")), "//* | //@*")
    assert [(each.outcome, each.decided_by and each.decided_by.rule) for each in found] == [
        ("bare", "R1"),
        ("restricted", "R2"),
        ("readable", "R1"),
        ("hidden", None),
    ]


def warnings(*specs, xml="<r><a k='1'><b>x</b><c/></a></r>", settings="", subscribers=(U,)):
    found = check_policy(policy(*specs, settings=settings), [document(xml)], subscribers)
    return [(finding.rule, finding.kind) for finding in found]


def test_warnings():
    everything = 'priv="r" path="/"'
    assert warnings(everything, 'priv="r" path="//a[@k=1]/c" sign="-"') == []
    assert warnings('priv="r" path="/" subject="nobody"') == [("R1", "no-subscriber")]
    assert warnings('priv="r" path="//z"', 'priv="r" path="/" target="z"') == [("R1", "no-node"), ("R2", "no-node")]
    assert warnings('priv="r" path="//a"', xml="<r xmlns='urn:r'><a/></r>") == [
        ("R1", "default-namespace"),
        ("R1", "no-node"),
    ]
    assert warnings('priv="r" path="//b"', 'priv="r" path="/" sign="-"') == [("R1", "always-loses")]
    assert warnings('priv="r" path="//b" sign="-"', everything, settings="conflicts='last'") == [("R1", "always-loses")]
    tests_k = 'priv="r" path="//a[@k=1]/b"'
    assert warnings(tests_k) == [("R1", "hidden-test"), ("R1", "untestable-attribute")]
    assert warnings(tests_k, settings="searchable='k'") == []


def test_another_subjects_predicate_is_warned_of():
    found = check_policy(
        policy('priv="r" path="//c"', 'priv="r" path="//a[b=\'x\']" subject="v"'),
        [document("<r><a><b>x</b><c/></a></r>")],
        [U, Subscriber("v")],
    )
    assert list(map(str, found)) == [
        "line 3: rule R2 reads /r/a/b in doc.xml, which is hidden from u, who can tell that the rule selects /r/a"
    ]


def test_gains_are_grouped():
    source = document("<r><p id='u'><n/></p><p id='v'><n/></p><p id='x'/></r>")
    subscribers = [Subscriber(name, ("patient",)) for name in "uvw"]
    new = policy('priv="r" path="//p[@id=$USER]" subject="patient"')
    (gain,) = compare_policies(PolicyBase(), new, [source], subscribers)
    assert (gain.subscribers, gain.gained, gain.lost, gain.gained_examples) == (("u", "v"), 4, 0, ("/r",))
    assert compare_policies(new, new, [source], subscribers) == []


def test_the_tools_agree_with_the_naive_view():
    for seed in range(80):
        rng = random.Random(seed)
        source, old, new, subjects = (
            document(random_document(rng)),
            random_policy(rng),
            random_policy(rng),
            random_subjects(rng),
        )
        subscribers = [Subscriber(*subject) for subject in subjects]
        differences = compare_policies(load(old), load(new), [source], subscribers)
        counted = {name: (each.gained, each.lost) for each in differences for name in each.subscribers}
        for subject in subjects:
            before, after = (naive_sights(source.tree, rules, *subject) for rules in (old, new))
            rank = [None, "position", "read"].index
            moves = [rank(after.get(node)) - rank(before.get(node)) for node in {*before, *after}]
            assert counted.get(subject.name, (0, 0)) == (sum(m > 0 for m in moves), sum(m < 0 for m in moves)), seed

        explainer = Explainer(access_for(load(new), subscribers[-1], source))
        for node in list(subtree_of(None, source.tree))[1:]:
            shown = {"readable": "read", "bare": "read", "restricted": "position", "hidden": None}
            assert shown[explainer.explain(node).outcome] == after.get(node), seed

        for finding in check_policy(load(new), [source], subscribers):
            if finding.kind in ("always-loses", "no-node", "no-subscriber"):
                without = b"\n".join(line for line in new.split(b"\n") if f'Id="{finding.rule}"'.encode() not in line)
                assert compare_policies(load(new), load(without), [source], subscribers) == [], seed
