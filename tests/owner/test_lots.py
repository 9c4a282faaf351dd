"""Many small documents are added, signed and stored together, with the outcome that each would have alone."""

import random

import pytest
import sqlalchemy as sa

from proofpress.common.errors import InputError, NoSuchDocumentError
from proofpress.common.store.engine import StoreFailedError
from proofpress.common.xpath.results import to_plain
from proofpress.owner import Owner
from proofpress.owner.operations import adding
from proofpress.owner.publishing import versions
from proofpress.owner.store import lots
from proofpress.owner.store.documents import Sources
from tests.support import generators
from tests.support.naive import naive_view, outline
from tests.support.world import World

READ_ALL = b'<policy_base><policy_spec Id="all" subject="reader" priv="read" path="/"/></policy_base>'


@pytest.fixture
def world(tmp_path, monkeypatch):
    monkeypatch.setenv("PROOFPRESS_CORES", "2")
    monkeypatch.setattr(lots, "_TASK_BYTES", 8000)
    monkeypatch.setattr(lots, "_LOT_BYTES", 30_000)
    with World(tmp_path) as world:
        yield world


@pytest.mark.parametrize("seed", range(2))
def test_lots_give_the_right_views_through_new_versions_policies_and_indexes(world, monkeypatch, seed):
    rng, alone = random.Random(seed), []
    monkeypatch.setattr("proofpress.owner.publishing.editions.sign_version", lambda *arguments: alone.append(arguments))
    subjects, texts = generators.random_subjects(rng), {}
    for subject in subjects:
        world.subscribe(*subject)
    for turn in range(3):
        changed = {f"d{number}": generators.random_document(rng, rng.choice([6, 50])) for number in range(turn, 12, 2)}
        texts |= changed
        world.owner.add_all(changed)
        if turn == 1:
            world.owner.add_index("@id", "a")
        else:
            world.owner.set_policy(policy := generators.random_policy(rng))
        assert world.publish().held_back == {}
        for subject in subjects:
            for name, xml in texts.items():
                try:
                    view = to_plain(world.result(subject.name, name, "/"))[0].encode()
                except NoSuchDocumentError:
                    view = None
                assert outline(view) == outline(naive_view(xml, policy, *subject, name))
    assert alone == []


def test_a_policy_that_changes_nothing_in_a_document_signs_nothing_of_it(world):
    world.serve(b"<a/>", READ_ALL)
    world.owner.add_all({f"{kind}{number}": b"<a><b/></a>" for kind in "xy" for number in range(4)})
    world.publish()
    deny = b'<policy_spec Id="no" subject="reader" priv="read" sign="-" path="//b" target="y*"/></policy_base>'
    world.owner.set_policy(READ_ALL.replace(b"</policy_base>", deny))
    assert world.publish().signed == ["y0", "y1", "y2", "y3"]
    assert [world.view("reader", name) for name in ("x3", "y3")] == [b"<a><b></b></a>", b"<a></a>"]
    assert world.publish().signed == []


@pytest.mark.parametrize("step", ["make_edition", "write_changes"])
def test_one_that_cannot_be_signed_or_stored_holds_up_no_other(world, monkeypatch, step):
    real = getattr(versions, step)

    def failing(*arguments):
        if step == "make_edition" and arguments[0].id == "d3":
            raise InputError("it is too odd")
        real_result = real(*arguments)
        if step == "write_changes" and "d3" in [changes.document for changes in arguments[2]]:
            raise sa.exc.DataError("", (), Exception())
        return real_result

    world.serve(b"<a/>", READ_ALL)
    monkeypatch.setattr(versions, step, failing)
    world.owner.add_all({f"d{number}": b"<a/>" for number in range(6)})
    publication = world.publish()
    assert (publication.signed, list(publication.held_back)) == (["d0", "d1", "d2", "d4", "d5"], ["d3"])
    assert world.client("reader").documents() == ["d0", "d1", "d2", "d4", "d5", "doc.xml"]


def test_add_all_tells_each_outcome_in_order_once_it_is_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(adding, "_DOCUMENTS_AT_ONCE", 2)
    told = []
    with Owner.create(tmp_path) as owner, Owner.open(tmp_path) as other:
        owner.add(b"<old/>", "c")
        outcomes = owner.add_all(
            {"a": b"<a/>", "bad": b"<a>", "": b"<a/>", "c": b"<c/>", "gone": tmp_path / "gone.xml"},
            on_each=lambda name, _: told.append((name, [each.id for each in other.documents()])),
        )
        assert owner.export("c") == b"<c/>"
    assert told == [(name, ["a", "c"]) for name in outcomes]
    assert [each if isinstance(each, int) else type(each) for each in outcomes.values()] == [
        *(1, InputError, InputError, 2, InputError)
    ]


def test_add_all_leaves_out_only_the_one_that_the_store_refuses(tmp_path, monkeypatch):
    def add(sources, db, document, real=Sources.add, **options):
        if document.id == "b":
            raise StoreFailedError("the database failed: too big")
        return real(sources, db, document, **options)

    monkeypatch.setattr(Sources, "add", add)
    with Owner.create(tmp_path) as owner:
        outcomes = owner.add_all(dict.fromkeys("abc", b"<a/>"))
        assert list(map(str, outcomes.values())) == ["1", "the database failed: too big", "1"]
        assert [(each.id, each.version) for each in owner.documents()] == [("a", 1), ("c", 1)]


def test_a_lot_loads_no_pages_of_a_large_version_that_a_small_one_replaces(world, monkeypatch):
    world.serve(b"<a>%s</a>" % (b"x" * 500_000), READ_ALL, "large")
    world.serve(b"<a/>", READ_ALL, "small")
    loaded, real = [], versions.pages_in_use
    monkeypatch.setattr(versions, "pages_in_use", lambda db, ids: loaded.extend(ids) or real(db, ids))
    world.owner.add_all(dict.fromkeys(["large", "small"], b"<b/>"))
    assert (world.publish().signed, loaded) == (["large", "small"], ["small"])
    assert world.view("reader", "large") == b"<b></b>"
