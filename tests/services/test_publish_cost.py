"""A `publish` costs what changed. Work is counted in the steps of SQLite's machine, at the owner and the publisher."""

import re
from collections import Counter
from contextlib import contextmanager

import pytest
import sqlalchemy as sa

from proofpress.common.xml.reading import parse_own
from proofpress.owner import Owner
from proofpress.owner.publishing.checkpoints import publish_subjects_change
from proofpress.owner.publishing.editions import sign_version
from proofpress.owner.store.subjects import published_subscriber
from proofpress.owner.updates.writes import Write, decide_write, store_write
from tests.services.tools import xupdate
from tests.support.world import World

pytestmark = pytest.mark.slow

FEW, MANY = 50, 300
# A larger directory has more pages on the way to a key. These statements each take given pages by their ids.
ON_GIVEN_PAGES = re.compile(r"_pages\.id IN \(\d|INSERT INTO \w+_pages|_pages SET died = \d+ WHERE id = ")
POLICY = b"""<policy_base>
  <variable name="org"/>
  <policy_spec Id="treat" subject="doctor" priv="rw" path="/r[@org = $org]"/>
  <policy_spec Id="names" subject="clerk" priv="read" path="//name"/>
  <policy_spec Id="leaky" subject="doctor" priv="read" path="//p[secret]/name"/>
  <policy_spec Id="own" subject="patient" priv="read" path="//p[@id=$USER]"/>
  <expect Id="secrets" hidden="//secret" except="doctor patient"/>
</policy_base>"""


def record(number, org="north"):
    return f'<r org="{org}"><p id="p{number}"><name>N</name><secret>S</secret></p></r>'.encode()


def subscribe(world, name, role, **attributes):
    world.owner.subscribe(name, world.home("house") / "subject.pub", roles=[role], attributes=attributes)


def write_as_a_subject(world):
    """The service does this in a process of its own, where steps cannot be counted."""
    core, request = world.owner._core, xupdate("update", "//name", "Written")
    with core.writing() as state:
        write = Write("d7", parse_own(request), published_subscriber(state.db, "house"), False, False, None, request)
        stored = store_write(state, core.sources, decide_write(state, core.sources, write))
        sign_version(state, stored, state.row.sequence + 1, by_subject=True)
        publish_subjects_change(state, None)


CHANGES = {
    "nothing": lambda world: None,
    "a new document": lambda world: world.owner.add(record(1000), "new"),
    "a document with new marks": lambda world: world.owner.add(record(1001, "south"), "southern"),
    "a new version": lambda world: world.owner.add(record(1002), "d3"),
    "a draft that is held back": lambda world: world.owner.add(b"<r><name><secret/></name></r>", "d4"),
    "a new patient": lambda world: subscribe(world, "p1000", "patient"),
    "a new clerk": lambda world: subscribe(world, "dora", "clerk"),
    "a new set of values": lambda world: subscribe(world, "wilson", "doctor", org=["south"]),
    "a revocation": lambda world: world.owner.revoke("p5"),
    "a removal": lambda world: world.owner.remove("d0"),
    "a subject's write": write_as_a_subject,
}


@contextmanager
def counting():
    """Counts the steps on the connections that are opened meanwhile: those on given `pages`, and the `rest`."""
    steps = Counter()

    def watch(connection, _record):
        running = ["rest"]

        def begin(statement):
            running[0] = "pages" if ON_GIVEN_PAGES.search(statement) else "rest"

        connection.set_trace_callback(begin)
        connection.set_progress_handler(lambda: steps.update(running), 1)

    sa.event.listen(sa.pool.Pool, "connect", watch)
    try:
        yield steps
    finally:
        sa.event.remove(sa.pool.Pool, "connect", watch)


def costs(folder, count):
    with counting() as steps, World(folder) as world:
        world.owner.set_policy(POLICY)
        world.owner.add_all({f"d{number}": record(number) for number in range(count)})
        world.subscribe("house")
        subscribe(world, "house", "doctor", org=["north"])
        subscribe(world, "cuddy", "doctor", org=["east"])  # the first whom the documents miss changes what each shows
        subscribe(world, "cleo", "clerk")
        rows = "".join(f"p{number},subjects/house/subject.pub,patient\n" for number in range(count))
        (folder / "staff.csv").write_text("name,key,roles\n" + rows)
        world.owner.subscribe_csv(folder / "staff.csv", folder / "enrolments")
        assert "[hidden-test]" in " ".join(world.publish().warnings)
        found = {}
        for label, change in CHANGES.items():
            steps.clear()
            change(world)
            if change is not write_as_a_subject:  # which publishes, and so is counted too
                steps.clear()
            with Owner.open(folder / "owner") as owner:  # which has nothing in memory
                assert [delivery.error for delivery in owner.publish().deliveries] == [None]
            found[label] = steps.copy()
        return found


def test_no_small_change_visits_every_document_or_subject(tmp_path):
    few, many = costs(tmp_path / "few", FEW), costs(tmp_path / "many", MANY)
    # To visit a row takes two steps at the very least.
    growth = {label: many[label]["rest"] - few[label]["rest"] for label in CHANGES}
    assert {label: steps for label, steps in growth.items() if steps >= MANY - FEW} == {}
    assert all(each["rest"] > 1000 and each["pages"] < 10_000 for each in many.values())
