"""Numbers and hints, from the owner's policy and updates through to a verified answer."""

import random

import pytest

from tests.support.generators import random_document, random_policy, random_subjects
from tests.support.naive import naive_view
from tests.support.world import parse

pytestmark = pytest.mark.slow

LEDGER = b"<ledger><next>4000000001</next><amount>1500000000</amount><amount>1500000001</amount></ledger>"
COUNT_ON = b"""<xu:modifications version="1.0" xmlns:xu="http://www.xmldb.org/xupdate">
  <xu:update select="//next"><xu:value-of select="//next + 1"/></xu:update>
</xu:modifications>"""


def publish(world, rules, subject="carol"):
    world.subscribe(subject, ["clerk"], [])
    world.owner.set_policy(f"<policy_base>{rules}</policy_base>".encode())
    world.owner.add(LEDGER, "doc.xml")
    world.publish()


def test_a_large_number_is_stored_and_answered_without_an_exponent(world):
    publish(world, '<policy_spec Id="all" subject="clerk" priv="rw" path="/"/>')
    world.owner.update("doc.xml", COUNT_ON)
    world.publish()
    assert world.result("carol", "doc.xml", "concat(//next, ' ', sum(//amount))") == "4000000002 3000000001"


@pytest.mark.parametrize("test", ["string(. + 1) = '4000000002'", "concat('u', . + 1) = $USER"])
def test_a_rule_converts_numbers_as_a_query_does(world, test):
    publish(world, f'<policy_spec Id="one" subject="clerk" priv="rw" path="/ledger/*[{test}]"/>', "u4000000002")
    assert world.result("u4000000002", "doc.xml", "string(/)") == "4000000001"


@pytest.mark.parametrize("seed", range(3))
def test_no_hint_denies_a_name_that_is_in_the_view(world, seed):
    rng = random.Random(seed)
    subjects, source, policy = random_subjects(rng), random_document(rng, 40), random_policy(rng)
    for subject in subjects:
        world.subscribe(*subject)
    world.owner.add(source, "doc.xml")
    world.owner.set_policy(policy)
    world.publish()
    for subject in subjects:
        view = naive_view(source, policy, *subject)
        elements = list(parse(view).iter("*")) if view else []
        for axis, name in {("", e.tag) for e in elements} | {("@", name) for e in elements for name in e.attrib}:
            uri, _, local = name.lstrip("{").rpartition("}")
            xpath = f"/*[false()][@*][1]/self::text()/{axis}{'n:' * bool(uri)}{local}"
            assert world.client(subject[0]).query("doc.xml", xpath, namespaces={"n": uri or "u"}).hint is None
