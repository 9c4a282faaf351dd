"""The short cuts that make warnings cheap change none of them."""

import random

import pytest

from proofpress.owner.policy import predicates
from proofpress.owner.policy.check import check_policy
from proofpress.owner.policy.model import Subscriber
from tests.owner.test_policy_language import load
from tests.owner.test_policy_views import document
from tests.support.generators import random_document, random_policy, random_subjects

TESTING = b"""<policy_spec Id="T1" subject="nurse" priv="read" prop="node" path="//*[@*]"/>
<policy_spec Id="T2" subject="guest" priv="position" path="//*[* != '']/text()"/></policy_base>"""


@pytest.mark.parametrize("seed", range(3))
def test_one_of_each_kind_of_match_stands_for_all(seed, monkeypatch):
    rng, kinds = random.Random(seed), set()
    for _ in range(20):
        base, xml = load(random_policy(rng).replace(b"</policy_base>", TESTING)), random_document(rng, 40)
        subscribers, found = [Subscriber(*each) for each in random_subjects(rng)], []
        for few in (0, 10**9):
            monkeypatch.setattr(predicates, "_FEW_MATCHES", few)
            found.append(check_policy(base, [document(xml)], subscribers))
        assert found[0] == found[1]
        kinds |= {finding.kind for finding in found[0]}
    assert "hidden-test" in kinds
