"""A publisher that keeps every digest true can show more or less of a document. No such reply changes an answer."""

import copy
import json
import random
from collections import Counter

import pytest

from tests.support.liar import WITHHOLDINGS, Forgery, ask, swap
from tests.support.narrow import INDEXABLE, pick_at_random, with_regular_leaves
from tests.support.queries import QueryMaker
from tests.support.world import parse
from tests.vectors.make import described
from tests.verifier import reference, reference_verifier
from tests.verifier.random_worlds import AUDITOR, audited_policy, random_source, seeds, subscribe_all

pytestmark = pytest.mark.slow

REFUSED = ({"error": "tampered"}, {"error": "incomplete"})


def replaced(reply, changes):
    forgery = reply.copy()
    items = forgery.items()
    for index, form in dict(changes).items():
        swap(items[index], copy.deepcopy(form))
    return forgery


def forgeries(rng, reply, whole_document):
    """Each opened item withheld in each way, each closed one opened in each way, and some of both at once."""
    less, more = [], []
    for index, item in enumerate(reply.items()):
        opened = whole_document[reference.digest(item)]
        if item.tag != "MhPath":
            less += [(index, form) for how in WITHHOLDINGS if (form := how(item)) is not None]
        if item.tag in ("MhPath", "x") or "h" in item.attrib:
            more += [(index, form) for form in (opened, *(how(opened) for how in WITHHOLDINGS[1:])) if form is not None]
    for change in less + more:
        yield replaced(reply, [change])
    for _ in range(min(len(less), len(more), 20)):
        yield replaced(reply, [rng.choice(less), rng.choice(more), rng.choice(less + more)][: rng.randint(2, 3)])


def items_by_digest(exchange):
    return {reference.digest(item): item for item in Forgery(exchange).items()}


def check(rng, honest, whole_document, tried):
    expected = honest.outcome()
    assert "error" not in expected
    vector = json.loads(json.dumps(described(honest) | {"xpath": None}, default=vars))
    assert "error" not in reference_verifier.outcome(honest.reply, vector, {}), honest.query.xpath
    for forgery in forgeries(rng, Forgery(honest), whole_document):
        told = forgery.done()
        outcome = told.outcome()
        if rng.random() < 0.1:  # the specification accepts just what the verifier does
            assert ("error" in reference_verifier.outcome(told.reply, vector, {})) == ("error" in outcome), told.reply
        assert outcome == expected or outcome in REFUSED, honest.query.xpath
        tried[outcome.get("error")] += 1


@pytest.mark.parametrize("seed", seeds(2))
def test_over_random_documents_policies_and_queries(world, monkeypatch, seed):
    rng, tried = random.Random(seed), Counter()
    names = [subject.name for subject in subscribe_all(world, rng)]
    while tried.total() < 500:
        source = random_source(rng, monkeypatch)
        world.owner.set_policy(audited_policy(rng))
        world.owner.add(source, "doc.xml")
        world.publish()
        whole_document, maker = items_by_digest(ask(world, AUDITOR, "doc.xml")), QueryMaker(rng, parse(source))
        for name in names:
            xpath, namespaces = maker.query()
            honest = ask(world, name, "doc.xml", xpath, namespaces=namespaces)
            if honest.outcome() != {"error": "no-such-document"}:
                check(rng, honest, whole_document, tried)
    assert tried["incomplete"]


@pytest.mark.parametrize("seed", seeds(2))
def test_under_narrow_plans(world, monkeypatch, seed):
    rng, tried = random.Random(seed), Counter()
    names = [subject.name for subject in subscribe_all(world, rng)]
    pick_at_random(monkeypatch, rng)
    world.owner.add_index(*INDEXABLE)
    while tried.total() < 1000:
        source = with_regular_leaves(rng, random_source(rng, monkeypatch))
        world.owner.set_policy(audited_policy(rng))
        world.owner.add(source, "doc.xml")
        world.publish()
        whole_document, maker = items_by_digest(ask(world, AUDITOR, "doc.xml")), QueryMaker(rng, parse(source))
        for name in [*names, AUDITOR] * 2:
            xpath, namespaces = maker.narrow_query()
            honest = ask(world, name, "doc.xml", xpath, namespaces=namespaces, planning="narrow")
            if honest.outcome() != {"error": "no-such-document"}:
                check(rng, honest, whole_document, tried)
    assert tried["incomplete"]


@pytest.mark.parametrize(
    ("name", "xpath"),
    [("nina", "//patient[@ssn='300']"), ("p3", "//patient[@ssn='300']/name"), ("nina", "//team/*[@grade]")],
)
def test_in_the_clinic(clinic, name, xpath):
    tried = Counter()
    check(random.Random(0), clinic.ask(name, xpath), items_by_digest(clinic.ask("dora")), tried)
    assert tried["incomplete"] and tried["tampered"] and tried[None]
