"""The end-to-end properties, against a site behind a plain file server."""

from contextlib import suppress

import pytest
from lxml import etree

from proofpress.common import limits
from proofpress.common.sites.blobs import blob_path
from proofpress.owner.sites import trees
from proofpress.subject import InputError, RefusedError, RevokedError
from tests.sites.clinic import as_reader
from tests.support.generators import random_document, random_policy, random_subjects, random_update
from tests.support.naive import outline
from tests.support.world import parse
from tests.system.test_properties import SEEDS, check_queries, check_view, rng, subscribe_all  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def small_blobs(rng, monkeypatch):  # noqa: F811
    """Small blobs make deep trees of them out of small documents. Replaced ones go at once, so none is relied on."""
    monkeypatch.setattr(trees, "CAPACITY", rng.choice([200, 1000, trees.CAPACITY]))
    monkeypatch.setattr(limits, "SITE_KEEP_SECONDS", 0)


def site_policy(rng, **options):  # noqa: F811
    base = parse(random_policy(rng, **options)).getroot()
    base.attrib.pop("searchable", None)
    return etree.tostring(base)


def check_everyone(world, rng, policy, subjects, queries):  # noqa: F811
    source, reached = world.owner.export("doc.xml"), set()
    for subject in subjects:
        reader = as_reader(world, subject[0])
        if view := check_view(world, source, policy, subject):
            check_queries(world, rng, source, policy, subject, view, queries)
            assert outline(reader.view("doc.xml").encode()) == outline(view)
        reached |= reader.open_everything().opened.keys()
    assert set(world.files()) == {"site.xml", *map(blob_path, reached)}


@pytest.mark.parametrize("seed", SEEDS[::4])
def test_answers_equal_lxml_on_the_naive_view_under_changing_policies(world, rng):  # noqa: F811
    subjects = subscribe_all(world, rng)
    world.owner.add(random_document(rng, rng.choice([5, 12, 40, 150])), "doc.xml")
    for _ in range(2):
        policy = site_policy(rng)
        world.owner.set_policy(policy)
        world.publish()
        check_everyone(world, rng, policy, subjects, 6)


@pytest.mark.parametrize("seed", SEEDS[1::4])
def test_a_site_stays_right_through_writes_joins_revocations_and_rotations(world, rng):  # noqa: F811
    subjects, revoked = {subject[0]: subject for subject in subscribe_all(world, rng)}, set()
    policy = site_policy(rng, writable=True)
    world.owner.set_policy(policy)
    world.owner.add(random_document(rng, rng.choice([12, 40, 150])), "doc.xml")
    world.publish()
    for _ in range(5):
        with suppress(InputError, RefusedError):
            world.owner.update("doc.xml", random_update(rng, world.owner.export("doc.xml"), rng.randint(1, 2)))
        event = rng.choice(["join", "join", "revoke", "rotate", "policy", "unsent"])
        if event == "join":  # or come back, or take other roles
            subject = rng.choice(random_subjects(rng))
            world.subscribe(*subject)
            subjects[subject[0]] = subject
            revoked.discard(subject[0])
        elif event == "revoke" and len(subjects) > 1:
            revoked.add(name := subjects.pop(rng.choice(sorted(subjects)))[0])
            world.owner.revoke(name)
        elif event == "rotate":
            world.owner.rotate_key()
        elif event == "policy":
            world.owner.set_policy(policy := site_policy(rng, writable=True))
        elif event == "unsent":  # the site misses a checkpoint
            world.owner.publish(world.start_publisher(f"other-{rng.random()}"))
            continue
        world.publish()
        check_everyone(world, rng, policy, subjects.values(), 2)
        for name in revoked:
            with pytest.raises(RevokedError):
                world.client(name).documents()
