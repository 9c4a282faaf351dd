"""Rules with `to`, and the anonymous reader's place in the policy."""

import pytest

from proofpress.common.errors import InputError
from proofpress.common.proof.directory import ANONYMOUS_KEY
from proofpress.common.xml.reading import read_bytes
from proofpress.owner.policy.model import ANONYMOUS, Subscriber
from proofpress.owner.policy.parse import parse_policy


def policy(*specs, settings=""):
    rules = "".join(f"<policy_spec Id='R{number}' {spec}/>" for number, spec in enumerate(specs, 1))
    return f"<policy_base {settings}>{rules}</policy_base>".encode()


def load(xml):
    return parse_policy(read_bytes(xml, "p.xml").tree, "p.xml")


def test_who_holds_a_rule():
    holders = ("to='anonymous'", "to='subscribers'", "to='everyone'", "subject='*'", "cred_expr='true()'")
    base = load(
        policy(*(f"{holder} priv='read' path='/'" for holder in holders), "subject='anonymous' priv='r' path='/'")
    )

    def held(subscriber):
        return [rule.id for rule in base.rules_for(subscriber)]

    assert held(ANONYMOUS) == ["R1", "R3"]
    assert held(Subscriber("ann")) == ["R2", "R3"]
    assert held(Subscriber("anonymous")) == ["R2", "R3", "R6"]


@pytest.mark.parametrize(
    ("spec", "settings", "message"),
    [
        ("to='everybody' priv='read' path='/'", "", "did you mean 'everyone'"),
        ("to='everyone' subject='u' priv='read' path='/'", "", "in place of"),
        ("to='subscribers' cred_expr='/a' priv='read' path='/'", "", "in place of"),
        ("to='everyone' priv='rw' path='/'", "", "only read or position"),
        ("to='anonymous' priv='insert' path='/'", "", "only read or position"),
        ("to='everyone' priv='read' path='//a[@by=$USER]'", "", "no variable"),
        ("to='everyone' priv='update' sign='-' path='//a[@by=$USER]'", "", "no variable"),
        ("to='anonymous' priv='position' path='/'", "searchable='id'", "beside searchable"),
    ],
)
def test_refusals(spec, settings, message):
    with pytest.raises(InputError, match=f"line 1: rule R1: .*{message}"):
        load(policy(spec, settings=settings))


def test_what_is_refused_to_strangers_is_open_to_subscribers():
    specs = "to='subscribers' priv='rw' path='//a[@by=$USER]'", "to='everyone' priv='rw' sign='-' path='//b'"
    assert not load(policy(*specs, settings="searchable='*'")).has_public_grants


def test_a_star_is_a_name_and_points_to_to(world):
    rules = policy("subject='*' priv='read' path='/'", "to='everyone' priv='read' path='/a'")
    (warning,) = world.serve(b"<a/>", rules).warnings
    assert "R1" in warning and 'to="everyone"' in warning
    (finding,) = world.owner.check_policy().warnings
    assert (finding.rule, finding.kind) == ("R1", "no-subscriber") and 'to="everyone"' in finding.message


def test_the_anonymous_key_is_off_the_curve():
    prime, y = 2**255 - 19, int.from_bytes(ANONYMOUS_KEY, "little")
    d = -121665 * pow(121666, -1, prime)
    x_squared = (y * y - 1) * pow(d * y * y + 1, -1, prime)
    assert pow(x_squared, (prime - 1) // 2, prime) == prime - 1  # Euler's criterion: it has no square root


def test_a_subscriber_who_is_denied_what_a_stranger_reads_is_warned_of(world):
    rules = policy(
        "to='everyone' priv='read' path='/a/b'",
        "subject='reader' priv='read' sign='-' path='//c'",
    )
    (warning,) = world.serve(b"<a><b><c/></b><d/></a>", rules).warnings
    assert "R2" in warning and "from reader, who can see it as an anonymous reader" in warning
    (finding,) = world.owner.check_policy(policy("to='anonymous' priv='read' path='/'")).warnings
    assert (finding.rule, finding.kind) == ("R1", "public-anyway") and 'to="everyone"' in finding.message
