import json
import random

import pytest

from proofpress.common.errors import InputError
from proofpress.common.xml.reading import read_bytes
from proofpress.owner.policy.model import PolicyBase, Subscriber
from proofpress.owner.policy.nodes import Paths
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.selection import select, select_by_user
from tests.support.data import EXAMPLES
from tests.support.generators import USERS, random_document, random_policy
from tests.support.naive import naive_view, outline


def load(xml):
    return parse_policy(read_bytes(xml if isinstance(xml, bytes) else xml.encode(), "p.xml").tree, "p.xml")


def policy(*specs, settings="", roles=""):
    """Rules R1, R2... on lines 2, 3..., for the subject `u` unless they say otherwise."""
    specs = [spec if "subject=" in spec or "cred_expr=" in spec else f"subject='u' {spec}" for spec in specs]
    lines = [f"<policy_spec Id='R{number}' {spec}/>" for number, spec in enumerate(specs, 1)]
    return load("\n".join([f"<policy_base xmlns:n='urn:n' {settings}>{roles}", *lines, "</policy_base>"]))


def example_subjects():
    for folder in (EXAMPLES / name for name in ("patients", "company", "annual-report")):
        document = folder / f"{folder.name.replace('-', '_')}.xml"
        for name, held in json.loads((folder / "subjects.json").read_text()).items():
            credentials = ((folder / held["credential"]).read_bytes(),) if "credential" in held else ()
            yield pytest.param(document, Subscriber(name, tuple(held.get("roles", ())), credentials), id=name)


@pytest.mark.parametrize(("document", "subscriber"), list(example_subjects()))
def test_the_naive_view_gives_the_papers_views(document, subscriber):
    rules = (document.parent / "policy.xml").read_bytes()
    view = naive_view(
        document.read_bytes(), rules, subscriber.name, subscriber.roles, subscriber.credentials, document.name
    )
    assert outline(view) == outline((document.parent / "views" / f"{subscriber.name}.xml").read_bytes())


def test_defaults_and_synonyms():
    base = policy(
        'priv="VIEW" path="/"', 'priv="RW position" path="a" sign="-" prop="local"', 'priv="w" path="a" prop="3"'
    )
    assert (base.conflicts, base.ancestors, base.remove) == ("deny", "named", "whole")
    assert [(rule.id, rule.line, sorted(rule.privileges), rule.grant, rule.prop) for rule in base.rules] == [
        ("R1", 2, ["read"], True, "cascade"),
        ("R2", 3, ["delete", "insert", "position", "read", "update"], False, 1),
        ("R3", 4, ["delete", "insert", "update"], True, 3),
    ]
    assert PolicyBase().rules_for(Subscriber("u")) == ()


def test_searchable_names_are_expanded():
    base = policy(settings="searchable='a n:b xml:lang'")
    assert base.searchable == {"a", "{urn:n}b", "{http://www.w3.org/XML/1998/namespace}lang"}
    assert not base.is_searchable("b")
    assert policy(settings="searchable='*'").is_searchable("{urn:x}b")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ('priv="read" path="/" sing="-"', "did you mean 'sign'"),
        ('priv="raed" path="/"', "unknown privilege 'raed'"),
        ('priv="," path="/"', "unknown privilege"),
        ('priv="read"', "'path' is missing"),
        ('priv="read" path="/" sign=""', "'sign' is empty"),
        ('priv="read" path="/" sign="−"', "unknown sign"),
        ('priv="read" path="/" prop="0"', "unknown prop"),
        ('priv="read" path="//a[h:b]"', "prefix 'h'"),
        ('priv="read" path="count(//a)"', "no node-set"),
        ('priv="read" path="id(1)/a"', "would match nothing"),
        ('priv="read" path="//a or //b"', "no node-set"),
        ('priv="read" path="//a and 1"', "no node-set"),
        ('priv="w" path="$USER"', "no node-set"),
        ('priv="read" path="//a[@b=‘c’]"', "curly quote"),
        ('priv="read" path="//a[matches(., 1)]"', "no function"),
        ('priv="read" path="//a[@b=$user]"', r"\$user"),
        ('priv="read" path="/" cred_expr="//h:a"', "prefix 'h'"),
        ('priv="read" path="//a[@b=$USER]" sign="-"', "denies"),
        ('priv="read" path="//a[@b=$USER] | //c"', "rule of its own"),
        *[
            (f'priv="position" path="{path}"', "only once")
            for path in (
                "//a[@b=$USER][1]",
                "//a[@b!=$USER]",
                "//a[@b=$USER]/..",
                "//a[c[@b=$USER]]",
                "//a[@b=$USER]/c[@d=$USER]",
                "//a[count(b)=$USER]",
                "//a[string(position())=$USER]",
                "//a[@b=$USER or c]",
            )
        ],
    ],
)
def test_a_bad_rule_is_named_with_its_line(spec, cause):
    with pytest.raises(InputError, match=rf"^p.xml, line 3: rule R2: .*{cause}"):
        policy('priv="read" path="/"', spec)


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        ("<policy/>", "unknown element"),
        ("<policy_base xmlns='urn:x'/>", "must be in no namespace"),
        ("<policy_base conflict='last'/>", "did you mean 'conflicts'"),
        ("<policy_base remove='all'/>", "unknown remove"),
        ("<policy_base searchable='h:a'/>", "unknown prefix"),
        ("<policy_base searchable='@a'/>", "not an attribute's name"),
        ("<policy_base><policy_spek/></policy_base>", "did you mean 'policy_spec'"),
        ("<policy_base>policy_spec Id='a'/></policy_base>", "stray text"),
        ("<policy_base><role name='a'><role name='b'/></role></policy_base>", "no child elements"),
        ("<policy_base><policy_spec Id='a' priv='r' path='/'/></policy_base>", "'subject' or 'cred_expr'"),
        (
            "<policy_base>" + "<policy_spec Id='a' subject='u' priv='r' path='/'/>" * 2 + "</policy_base>",
            "already used",
        ),
        ("<policy_base><role name='a'/><role name='a'/></policy_base>", "already declared"),
        ("<policy_base><role name='a' isa='b'/><role name='b' isa='c a'/></policy_base>", "cycle: a isa b isa a"),
    ],
)
def test_a_bad_base_is_refused(xml, cause):
    with pytest.raises(InputError, match=rf"^p.xml, line 1: .*{cause}"):
        load(xml)


