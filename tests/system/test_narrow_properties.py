"""Each kind of narrowing anchor against the naive view, over random documents, policies, indexes and changes."""

import math
import random
from collections import Counter
from contextlib import suppress

import pytest

from proofpress.common.pages import tries
from proofpress.common.replies import builder, snapshot
from proofpress.common.xml.reading import read_bytes
from proofpress.common.xpath.query import compile_query
from proofpress.owner.policy.access import Document, access_for
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.selection import Selections
from proofpress.owner.policy.view import build_view
from proofpress.owner.signing import outline
from proofpress.subject import InputError, RefusedError
from tests.support.generators import random_document, random_subjects, random_update
from tests.support.naive import naive_view
from tests.support.narrow import INDEXABLE, generous_policy, pick_at_random, with_regular_leaves
from tests.support.queries import QueryMaker
from tests.support.results import comparable
from tests.support.world import parse
from tests.verifier.random_worlds import seeds

pytestmark = pytest.mark.slow

KINDS = {"count": "(count)", "first": "(first", "last": "(last", "range": " from ", "prefix": " starts with "}


def outcome(work):
    try:
        return comparable(work())
    except InputError:
        return "an error"


def expected(source, policy, subject, view, xpath, namespaces, version):
    query, base = compile_query(xpath, namespaces=namespaces, version=version), parse_policy(parse(policy), "policy")
    if any(base.is_searchable(name) for name, _ in query.searches):
        # lxml cannot match an attribute that is not there, so the owner's own view stands in.
        read = read_bytes(source, "doc.xml")
        access = access_for(base, Subscriber(*subject), Document("doc.xml", read.doctype, Selections(read.tree)))
        return outcome(lambda: build_view(access).evaluate(query))
    return outcome(
        lambda: parse(view).xpath(xpath, namespaces=namespaces) if version == "1.0" else query.evaluate(parse(view))
    )


def check(world, rng, policy, subject, used):
    source = world.owner.export("doc.xml")
    if (view := naive_view(source, policy, *subject)) is None:
        return
    makers = [QueryMaker(rng, parse(view))] * 3 + [QueryMaker(rng, parse(source))]
    for _ in range(25):
        version = rng.choice(["1.0", "1.0", "3.1"])
        xpath, namespaces = rng.choice(makers).narrow_query(version)

        def ask(xpath=xpath, namespaces=namespaces, version=version):
            answer = world.client(subject[0]).query("doc.xml", xpath, namespaces=namespaces, xpath_version=version)
            if answer.result and not answer.why_wide:
                used.update(kind for kind, word in KINDS.items() if word in " ".join(answer.anchors))
            return answer.result

        assert outcome(ask) == expected(source, policy, subject, view, xpath, namespaces, version), (xpath, version)


@pytest.mark.parametrize("seed", seeds(2))
def test_narrow_answers_equal_lxml_on_the_naive_view(world, monkeypatch, seed):
    rng, used = random.Random(seed), Counter()
    monkeypatch.setattr(outline, "RECORD_NODES", rng.choice([1, 4, 32]))
    monkeypatch.setattr(builder, "NEVER_WIDENED_BYTES", math.inf)
    monkeypatch.setattr(tries, "BUCKET_ENTRIES", rng.choice([1, 2, 16]))  # so that a small index has stubs
    if rng.random() < 0.5:
        monkeypatch.setattr(snapshot, "_SMALL_STRUCTURE_BYTES", 0)
        monkeypatch.setattr(snapshot, "_SMALL_SHARE", 1)
    if seed % 4 != 1:
        pick_at_random(monkeypatch, rng)
    subjects = random_subjects(rng)
    for subject in subjects:
        world.subscribe(*subject)
    world.owner.add(with_regular_leaves(rng, random_document(rng, rng.choice([12, 40, 100]))), "doc.xml")
    for turn in range(4):
        if turn % 2 == 0:
            world.owner.set_policy(policy := generous_policy(rng, subjects))
        world.owner.add_index(*rng.sample(INDEXABLE, len(INDEXABLE) - 2))
        world.owner.remove_index(rng.choice(world.owner.indexes()))
        with suppress(InputError, RefusedError):
            world.owner.update("doc.xml", random_update(rng, world.owner.export("doc.xml")))
        world.publish()
        for subject in subjects:
            check(world, rng, policy, subject, used)
    assert len(used) >= 3
