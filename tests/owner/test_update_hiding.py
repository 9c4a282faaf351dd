"""Twin documents, which differ only in what is hidden from a writer, answer its random updates alike.

The twins differ in secret words that no rule mentions, so the rules fall alike on both.
The updates guess at those words.
"""

import random
import re
from collections import Counter

import pytest

from proofpress.common.errors import ProofpressError
from proofpress.common.xml.reading import parse_own, serialize
from proofpress.owner.policy.check import check_policy
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.updates.apply import apply_update
from tests.owner.test_policy_language import load
from tests.owner.test_policy_views import document, view_of
from tests.support.generators import random_document, random_policy, random_update
from tests.support.world import World

pytestmark = pytest.mark.slow

WRITER = Subscriber("ann", ("staff",))
HIDING = [
    '<policy_spec Id="H1" subject="staff" priv="read position" sign="-" path="//*[{n}]/@*"/>',
    '<policy_spec Id="H2" subject="staff" priv="read position" sign="-" path="//a/@* | //b[not(@k)]/@*"/>',
    '<policy_spec Id="H3" subject="staff" priv="read" sign="-" path="//*[{n}]/text()"/>',
    '<policy_spec Id="H4" subject="staff" priv="position" path="/"/>'
    '<policy_spec Id="H5" subject="staff" priv="read" sign="-" prop="node" path="//*[@sealed] | //b[{n}]"/>',
]


def with_secrets(xml, word):
    """Turns some of the generators' words into secret ones. `word()` chooses between the two of each kind."""
    xml = re.sub(rb"(?<=[</:>])c(?=[ />])", b"s" + word(), xml)
    for pattern, stem in [
        (rb'(?<=[ :">])who(?=[="<])', b"h"),
        (rb'(?<=[">])x?y(?=["<])', b"v"),
        (rb"urn:two", b"urn:s"),
    ]:
        xml = re.sub(pattern, stem + word(), xml)
    return xml


def twins(rng, base):
    xml = random_document(rng, 10).replace(b"</", b'<c sealed="" xmlns="urn:two"/></', 1)
    first = second = serialize(parse_own(with_secrets(xml, lambda: b"1")))
    view = view_of(base, WRITER, document(first))

    def looks_the_same(xml):
        return view_of(base, WRITER, document(xml)) == view

    for found in re.finditer(rb'(?:xmlns="urn:s|[ :]h|[">]v)1', first):
        if looks_the_same(flipped := second[: found.end() - 1] + b"2" + second[found.end() :]):
            second = flipped
    tree = parse_own(second)
    for element in list(tree.iter("s1")):
        element.tag = "s2"
        if not looks_the_same(serialize(tree)):
            element.tag = "s1"
    return first, serialize(tree)


def case(seed):
    rng = random.Random(seed)
    extra = "".join(rule.format(n=rng.randint(1, 2)) for rule in rng.sample(HIDING, rng.randint(1, 2)))
    rules = random_policy(rng, writable=True).replace(b"</policy_base>", extra.encode() + b"</policy_base>")
    return rng, rules, twins(rng, load(rules))


def random_request(rng, view):
    request = random_update(rng, view, rng.choice([1, 1, 2, 3]))
    guess = rng.choice(
        [
            '<xu:append select="//*"><xu:attribute name="who">y</xu:attribute></xu:append>',
            '<xu:rename select="//@*[1]">who</xu:rename>',
            '<xu:append select="//*"><new xmlns="urn:two"/></xu:append>'
            "<xu:rename select=\"//*[local-name() = 'new']\">n:new</xu:rename>",
            *[""] * 4,
        ]
    )
    request = request.replace(b"</xu:modifications>", guess.encode() + b"</xu:modifications>")
    return with_secrets(request, lambda: rng.choice([b"1", b"2"]))


def answer(base, xml, request, partial):
    """All that the writer gets to see, and the document to go on from. The lineage decides which salts are renewed."""
    try:
        outcome = apply_update(document(xml), parse_own(request), base=base, requester=WRITER, partial=partial)
    except ProofpressError as error:
        return (type(error).__name__, str(error)), xml
    after = serialize(outcome.document.tree)
    renewed = outcome.lineage.stretches, [index for index, _ in outcome.lineage.touched]
    return ("done", outcome.changed, outcome.skipped, view_of(base, WRITER, document(after)), renewed), after


def is_warned_of(base, xml):
    return any(finding.kind == "attribute-guess" for finding in check_policy(base, [document(xml)], [WRITER]))


def run(seeds):
    tally = Counter()
    for seed in seeds:
        rng, rules, pair = case(seed)
        base = load(rules)
        for _ in range(6):
            if pair[0] == pair[1] or (view := view_of(base, WRITER, document(pair[0]))) is None:
                break
            request, partial = random_request(rng, view), rng.random() < 0.5
            answers, later = zip(*(answer(base, xml, request, partial) for xml in pair), strict=True)
            if answers[0] != answers[1] and is_warned_of(base, pair[0]):
                tally["declared"] += 1
                break
            assert answers[0] == answers[1], (seed, rules, pair, request, partial)
            tally[answers[0][0]] += 1
            pair = later
    return tally


def test_twins_give_the_same_outcomes_messages_and_views():
    tally = run(range(50))
    assert tally["done"] > 80 and tally["DeniedError"] > 20 and tally["UnsecuredUpdateError"] > 2
    assert tally["declared"] < 3


def test_twin_owners_give_the_same_receipts(tmp_path):
    def receipt(world, service, request, **options):
        try:
            return world.client("ann").update(service, "doc.xml", request, **options)
        except ProofpressError as error:
            return type(error), str(error)

    compared = 0
    with World(tmp_path / "first") as first, World(tmp_path / "second") as second:
        services = {world: world.start_service() for world in (first, second)}
        for world in services:
            world.subscribe("ann", ["staff"])
        for seed in range(100, 106):
            rng, rules, pair = case(seed)
            if (view := view_of(load(rules), WRITER, document(pair[0]))) is None:
                continue
            for world, xml in zip(services, pair, strict=True):
                world.owner.set_policy(rules)
                world.owner.add(xml, "doc.xml")
                world.publish()
            for dry_run in (True, True, False):
                request, partial = random_request(rng, view), rng.random() < 0.5
                one, other = (receipt(*each, request, dry_run=dry_run, partial=partial) for each in services.items())
                assert one == other, seed
                compared += pair[0] != pair[1]
    assert compared >= 6
