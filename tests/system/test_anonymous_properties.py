"""The end-to-end properties, under policies that make things public.

The naive view knows nothing of `to`. It is given the same policy with roles in its place, and a stranger who has one.
"""

import random

import pytest
from lxml import etree

from proofpress.common.protocol import messages
from proofpress.common.xml.reading import read_bytes
from proofpress.common.xpath.query import compile_query
from proofpress.common.xpath.results import to_plain
from proofpress.owner.policy.access import Document, access_for
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.public import public_warnings
from proofpress.owner.policy.selection import Selections
from proofpress.owner.signing import outline
from proofpress.owner.updates.apply import apply_update
from proofpress.subject import DeniedError, UnsecuredUpdateError, verify
from tests.services.tools import send, xupdate
from tests.support.generators import VALUES, Subject, random_document, random_policy, random_subjects
from tests.support.liar import Exchange
from tests.support.naive import naive_sights
from tests.support.world import parse
from tests.system.test_properties import check_queries, check_view, subscribe_all
from tests.verifier.random_worlds import seeds
from tests.verifier.test_hiding import ONE, OTHER, questions, shape, with_other_secrets

pytestmark = pytest.mark.slow

STRANGER = Subject("stranger", ("to-anonymous", "to-everyone"), ())
LEVELS = {None: 0, "position": 1, "read": 2}


def public_policy(rng, *more):
    """A policy with at least one public grant, and its twin for the naive view."""
    base = parse(random_policy(rng)).getroot()
    base.attrib.pop("searchable", None)
    for spec in base.findall("policy_spec"):
        if "$" not in spec.get("path") and rng.random() < 0.7:
            spec.attrib.pop("subject", None)
            spec.attrib.pop("cred_expr", None)
            spec.set("to", rng.choice(["anonymous", "anonymous", "everyone", "subscribers"]))
            spec.set("priv", rng.choice(["read", "read", "position"]))
    path = rng.choice(["/", "//*[@k='x']", "//*[@id!='x']", "//a"])
    etree.SubElement(base, "policy_spec", Id="open", to=rng.choice(["anonymous", "everyone"]), priv="read", path=path)
    for number, rule in enumerate(more):
        etree.SubElement(base, "policy_spec", Id=f"more{number}", **rule)
    policy = etree.tostring(base, encoding="utf-8")
    for spec in base.findall("policy_spec[@to]"):
        spec.set("subject", f"to-{spec.attrib.pop('to')}")
    return policy, etree.tostring(base, encoding="utf-8")


def in_twin(subject):
    return subject._replace(roles=(*subject.roles, "to-subscribers", "to-everyone"))


@pytest.fixture
def rng(seed, monkeypatch):
    made = random.Random(seed)
    monkeypatch.setattr(outline, "RECORD_NODES", made.choice([1, 4, 32]))
    return made


@pytest.mark.parametrize("seed", seeds(6))
def test_strangers_and_subscribers_get_their_naive_views(world, rng):
    readers = [STRANGER, *map(in_twin, subscribe_all(world, rng))]
    world._clients[STRANGER.name], source = world.anonymous(), random_document(rng, rng.choice([5, 12, 40]))
    world.owner.add(source, "doc.xml")
    for _ in range(3):
        policy, twin = public_policy(rng)
        world.owner.set_policy(policy)
        world.publish()
        views = [check_view(world, source, twin, reader) for reader in readers]
        assert world.owner.status().public == ["doc.xml"] * bool(views[0])
        if views[0]:
            check_queries(world, rng, source, twin, STRANGER, views[0], 10)
            answer = world.client(STRANGER.name).query("doc.xml", "//a | //@k", save=world.folder / "saved")
            assert to_plain(verify(world.folder / "saved", world.owner_key).result) == to_plain(answer.result)


