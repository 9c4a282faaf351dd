"""Quick writes amend the leaves of common values, and every publisher answers from them, whichever uploads it reads."""

import random
from contextlib import nullcontext

import pytest
import sqlalchemy as sa
from lxml import etree

from proofpress.common.pages import upload
from proofpress.common.pages.amendments import without
from proofpress.common.pages.page import AmendedLeaf, decode_body
from proofpress.common.protocol.xupdate import OneLine, build_xupdate
from proofpress.common.xml.reading import parse_own
from proofpress.owner.policy import locality
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.publishing.checkpoints import publish_subjects_change
from proofpress.owner.signing import indexes, postings
from proofpress.owner.store import schema
from proofpress.owner.updates.writes import Write
from proofpress.publisher import Publisher, store
from tests.services.tools import sql
from tests.support.world import World

POLICY = b'<policy_base><policy_spec Id="all" subject="reader" priv="rw" path="/"/></policy_base>'
QUERIES = ["//bed[@ward='a']/@key", "//bed[tag='t']/@key", "count(//bed[@ward='b'])"]


@pytest.fixture(autouse=True)
def few_records_make_a_value_common(monkeypatch):
    monkeypatch.setattr(locality, "LEAST_BYTES", 0)
    monkeypatch.setattr(locality, "WHOLE_NODES", 40)
    monkeypatch.setattr(indexes, "_LEAF_POSTINGS", 48)
    monkeypatch.setattr(postings, "_MOST_AMENDMENTS", 4)


def bed(key, ward="a", tags=1):
    return f'<bed key="{key}" ward="{ward}">{"<tag>t</tag>" * tags}</bed>'


def open_ward(world, beds=99):
    """Each ward has about as many as make a value common, so that it comes to be and ceases to be."""
    world.serve(f"<r>{''.join(bed(n, 'ab'[n % 2], n % 3) for n in range(beds))}</r>".encode(), POLICY)


def write_quickly(world, *operation):
    core, xupdate = world.owner._core, build_xupdate([OneLine(*operation)])
    with core.writing() as state:
        write = Write("doc.xml", parse_own(xupdate), Subscriber("reader"), False, False, None, xupdate)
        assert core.excerpts.store(state, core.excerpts.decide(state, write, nullcontext), nullcontext)
        publish_subjects_change(state, None)


def write_at_random(world, rng):
    beds = etree.fromstring(world.owner.export("doc.xml"))
    target = rng.choice(beds)
    select, new = f"//bed[@key='{target.get('key')}']", bed(rng.getrandbits(40), rng.choice("ab"), rng.randrange(3))
    move = ("update", f"{select}/@ward", "ab"[target.get("ward") == "a"])
    write_quickly(world, *rng.choice([("insert-after", select, new), ("remove", select), move]))


def owners_pages(world):
    pages = schema.pages.c
    with world.owner._core.reading() as state:
        return dict(state.db.execute(sa.select(pages.id, pages.body).where(pages.died.is_(None))).all())


def check_publisher(world):
    """Gives how many amended leaves it holds."""
    source = etree.fromstring(world.owner.export("doc.xml"))
    for xpath in QUERIES:
        assert world.result("reader", "doc.xml", xpath) == source.xpath(xpath), xpath
    held = dict(sql(world.folder / "publisher/publisher.db", "SELECT id, body FROM publisher_pages WHERE died IS NULL"))
    assert held.keys() == owners_pages(world).keys()
    return sum(isinstance(decode_body(body), AmendedLeaf) for body in held.values())


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sqlite", "postgresql"])
def test_a_publisher_keeps_up_before_and_after_it_can_read_amended_leaves(tmp_path, monkeypatch, request, engine):
    database = request.getfixturevalue("postgres_url") if engine == "postgresql" else None
    rng = random.Random(engine)
    with World(tmp_path, owner_database=database) as world:
        open_ward(world)
        for upload_format in (upload.FIRST_FORMAT, upload.NEWEST_FORMAT):
            monkeypatch.setattr(store, "NEWEST_FORMAT", upload_format)
            amended = 0
            for _ in range(12):
                for _ in range(rng.choice([1, 1, 5])):
                    write_at_random(world, rng)
                world.publish()
                amended += check_publisher(world)
            assert bool(amended) == (upload_format == upload.NEWEST_FORMAT)


def test_a_parcel_has_its_leaves_written_out(world):
    open_ward(world)
    publisher, since = Publisher(world.folder / "publisher", world.owner_key), None
    for key in (100, 101):
        write_quickly(world, "insert-after", "//bed[@key='3']", bed(key))
        world.owner.publish(out=world.folder / f"{key}.parcel", since=since)
        since = publisher.import_parcel(world.folder / f"{key}.parcel").checkpoint
        assert check_publisher(world) == 0


@pytest.mark.parametrize("document", [b"<r/>", f"<r>{bed(1) * 60}</r>".encode()], ids=["gone", "still common"])
def test_the_operators_version_retires_an_amended_leaf_with_its_base(world, document):
    open_ward(world)
    write_quickly(world, "insert-after", "//bed[@key='3']", bed(100))
    world.publish()
    assert check_publisher(world) == 2
    world.owner.add(document, "doc.xml")
    world.publish()
    assert check_publisher(world) == 0


@pytest.mark.slow
@pytest.mark.parametrize("upload_format", [upload.FIRST_FORMAT, upload.NEWEST_FORMAT])
def test_an_insertion_neither_stores_nor_sends_a_common_values_postings_again(world, monkeypatch, upload_format):
    monkeypatch.setattr(store, "NEWEST_FORMAT", upload_format)
    open_ward(world, 15_000)
    for key in ("first", "second"):
        before = owners_pages(world)
        write_quickly(world, "insert-after", "//bed[@key='3']", bed(key))
        assert max(len(body) for page, body in owners_pages(world).items() if page not in before) < 8000
        assert world.publish().deliveries[0].bytes_sent < 4000
    assert max(map(len, before.values())) > 40_000


@pytest.mark.parametrize(("gone", "left"), [([2, 3, 3, 4], [1, 2]), ([3, 3, 4], [1, 2, 2]), ([2, 3], [1, 2, 3, 4])])
def test_a_posting_goes_as_often_as_it_is_named(gone, left):
    assert sorted(without([1, 2, 2, 3, 3, 4], gone)) == left