def test_rules_are_held_by_name_role_and_credential():
    base = policy(
        'priv="r" path="/" subject="staff"',
        'priv="r" path="/" subject="ann"',
        'priv="r" path="/" cred_expr="card[level=\'senior\']"',
        'priv="r" path="/" cred_expr="card[@holder=$USER]" subject="nurse"',
        roles="<role name='chief' isa='nurse'/><role name='nurse' isa='staff'/>",
    )
    cards = (b"<badge/>", b"<card holder='ann'><level>\n senior </level></card>")

    def held(*subscriber):
        return [rule.id for rule in base.rules_for(Subscriber(*subscriber))]

    assert base.role_names == {"chief", "nurse", "staff"}
    assert held("ann", ("chief",), cards) == ["R1", "R2", "R3", "R4"]
    assert held("bob", ("chief",), cards) == ["R1", "R3"]
    assert held("ann", (), cards) == ["R2", "R3"]
    assert held("staff") == []


def test_rules_fall_on_documents_by_target_and_doctype():
    scopes = ["target='a[1].xml'", "target='*.xml'", "target='A*'", "doctype='r'", "doctype='r.dtd'", "doctype='urn:r'"]
    base = policy(*(f"priv='r' path='/' {scope}" for scope in scopes))

    def on(document_id, xml):
        source = read_bytes(xml, document_id)
        return [rule.id for rule in base.rules_on(document_id, source.doctype, source.tree)]

    assert on("a[1].xml", b"<r/>") == ["R1", "R2"]
    assert on("b", b"<!DOCTYPE r SYSTEM 'r.dtd'><r xmlns='urn:r'/>") == ["R4", "R5", "R6"]


@pytest.mark.parametrize(
    ("path", "selected"),
    [
        ("/", ["/"]),
        ("r/..", ["/"]),
        ("node()", ["/comment()", "/r"]),
        ("r/node()", ["/r/text()[1]", "/r/a", "/r/text()[2]", "/r/processing-instruction()"]),
        ("//@n:k and //a | r/a", ["/r/a/@p:k", "/r/a"]),
        ("//a/namespace::*", []),
    ],
)
def test_paths_select_nodes_of_every_kind(path, selected):
    tree = read_bytes(b"<!--c--><r>x<a xmlns:p='urn:n' p:k='1'/>y<?i?></r>", "d").tree
    assert list(map(Paths(tree).of, select(policy(f'priv="r" path="{path}"').rules[0], tree))) == selected


def test_listing_users_agrees_with_selecting_for_each():
    rare = ["//*[/ = $USER]", "/self::node()[.//@who = $USER]", "(//*)[@who=$USER]/*", "//comment()[../@* = $USER]"]
    rare_rules = policy(*(f'priv="r" path="{path}"' for path in rare)).rules
    matches = 0
    for seed in range(150):
        rng = random.Random(seed)
        tree = read_bytes(random_document(rng, rng.choice([1, 20])), "d").tree
        for rule in load(random_policy(rng)).rules + rare_rules:
            if rule.per_user and not rule.variables:
                pairs = select_by_user(rule, tree)
                assert len(set(pairs)) == len(pairs)
                for user in USERS:
                    assert {node for name, node in pairs if name == user} == set(select(rule, tree, user)), seed
                matches += len(pairs)
    assert matches > 1000
