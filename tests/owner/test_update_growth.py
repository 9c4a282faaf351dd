"""What subjects' writes may add to a signed document."""

import random

import pytest
import sqlalchemy as sa

from proofpress.common import limits
from proofpress.common.errors import InputError
from proofpress.common.pages.packing import pack, unpack
from proofpress.owner.policy.numbered import NumberedBase
from proofpress.owner.signing.document import LastEdition, Memory, SourceVersion, make_edition
from proofpress.owner.signing.growth import Costs
from proofpress.owner.store.pages import PageStore
from proofpress.owner.store.schema import pages
from tests.owner.test_policy_language import load, policy
from tests.owner.test_policy_views import document
from tests.support.generators import random_document, random_policy
from tests.support.world import World

pytestmark = pytest.mark.slow

EVERYTHING, OWN = policy('priv="r" path="/"'), policy('priv="r" path="//p[@id=$USER]"')


class Signer:
    """Signs version after version of one document, and keeps nothing of one that is refused."""

    def __init__(self, base, xml):
        self.numbered = NumberedBase(base, {rule.id: number for number, rule in enumerate(base.rules, 1)})
        self.db, self.last = sa.create_engine("sqlite://").connect(), None
        pages.create(self.db)
        self.sign(xml, by_subject=False)

    def sign(self, xml, by_subject=True):
        rules = [rule for rule in self.numbered.base.rules if not rule.variables]
        draft = SourceVersion("d", 1, document(xml).selections, rules, by_subject)
        try:
            edition = make_edition(draft, self.numbered, self.store(), self.last, str, lambda *_: None)
        except InputError:
            self.db.rollback()
            raise
        self.db.commit()
        self.last = LastEdition(edition.head, edition.memory, None)

    def store(self):
        return PageStore(self.db, "d", 1)

    def as_released(self):
        self.last = LastEdition(self.last.head, pack(unpack(self.last.memory, list)[:5]), None)


def deep(matches, depth=200):
    return "<r>" + "<a>" * depth + '<p id="x"/>' * matches + "</a>" * depth + "</r>"


def named(paths):
    return "<r>" + "".join(f"<n{number}/>" for number in range(paths)) + "</r>"


def namespaced(elements):
    return f"<r xmlns='urn:{'n' * 5000}'>" + "<p xmlns='' id='x'/><q><p xmlns='' id='x'/></q>" * elements + "</r>"


SHAPES = pytest.mark.parametrize(
    ("base", "shape", "cause"),
    [(OWN, deep, "out of proportion"), (EVERYTHING, named, "distinct paths"), (OWN, namespaced, "out of proportion")],
    ids=["trails", "paths", "namespaces"],
)


@pytest.fixture(autouse=True)
def little_is_free(monkeypatch):
    monkeypatch.setattr(limits, "GROWTH_FREE_BYTES", 40_000)


@SHAPES
def test_growth_is_stopped_in_one_write_and_in_many(base, shape, cause):
    signer = Signer(base, shape(1))
    with pytest.raises(InputError, match=cause):
        signer.sign(shape(400))
    passed = []
    with pytest.raises(InputError, match=cause):
        for size in range(2, 400, 4):
            signer.sign(shape(size))
            passed.append(size)
    assert len(passed) > 2
    signer.sign(shape(1))


@SHAPES
@pytest.mark.parametrize("released", [False, True])
def test_what_the_operator_signed_can_still_be_written_to(base, shape, cause, released):
    signer = Signer(base, shape(400))
    if released:
        signer.as_released()
    for size in (401, 399, 402):
        signer.sign(shape(size))
    with pytest.raises(InputError, match=cause):
        signer.sign(shape(1200))
    signer.sign(shape(1200), by_subject=False)
    signer.sign(shape(1201))


def test_a_document_grows_freely_by_ordinary_records():
    Signer(OWN, "<r/>").sign("<r>" + "".join(f'<p id="u{n}"><v>{n}</v></p>' for n in range(3000)) + "</r>")


def test_a_document_that_fits_in_a_reply_goes_on_fitting(monkeypatch):
    monkeypatch.setattr(limits, "REPLY_BYTES", 20_000)
    signer = Signer(EVERYTHING, "<r/>")
    signer.sign(f"<r>{'x' * 15_000}</r>")
    for content in ("x" * 20_000, f"<!--]]>{'&' * 4000}-->"):
        with pytest.raises(InputError, match="what a reply can hold"):
            signer.sign(f"<r>{content}</r>")
    signer.sign(f"<r>{'x' * 30_000}</r>", by_subject=False)
    signer.sign(f"<r>{'x' * 40_000}</r>")


@pytest.mark.parametrize(
    ("limit", "value", "fits", "too_much"),
    [("WRITTEN_PAGE_BYTES", 10_000, deep(5, 50), deep(10, 50)), ("REPLY_DEPTH", 350, deep(1, 60), deep(1, 100))],
    ids=["a tag", "depth"],
)
def test_each_part_fits_in_a_reply(limit, value, fits, too_much, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    signer = Signer(OWN, "<r/>")
    signer.sign(fits)
    with pytest.raises(InputError, match="what a reply can hold"):
        signer.sign(too_much)


@pytest.mark.parametrize("children", [1, 40], ids=["a record", "a large element"])
def test_a_start_tag_that_no_subject_would_read_is_not_signed(children, monkeypatch):
    monkeypatch.setattr(limits, "REPLY_PART_BYTES", 1000)
    signer = Signer(EVERYTHING, "<r/>")
    signer.sign(f'<r a="{"x" * 2000}" xmlns:p="urn:{"x" * 800}">{"<v/>" * children}</r>', by_subject=False)
    with pytest.raises(InputError, match="namespaces of one node are over the limit"):
        signer.sign(f'<r xmlns:p="urn:{"x" * 1000}">{"<v/>" * children}</r>', by_subject=False)


def test_the_running_weight_is_that_of_the_pages():
    for seed in range(12):
        rng = random.Random(seed)
        signer = Signer(load(random_policy(rng)), random_document(rng, 60))
        assert unpack(signer.last.memory, Memory).weight is None
        for by_subject in (True, False, False):
            signer.sign(random_document(rng, 5 if by_subject else rng.choice([5, 60])), by_subject)
            assert unpack(signer.last.memory, Memory).weight == signer.store().weigh_all()


def test_no_reply_is_larger_than_it_is_reckoned(tmp_path):
    with World(tmp_path) as world:
        world.subscribe("ann", ["staff"])
        for seed in range(4):
            rng = random.Random(seed)
            xml, rules = random_document(rng, 150), random_policy(rng)
            rules = rules.replace(
                b"</policy_base>", b'<policy_spec Id="p" subject="ann" priv="position" path="/"/></policy_base>'
            )
            world.serve(xml, rules)
            world.client("ann").query("doc.xml", "/", save=tmp_path / "reply.xml")
            signer = Signer(load(rules), xml)
            signer.sign(xml)
            reply = (tmp_path / "reply.xml").read_bytes()
            assert len(reply[reply.index(b"<Values") :]) < Costs(*unpack(signer.last.memory, list)[6]).reply
