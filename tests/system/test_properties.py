"""Verified answers against the naive view, over random documents, policies, subjects, queries and changes."""

import math
import os
import random
import re
from contextlib import suppress

import pytest
from lxml import etree

from proofpress.common.replies import builder, snapshot
from proofpress.common.xml.reading import read_bytes
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_plain
from proofpress.owner.policy.access import Document, access_for
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.selection import Selections
from proofpress.owner.policy.view import build_view
from proofpress.owner.signing import outline as cutting
from proofpress.subject import InputError, NoSuchDocumentError, RefusedError
from tests.support.generators import random_document, random_policy, random_subjects, random_update
from tests.support.naive import naive_view, outline
from tests.support.queries import QueryMaker
from tests.support.results import comparable
from tests.support.world import parse

pytestmark = pytest.mark.slow

SEEDS = range(int(os.environ.get("PROOFPRESS_FIRST_SEED", 0)), int(os.environ.get("PROOFPRESS_LAST_SEED", 20)))


@pytest.fixture
def rng(seed, monkeypatch):
    made = random.Random(seed)
    # Small records make large elements, with their branches and groups, out of small documents.
    monkeypatch.setattr(cutting, "RECORD_NODES", made.choice([1, 4, 32]))
    if made.random() < 0.5:  # cut every structure to what the query touches
        monkeypatch.setattr(snapshot, "_SMALL_STRUCTURE_BYTES", 0)
        monkeypatch.setattr(snapshot, "_SMALL_SHARE", 1)
    if seed % 4:  # or so small a view would mostly be sent whole, and no narrow proof tried
        monkeypatch.setattr(builder, "NEVER_WIDENED_BYTES", math.inf)
    return made


def subscribe_all(world, rng):
    subjects = random_subjects(rng)
    for name, roles, credentials in subjects:
        world.subscribe(name, roles, credentials)
    return subjects


def check_view(world, source, policy, subject):
    """Gives the naive view, once the verified one and the catalogue have been found to agree with it."""
    expected, client = naive_view(source, policy, *subject), world.client(subject[0])
    assert client.documents() == ["doc.xml"] * (expected is not None)
    if expected is None:
        with pytest.raises(NoSuchDocumentError):
            client.query("doc.xml", "/")
    else:
        assert outline(to_plain(client.query("doc.xml", "/").result)[0].encode()) == outline(expected)
    return expected


def check_queries(world, rng, source, policy, subject, view, count):
    # Names and values from the source too, so that queries ask for what is hidden.
    makers = [QueryMaker(rng, parse(view)), QueryMaker(rng, parse(source))]
    base = parse_policy(parse(policy), "policy")
    for _ in range(count):
        xpath, namespaces = rng.choice(makers).query()
        query = compile_query(xpath, namespaces=namespaces)
        if any(base.is_searchable(name) for name, _ in query.searches):
            # lxml cannot match an attribute that is not there, so the owner's own view stands in.
            read = read_bytes(source, "doc.xml")
            access = access_for(base, Subscriber(*subject), Document("doc.xml", read.doctype, Selections(read.tree)))
            expected = build_view(access).evaluate(query)
        else:
            expected = parse(view).xpath(xpath, namespaces=namespaces)
        assert comparable(world.result(subject[0], "doc.xml", xpath, namespaces=namespaces)) == comparable(expected), (
            xpath
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_verified_answers_equal_lxml_on_the_naive_view(world, rng):
    subjects = subscribe_all(world, rng)
    source = random_document(rng, rng.choice([5, 12, 40, 150]))
    world.owner.add(source, "doc.xml")
    for _ in range(3):
        policy = random_policy(rng)
        world.owner.set_policy(policy)
        world.publish()
        for subject in subjects:
            if view := check_view(world, source, policy, subject):
                check_queries(world, rng, source, policy, subject, view, 12)


@pytest.mark.parametrize("seed", SEEDS)
def test_deltas_keep_the_publisher_right_through_any_updates(world, rng):
    subjects = subscribe_all(world, rng)
    policy = random_policy(rng, writable=True)
    world.owner.set_policy(policy)
    world.owner.add(random_document(rng, rng.choice([12, 40, 150])), "doc.xml")
    for _ in range(5):
        with suppress(InputError, RefusedError):
            world.owner.update("doc.xml", random_update(rng, world.owner.export("doc.xml"), rng.randint(1, 2)))
        if rng.random() < 0.3:
            world.owner.publish()  # signed but, the first time, not delivered
            continue
        world.publish()
        source = world.owner.export("doc.xml")
        for subject in subjects:
            if view := check_view(world, source, policy, subject):
                check_queries(world, rng, source, policy, subject, view, 4)


def signed_marks(world):
    """Every node of the document and every path node, with its marks, as they were signed."""
    enhanced, structure = (world.owner.export("doc.xml", what) for what in ("enhanced", "structure"))
    return enhanced.partition(b":Document>")[2], re.sub(rb' pp:Values="[^"]*"|<pp:Sign [^>]*>', b"", structure)


@pytest.mark.parametrize("seed", SEEDS)
def test_signing_a_change_gives_what_signing_afresh_does(world, rng):
    world.owner.add(random_document(rng, rng.choice([12, 40, 150])), "doc.xml")
    policy = random_policy(rng)
    for _ in range(4):
        if rng.random() < 0.4:  # the same settings and rules, and some more
            extra = parse(random_policy(rng)).getroot().findall("policy_spec")[0]
            extra.set("Id", f"extra{rng.random()}")
            base = parse(policy).getroot()
            base.append(extra)
            policy = etree.tostring(base)
        world.owner.set_policy(policy)
        with suppress(InputError, RefusedError):
            world.owner.update("doc.xml", random_update(rng, world.owner.export("doc.xml")))
        world.owner.publish()
    changed, source = signed_marks(world), world.owner.export("doc.xml")
    world.owner.remove("doc.xml")
    world.owner.publish()
    world.owner.add(source, "doc.xml")
    world.owner.publish()
    assert changed == signed_marks(world)
