"""Variables: what a policy may say, who holds which member, and where a member can select something."""

import random
from collections import Counter

import pytest

from proofpress.common.xml.reading import parse_own, read_bytes
from proofpress.owner import InputError
from proofpress.owner.policy.access import Document, access_for
from proofpress.owner.policy.families import Members, is_idle, selects_something
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.nodes import subtree_of
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.selection import Selections, select
from proofpress.owner.policy.variables import attributes_credential, attributes_in
from proofpress.owner.policy.view import build_view
from proofpress.owner.updates.apply import apply_update
from proofpress.subject import UnsecuredUpdateError
from tests.support.generators import XUPDATE, random_document, random_policy, random_subjects
from tests.support.naive import naive_privileges, naive_view, outline


def load(xml):
    return parse_policy(parse_own(xml), "policy")


def policy(rule, declared='<variable name="org"/>'):
    who = "" if "to=" in rule else 'subject="u"'
    return load(f'<policy_base><policy_spec Id="R" {who} priv="r" {rule}/>{declared}</policy_base>'.encode())


def holder(*values):
    return Subscriber("u", (), (attributes_credential({"org": values}),))


def document(xml):
    read = read_bytes(xml, "doc.xml")
    return Document("doc.xml", read.doctype, Selections(read.tree))


def selected(base, subscriber, xml):
    (rule,) = base.rules_for(subscriber)
    return [node.get("n") for node in document(xml).selections.of(rule, subscriber.name)]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('path="//a[starts-with(@org, $org)]"', "only on one side of '='"),
        ('path="//a[@org != $org]"', r"write not\(@org = \$org\)"),
        ('path="//a[$org]"', "only on one side"),
        ('path="$org"', "only on one side"),
        ('path="//a[$org/b = 1]"', "only on one side"),
        ('path="//a = $org"', "must select nodes"),
        ('path="//a[@org = $Org]"', r"did you mean \$org"),
        ('path="//a[@ward = $ward]"', "declare it with"),
        ('path="//a[$org = $USER]"', r"\$USER may stand only once"),
        ('path="/" cred_expr="//org = $org"', "can use no variable but"),
        ('path="//a[@org = $org]" to="everyone"', "can use no variable"),
    ],
)
def test_a_variable_may_only_be_compared(rule, message):
    with pytest.raises(InputError, match=f"line 1: rule R: .*{message}"):
        policy(rule)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ('<variable name="USER"/>', "cannot be declared"),
        ('<variable name="$org"/>', "use an XML name"),
        ('<variable name="a"/><variable name="a"/>', "already declared"),
        ('<variable name="a" select="count(*)"/>', "gives a number"),
        ('<variable name="a" select="$b"/>', "cannot use the variable"),
        ('<variable name="a" select="p:b"/>', "prefix"),
        ('<variable name="a" selct="b"/>', "did you mean 'select'"),
    ],
)
def test_a_declaration_that_is_not_understood_is_refused(declared, message):
    with pytest.raises(InputError, match=f"line 1: variable .*{message}"):
        policy('path="/"', declared)


def test_values_are_a_set_of_trimmed_strings_from_every_credential():
    base = policy('path="//a[@w = $ward]"', '<variable name="ward" select="/nurse/assignment/@ward"/>')
    credentials = [
        b'<nurse><assignment ward=" B "/><assignment ward=""/><assignment ward="A"/></nurse>',
        b'<nurse><assignment ward="B"/></nurse>',
        b'<clerk><assignment ward="C"/></clerk>',
    ]
    assert base.rules_for(Subscriber("u", (), tuple(credentials)))[0].values == (("ward", ("A", "B")),)


def test_with_no_value_a_grant_is_not_held_and_a_deny_has_its_comparison_false():
    xml = b'<r><a n="1" org="x"/><a n="2" org=""/><a n="3"/></r>'
    assert policy('path="//a[not(@org = $org)]"').rules_for(holder(" ")) == ()
    assert selected(policy('sign="-" path="//a[@org = $org]"'), holder(""), xml) == []
    assert selected(policy('sign="-" path="//a[not(@org = $org)]"'), holder(), xml) == ["1", "2", "3"]


