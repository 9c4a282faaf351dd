"""What `<expect>` means, with no store."""

import random

import pytest

from proofpress.common.errors import InputError
from proofpress.owner.policy.check import check_policy
from proofpress.owner.policy.expectations import Panel, failures
from proofpress.owner.policy.losses import without_gains
from proofpress.owner.policy.model import ANONYMOUS, Subscriber
from tests.owner.test_policy_language import load
from tests.owner.test_policy_views import document
from tests.support.expectations import naive_breaches, with_expectations
from tests.support.generators import random_document, random_policy, random_subjects

XML = "<staff><person id='u' pin='1'><name>Ada</name><salary>5</salary></person></staff>"
CLERK = Subscriber("u", ("clerk",))


def base_of(*elements, settings=""):
    return load(f"<policy_base {settings}>{''.join(elements)}</policy_base>".encode())


def rule(terms, rule_id="R", subject="clerk"):
    return f'<policy_spec Id="{rule_id}" subject="{subject}" {terms}/>'


def failing(*elements, settings="", readers=(CLERK,)):
    panel = Panel(base_of(*elements, settings=settings), [*readers, ANONYMOUS])
    return [each.message.partition(" fails: ")[2] for each in failures(panel.breaches(document(XML)))]


@pytest.mark.parametrize("seed", range(6))
def test_breaches_are_exactly_those_of_the_naive_view(seed):
    rng, kinds = random.Random(seed), set()
    for _ in range(25):
        xml, subjects = random_document(rng), random_subjects(rng)
        policy = with_expectations(rng, random_policy(rng), most=4)
        panel = Panel(load(policy), [*(Subscriber(*each) for each in subjects), ANONYMOUS])
        found = {
            (breach.expectation.id, "hidden" if breach.expectation.is_hidden else "readable", name)
            for breach in panel.breaches(document(xml))
            for name in breach.readers
        }
        assert found == naive_breaches(xml, policy, subjects), (xml, policy)
        kinds |= {kind for _, kind, _ in found}
    assert kinds == {"hidden", "readable"}


@pytest.mark.parametrize(
    ("terms", "hidden", "how"),
    [
        ('priv="read" path="//name"', "//salary", None),
        ('priv="read" path="//name"', "//person", "can see /staff/person"),
        ('priv="position" path="/"', "//salary/text()", "can see /staff/person/salary/text()"),
        ('priv="read" path="//name"', "//@id", None),
        ('priv="read" path="//name"', "//@pin", "can search /staff/person/@pin"),
        ('priv="read" path="//person[@id=$USER]"', "//@pin", "can read /staff/person/@pin"),
        ('priv="write" path="/"', "/", None),
    ],
)
def test_hidden_fails_on_a_node_that_shows_in_any_way(terms, hidden, how):
    found = failing(rule(terms), f'<expect Id="E" hidden="{hidden}"/>', settings='searchable="pin"')
    assert found == ([f"u {how} in doc.xml"] if how else [])


def test_except_takes_names_roles_and_their_heirs_and_never_strangers():
    public = '<role name="chief" isa="payroll"/><policy_spec Id="R" to="everyone" priv="read" path="/"/>'
    readers = [CLERK, Subscriber("boss", ("chief",))]
    expect = '<expect Id="E" hidden="//salary" except="u, payroll"/>'
    assert failing(public, expect, readers=readers) == ["an anonymous reader can see /staff/person/salary in doc.xml"]
    assert failing(public.replace("everyone", "subscribers"), expect, readers=readers) == []


def test_readable_asks_for_the_whole_node_and_keeps_to_its_documents():
    rules = rule('priv="read" path="/"'), rule('priv="read" sign="-" path="//salary/text()"', "D")
    expect = '<expect Id="E" readable="//person" subject="clerk" {}/>'
    assert failing(*rules, expect.format("")) == ["u cannot read /staff/person/salary/text() in doc.xml"]
    assert failing(*rules, expect.format('target="other*"')) == failing(*rules, expect.format('doctype="x"')) == []
    assert failing(*rules, '<expect Id="E" readable="//name" to="everyone"/>') == [
        "an anonymous reader cannot read /staff/person/name in doc.xml"
    ]


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ('Id="E"', "either 'hidden' or 'readable'"),
        ('Id="E" hidden="/" readable="/"', "either 'hidden' or 'readable'"),
        ('Id="E" hidden="/" subject="clerk"', "in 'except'"),
        ('Id="E" readable="/"', "needs either 'subject' or 'to'"),
        ('Id="E" readable="/" subject="a" except="b"', "takes no 'except'"),
        ('Id="E" hidden="//a[@id=$USER]"', "can use no variable"),
        ('Id="E" hidden="count(//a)"', "must select nodes"),
        ('Id="E" hiden="/"', "did you mean 'hidden'"),
        ('Id="E" hidden="/" accept="no-nodes"', "did you mean 'no-node'"),
        ('Id="R" hidden="/"', "already used"),
    ],
)
def test_a_faulty_expectation_is_an_error(terms, cause):
    with pytest.raises(InputError, match=f"line 1: expectation .: .*{cause}"):
        base_of(rule('priv="read" path="/"'), f"<expect {terms}/>")


@pytest.mark.parametrize(
    ("terms", "kind"),
    [
        ('hidden="//salary"', None),
        ('hidden="//salery"', "no-node"),
        ('readable="//name" subject="clark"', "no-subscriber"),
        ("hidden=\"//person[name='Ada']/salary\"", None),
        ('hidden="//salary | //person[salary > 9]/note"', "expectation-guess"),
        ('hidden="//salary | //person[salary > 9]/note" accept="expectation-guess"', None),
    ],
)
def test_an_expectation_that_tests_nothing_or_tells_a_writer_something_is_warned_of(terms, kind):
    base = base_of(rule('priv="rw" path="//name"'), f'<expect Id="E" {terms}/>')
    found = check_policy(base, [document(XML)], [CLERK])
    assert [each.kind for each in found] == ([kind] if kind else [])
    assert all(str(each).startswith("line 1: expectation E ") for each in found)


def attributes(*orgs):
    return (f"<attributes>{''.join(f'<org>{org}</org>' for org in orgs)}</attributes>".encode(),)


@pytest.mark.parametrize(
    ("old", "new", "left"),
    [
        (("a b", "n"), ("b c", "n"), ("b", "n")),
        (("heir", "n"), ("a c", "n"), ("a", "n")),
        (("a barred", "n"), ("a", "n"), ("a barred", "n")),
        (("a", "n"), ("a barred c", "n"), ("a barred", "n")),
        (("a exempt", "n"), ("a", "n"), ("a", "n")),
        (("a", "n"), ("a", "n s"), ("a", "n")),
        (("a", "n s"), ("a c", "s"), ("a", "s")),
        (("a", "n"), ("a", "s"), ("a", None)),
    ],
)
def test_a_change_without_its_gains_keeps_its_losses(old, new, left):
    base = base_of(
        '<variable name="org"/><role name="heir" isa="a"/><expect Id="E" hidden="//x" except="exempt"/>',
        *(rule('priv="read" path="//p[@org=$org]"', role, role) for role in ("a", "b", "c", "heir")),
        *(rule('priv="read" sign="-" path="//q"', role, role) for role in ("barred", "exempt")),
    )
    old, new, left = (
        Subscriber("u", tuple(roles.split()), attributes(*orgs.split()) if orgs else ())
        for roles, orgs in (old, new, left)
    )
    assert without_gains([base], old, new) == left
