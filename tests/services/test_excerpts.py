"""Writes to a large document through the service: on excerpts, together, and among the operator's own changes."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import sqlalchemy as sa

from proofpress.common import limits
from proofpress.common.errors import DeniedError, InputError
from proofpress.common.protocol.xupdate import OneLine, build_xupdate
from proofpress.owner.service.writer import Writer
from proofpress.owner.store import schema
from proofpress.scripts.bench import registry
from tests.services.tools import eventually, xupdate
from tests.support.data import EXAMPLES
from tests.support.naive import naive_view
from tests.support.world import World, canonical

pytestmark = pytest.mark.slow

SOURCE = "".join(registry.generate(60_000)).encode()
POLICY = (
    (EXAMPLES / "registry" / "policy.xml")
    .read_bytes()
    .replace(b"</policy_base>", b'<policy_spec Id="w" subject="clerk" priv="write" path="/"/></policy_base>')
)
CLERKS = ["ada", "ben", "cy"]
ROLES = {"house": "doctor", "p000007": "patient", "p900000": "patient", **dict.fromkeys(CLERKS, "clerk")}
# It is local, and far too slow even on one record.
COSTLY = build_xupdate(
    [
        OneLine("append", "//patient[@id='p000003']", "<a>" * 30 + "</a>" * 30),
        OneLine("remove", "//patient[@id='p000003']" + "[count(descendant-or-self::*" * 20 + ") > 0]" * 20),
    ]
)


def open_clinic(world):
    world.owner.set_policy(POLICY)
    world.owner.add(SOURCE, "doc.xml")
    for name, role in ROLES.items():
        world.subscribe(name, [role])
    world.publish()
    return world.start_service()


def rename(world, service, writer, number, name):
    return world.client(writer).update(
        service, "doc.xml", xupdate("update", f"//patient[@id='p{number:06d}']/name", name)
    )


def count(world, table):
    with world.owner._core.reading() as state:
        return state.db.scalar(sa.select(sa.func.count()).select_from(table))


def check_views(world, names=("house", "ada", "p000007")):
    source = world.owner.export("doc.xml")
    for name in names:
        assert world.view(name, "doc.xml") == canonical(naive_view(source, world.owner.policy(), name, [ROLES[name]]))


def test_the_journal_holds_up_under_all_that_the_operator_does(world):
    service, house = open_clinic(world), world.client("house")
    rename(world, service, "ada", 7, "Secret Name")
    house.update(service, "doc.xml", xupdate("append", "/registry", registry.record(random.Random(1), 900_000)))
    assert world.client("p900000").documents() == ["doc.xml"]
    house.update(service, "doc.xml", xupdate("remove", "//patient[@id='p900000']"))
    assert world.client("p900000").documents() == []
    rename(world, service, "ada", 7, "Second")
    assert count(world, schema.journals) == 3 * (1 + 4)
    assert canonical(world.owner.export("doc.xml", version=1)) == canonical(SOURCE)
    assert b"Secret Name" in world.owner.export("doc.xml", version=2)
    with pytest.raises(DeniedError):
        world.client("ada").update(service, "doc.xml", xupdate("remove", "//patient[@id='p000007']"))
    check_views(world)

    world.owner.prune("doc.xml", before=5)
    with world.owner._core.reading() as state:
        assert not any(b"Secret Name" in entry for entry in state.db.scalars(sa.select(schema.journals.c.entry)))

    rename(world, service, "ada", 8, "Before the draft")
    world.owner.update("doc.xml", xupdate("update", "//patient[@id='p000009']/name", "Draft"))
    rename(world, service, "ada", 10, "Beneath the draft")
    world.publish()
    assert count(world, schema.journals) == 0
    rename(world, service, "ada", 11, "After the draft")
    names = world.result("house", "doc.xml", "//patient[position() > 6][position() < 6]/name/text()")
    assert names == ["Second", "Before the draft", "Draft", "Beneath the draft", "After the draft"]

    world.owner.set_policy(POLICY.replace(b"//diagnosis", b"//diagnosis | //city"))
    world.publish()
    rename(world, service, "ada", 7, "Under a new policy")
    check_views(world)
    world.owner.remove("doc.xml")
    world.publish()
    assert count(world, schema.journals) > 0
    world.owner.erase("doc.xml")
    assert count(world, schema.journals) == 0


@pytest.fixture
def together(monkeypatch):
    """Sends some writes in order, and lets the service start on them only once all are in line."""

    def send(*writes):
        line, settle, all_there = [], Writer.settle, threading.Event()

        def held_up(writer, waiting):
            line[:] = [writer._line]
            assert all_there.wait(60)
            return settle(writer, waiting)

        monkeypatch.setattr(Writer, "settle", held_up)
        with ThreadPoolExecutor(len(writes)) as pool:
            futures = []
            for write in writes:
                futures.append(pool.submit(write))
                eventually(lambda: line and len(line[0]) == len(futures))
            all_there.set()
        return futures

    return send


@pytest.mark.parametrize("store", ["sqlite", "postgresql"])
def test_writes_that_wait_together_share_a_checkpoint(tmp_path, together, store, request):
    database = request.getfixturevalue("postgres_url") if store == "postgresql" else None
    with World(tmp_path, owner_database=database) as world:
        service = open_clinic(world)
        before = count(world, schema.checkpoints)
        *made, refused = together(
            *(
                partial(rename, world, service, clerk, number, clerk)
                for number, clerk in zip((100, 7, 7), CLERKS, strict=True)
            ),
            partial(rename, world, service, "p000007", 7, "Not allowed"),
        )
        assert [each.result().version for each in made] == [2, 3, 4]
        assert isinstance(refused.exception(), DeniedError)
        assert count(world, schema.checkpoints) == before + 1
        assert [entry.author for entry in world.owner.log("doc.xml")] == [None, *CLERKS]
        assert world.result("p000007", "doc.xml", "//name/text()") == ["cy"]
        check_views(world)


def test_a_follower_that_costs_too_much_takes_no_other_write_with_it(world, together, monkeypatch):
    service = open_clinic(world)
    monkeypatch.setattr(limits, "UPDATE_SECONDS", 3)
    first, costly, last = together(
        partial(rename, world, service, "ada", 1, "First"),
        partial(world.client("ben").update, service, "doc.xml", COSTLY),
        partial(rename, world, service, "cy", 2, "Last"),
    )
    assert (first.result().version, last.result().version) == (2, 3)
    with pytest.raises(InputError, match="over the limit of time"):
        costly.result()
    assert world.result("house", "doc.xml", "//patient[position() < 3]/name/text()") == ["First", "Last"]