@pytest.mark.parametrize("value", ["' or '1'='1", "x'] | //a['", "\"'", "$USER", "$org", "a\nb", "<&>", "1e0"])
def test_a_value_is_data(value):
    tree = parse_own(b'<r><a n="1" org="u"/><a n="2"/><a n="3" org="1"/></r>')
    tree.getroot()[1].set("org", value)
    (rule,) = policy('path="//a[@org = $org]"').rules_for(holder(value))
    assert [node.get("n") for node in Selections(tree).of(rule)] == ["2"]


def test_the_number_of_values_is_bounded():
    base, values = policy('path="//a[@org = $org]"'), [str(number) for number in range(251)]
    assert selected(base, holder(*values[:250]), b'<a n="1" org="249"/>') == ["1"]
    with pytest.raises(InputError, match="'u' has too many values for rule R"):
        base.rules_for(holder(*values))


def test_attributes_are_checked_and_read_back():
    attributes = {"org": ["north", "a<b"], "état": ["x"]}
    assert attributes_in([b"<nurse><org>y</org></nurse>", attributes_credential(attributes)]) == attributes
    for bad in ({"cost centre": "x"}, {"p:q": "x"}, {"{urn:x}a": "x"}, {"org": "\0"}, {"org": 7}):
        with pytest.raises(InputError, match="attribute"):
            attributes_credential(bad)


@pytest.mark.parametrize(
    ("path", "compared"),
    [
        ("//a[@org = $org]", {"x", " y"}),
        ("//a[normalize-space(@org) = $org][@who = $USER]", {"x", "y"}),
        ("//b[. = $org] and r[a/@org = $org]", {"z", "x", " y"}),
        ("//a[string(100000 * 100000 * 100000 * 100000 * 10) = $org]", {"1" + "0" * 21}),
        ("//a[not(@org = $org)]", None),
        ("/self::node()[not(. = $org)]", None),
        ("//a[count(*) = $org]", None),
    ],
)
def test_one_evaluation_tells_which_values_can_matter(path, compared):
    (family,) = policy(f'path="{path}"').rules
    assert document(b'<r><a org="x"/><a org=" y"/><b>z</b></r>').selections.compared(family) == compared


def test_a_write_that_would_slip_a_node_from_under_the_writers_deny_is_unsecured():
    everything = '<policy_spec Id="all" subject="u" priv="rw" path="/"/>'
    base = policy('sign="-" path="//a[@org = $org]/secret"', f'<variable name="org"/>{everything}')

    def write(writer, org):
        operation = f'<x:update select="//@org">{org}</x:update>'
        request = parse_own(
            f'<x:modifications version="1.0" xmlns:x="{XUPDATE}">{operation}</x:modifications>'.encode()
        )
        return apply_update(document(b'<a org="x"><secret/></a>'), request, base=base, requester=writer).changed

    assert write(holder("x", "y"), "y") == write(holder(), "y") == 1
    with pytest.raises(UnsecuredUpdateError):
        write(holder("x"), "y")


def test_random_members_agree_with_the_naive_view_and_none_is_ruled_out_wrongly():
    covered = Counter()
    for seed in range(150):
        rng = random.Random(seed)
        xml, subjects = random_document(rng), random_subjects(rng)
        rules = next(each for each in iter(lambda: random_policy(rng), None) if b"$org" in each)  # noqa: B023
        base, source = load(rules), document(xml)
        held = {rule for subject in subjects for rule in base.rules_for(Subscriber(*subject)) if rule.family}
        selecting = {rule for rule in held if selects_something(rule, Selections(source.tree))}
        assert {rule for rule in Members.among(held).on(base.rules, source.selections) if rule.family} == selecting
        assert {rule for rule in held if not is_idle(rule, source.selections)} == selecting
        assert all(source.selections.of(rule) == select(rule, source.tree) for rule in held)
        for subject in subjects:
            access, holds = (
                access_for(base, Subscriber(*subject), source),
                naive_privileges(source.tree, rules, *subject),
            )
            view = build_view(access)
            assert outline(view and view.tree) == outline(naive_view(xml, rules, *subject)), seed
            assert all(access.holds(node, "update") == holds(node, "update") for node in subtree_of(None, source.tree))
            for rule in filter(lambda rule: rule.family, access.rules):
                covered[base.conflicts, rule.grant, min(len(dict(rule.values)["org"]), 2)] += 1
    # Each mode, for denies with no value, one and several, and for grants with one and several.
    assert len(covered) == 3 * 5 and min(covered.values()) >= 3