@pytest.mark.parametrize("seed", seeds(3))
def test_no_anonymous_request_is_given_anything_that_is_hidden(world, rng):
    """Two documents that differ only in hidden names and values give replies that differ only in random bytes."""

    def ask(document_id, anchors):
        body = messages.ReadRequest(messages.ANONYMOUS_SUBJECT, document_id, anchors, ()).encode()
        status, reply = send(world.url, messages.PUBLIC, body)
        assert status == 200 and b"secret" not in reply
        return Exchange(reply, None, None)

    world.owner.add(b"<secret/>", "secret.xml")
    cases = 0
    while cases < 3:
        source, (policy, twin) = random_document(rng, rng.choice([8, 12, 35])), public_policy(rng)
        if b"secret" not in (other := with_other_secrets(rng, source, twin, STRANGER, [STRANGER])):
            continue
        cases += 1
        base = parse(policy).getroot()
        for spec in base.iterfind("policy_spec[@to]"):
            spec.set("target", spec.get("target", "doc*").replace("*.xml", "doc*"))
        world.owner.set_policy(etree.tostring(base, encoding="utf-8"))
        world.owner.add(source, ONE)
        world.owner.add(other, OTHER)
        world.publish()
        ask(None, ())
        assert ask("secret.xml", ()).reply.count(b"<Absent>") == 1
        for xpath, namespaces in questions(rng, source, other):
            anchors = compile_query(xpath, namespaces=namespaces).anchors
            assert shape(ask(ONE, anchors)) == shape(ask(OTHER, anchors)), xpath
        for document_id in (ONE, OTHER):
            world.owner.remove(document_id)
        world.publish()


def opened(source):
    read = read_bytes(source, "doc.xml")
    return Document("doc.xml", read.doctype, Selections(read.tree))


def gains(before, after):
    return {node for node, sight in after.items() if LEVELS[sight] > LEVELS[before.get(node)]}


@pytest.mark.parametrize("seed", seeds(3))
def test_a_write_is_unsecured_just_when_its_writer_could_then_see_more_either_way(rng):
    writer, through_the_public_view = Subject("ann", ("staff",), ()), 0
    for _ in range(40):
        policy, twin = public_policy(
            rng,
            {"subject": "ann", "priv": "rw", "path": "/*/@k"},
            {"subject": "ann", "priv": "read", "sign": "-", "path": rng.choice(["/*/*", "//text()", "//b"])},
            {"to": "anonymous", "priv": rng.choice(["read", "position"]), "path": "/*[@k='x']"},
            {"to": "anonymous", "priv": "read", "sign": "-", "path": rng.choice(["/*[@k='y']//a", "/*[@k='y']/*/*"])},
        )
        tree = parse(random_document(rng, 8))
        (element := tree.getroot()).set("k", "y")
        source = etree.tostring(tree, encoding="utf-8")
        own, public = (naive_sights(tree, twin, *reader) for reader in (in_twin(writer), STRANGER))
        if own.get((element, "@k")) != "read":
            continue
        value = rng.choice(["x", "x", *VALUES])
        element.set("k", value)
        own_after, public_after = (naive_sights(tree, twin, *reader) for reader in (in_twin(writer), STRANGER))
        leaks = gains(public, public_after) & gains(own, public_after)
        request, base = parse(xupdate("update", "/*/@k", value)), parse_policy(parse(policy), "policy")
        try:
            apply_update(opened(source), request, base=base, requester=Subscriber(*writer))
        except UnsecuredUpdateError:
            assert leaks or gains(own, own_after)
            through_the_public_view += not gains(own, own_after)
        except DeniedError:
            pass
        else:
            assert not leaks and not gains(own, own_after)
    assert through_the_public_view


@pytest.mark.parametrize("seed", seeds(3))
def test_a_subscriber_who_sees_less_than_a_stranger_is_always_warned_of(rng):
    for _ in range(30):
        source, (policy, twin) = random_document(rng), public_policy(rng)
        subject, tree = rng.choice(random_subjects(rng)), parse(source)
        base, document = parse_policy(parse(policy), "policy"), opened(source)
        warnings = list(public_warnings(base, document, [access_for(base, Subscriber(*subject), document)]))
        own, public = (naive_sights(tree, twin, *reader) for reader in (in_twin(subject), STRANGER))
        assert bool(warnings) == bool(gains(own, public))
