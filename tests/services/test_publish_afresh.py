"""Whatever `publish` works out from changes alone is what a look at every document and subject would give."""

import random
from contextlib import suppress

import pytest
import sqlalchemy as sa

from proofpress.common.protocol import messages
from proofpress.owner import InputError, RefusedError, TransportError
from proofpress.owner.policy.expectations import Panel
from proofpress.owner.publishing import examinations
from proofpress.owner.publishing.delivery import is_entitled
from proofpress.owner.publishing.editions import is_outdated, no_progress
from proofpress.owner.publishing.review import Review
from proofpress.owner.store import groups, members, mentions, schema, subjects
from proofpress.owner.store.cohorts import published_roll
from tests.owner.test_catalogue import catalogues, has_view
from tests.services.tools import fake_server, response, sql, xupdate
from tests.support.world import World

pytestmark = pytest.mark.slow

RULES = [
    'subject="patient" priv="read" path="//p[@id=$USER]/name"',
    'subject="patient" priv="read" sign="-" path="//p[@shut]"',
    'subject="clerk" priv="read" path="//name"',
    'subject="nurse" priv="read" path="//p[secret=\'x\']"',
    'subject="nurse" priv="read" path="/r[@org=$org]"',
    'subject="nurse" priv="read" sign="-" path="//p[@ward=$org]"',
    'subject="clerk" priv="read" sign="-" target="d1" path="//name"',
    'subject="clerk" priv="update" path="/r[@org=$org]"',
]
EXPECTATIONS = ['hidden="//secret" except="nurse patient bob"', 'readable="//name" subject="clerk" target="d2"']
NAMES = ["ann", "bob", "cy", "dee", "eve", "fay"]
IDS = ["d0", "d1", "d2", "d3", "e0", "\N{CYRILLIC SMALL LETTER IE}0"]


class Operator:
    """Makes changes at random."""

    def __init__(self, world, rng):
        self.owner, self.rng = world.owner, rng
        world.subscribe("ann")
        self.key = world.home("ann") / "subject.pub"

    def set_policy(self):
        parts = [f'<policy_spec Id="r{n}" {rule}/>' for n, rule in enumerate(RULES) if self.rng.random() < 0.75]
        parts += [f'<expect Id="e{n}" {each}/>' for n, each in enumerate(EXPECTATIONS) if self.rng.random() < 0.4]
        self.owner.set_policy(f'<policy_base><variable name="org"/>{"".join(parts)}</policy_base>'.encode())

    def add(self):
        pick, records = self.rng.choice, []
        for name in self.rng.sample(NAMES, self.rng.randint(0, 2)):
            start = pick(["", "", 'shut=""', 'ward="north"', 'ward="South"'])
            inside = pick(
                ["<name/>", "<name/><secret>x</secret>", "<name/><secret>x</secret>", "<name><secret/></name>"]
            )
            records.append(f'<p id="{name}" {start}>{inside}</p>')
        self.owner.add(f'<r org="{pick(["north", "south", ""])}">{"".join(records)}</r>'.encode(), pick(IDS))

    def update(self):
        self.owner.update(
            self.rng.choice(IDS), xupdate("update", *self.rng.choice([("//secret", "y"), ("/r/@org", "west")]))
        )

    def subscribe(self):
        roles = self.rng.choice([["patient"], ["patient"], ["clerk"], ["nurse"], ["clerk", "patient"], ["Clerk"]])
        attributes = {"org": [self.rng.choice(["north", "south"])]}
        self.owner.subscribe(self.rng.choice(NAMES), self.key, roles=roles, attributes=attributes)

    def change(self):
        losses = [lambda: self.owner.remove(self.rng.choice(IDS)), lambda: self.owner.revoke(self.rng.choice(NAMES))]
        changes = [
            self.add,
            self.subscribe,
            self.update,
            *losses,
            self.set_policy,
            lambda: self.owner.add_index("name"),
        ]
        for change in self.rng.choices(changes, [8, 8, 2, 3, 3, 0.7, 0.3], k=self.rng.randint(1, 2)):
            with suppress(InputError, RefusedError):
                change()


def check_store(owner, publication):
    core, editions = owner._core, schema.editions
    with core.reading() as state:
        assert Review(state, core.sources, no_progress).findings == owner.check_policy().warnings
        joined = schema.documents.outerjoin(editions, editions.c.id == schema.documents.c.id)
        current = sa.select(schema.documents.c.id).select_from(joined).where(~schema.documents.c.removed)
        outdated = set(state.db.scalars(current.where(is_outdated(state.row.published_policy_serial))))
        assert outdated == publication.held_back.keys()

        compared = dict(state.db.execute(sa.select(editions.c.id, editions.c.compared)).all())
        assert compared.keys() <= set(state.db.scalars(current))
        for rule, value in (("r4", "north"), ("r5", "north"), ("r0", "bob")):
            wanted = {mentions.code_of(f"{rule}\0{text}") for text in (value, "")}
            expected = {name for name, codes in compared.items() if wanted.intersection(mentions.split(codes))}
            assert members.touched(state, [(rule, (("", (value,)),))]) == expected

        base = state.published_policy.base
        panels = Panel(base, published_roll(state.db, base)), Panel(base, subjects.published_readers(state.db).values())
        for name in compared:
            document = core.sources.open_published(state.db, name).document
            by_cohorts, one_by_one = (
                {(breach.expectation, reader) for breach in panel.breaches(document) for reader in breach.readers}
                for panel in panels
            )
            assert by_cohorts == one_by_one
    if not (publication.held_back or publication.held_back_subjects or publication.held_back_policy):
        names = [each.name for each in owner.status().subjects if not each.revoked]
        assert catalogues(owner) == {
            name: [each for each in sorted(compared) if has_view(owner, each, name)] for name in names
        }


def signs(folder):
    return dict(sql(folder / "publisher.db", "SELECT id, sign FROM publisher_documents"))


@pytest.mark.parametrize("seed", range(2))
def test_a_run_of_changes_comes_to_what_a_fresh_look_gives(tmp_path, database_url, seed, monkeypatch):
    monkeypatch.setattr(groups, "_FIRST_READ", 2)
    monkeypatch.setattr(examinations, "_MANY", 4)
    rng, globs = random.Random(f"{seed}{database_url[:6]}"), ["*"]
    with World(tmp_path, owner_database=database_url) as world:
        operator, other = Operator(world, rng), world.start_publisher("other")
        operator.set_policy()
        for _ in range(30):
            operator.change()
            with suppress(InputError):
                if rng.random() < 0.1:
                    world.owner.publish(strict=True)
            if rng.random() < 0.25:  # the publisher misses a checkpoint
                check_store(world.owner, world.owner.publish(other))
                continue
            globs = rng.choice([["*"], ["d*"], ["d[12]", "e*"]]) if rng.random() < 0.2 else globs
            check_store(world.owner, world.publish(only=globs))
            with world.owner._core.reading() as state:
                published = state.db.execute(sa.select(*schema.editions.c["id", "sign"])).all()
            held = signs(tmp_path / "publisher")
            assert held == {name: sign for name, sign in published if is_entitled(name, globs)}
            assert {each.url: each.documents for each in world.owner.status().publishers}[world.url] == len(held)


def test_a_publisher_that_has_lost_a_document_is_sent_it_again(world):
    world.serve(b"<a/>")
    world.publish()
    sql(world.folder / "publisher" / "publisher.db", "DELETE FROM publisher_documents")
    world.publish()
    assert world.result("reader", "doc.xml", "name(/*)") == "a"


def test_a_review_that_another_has_overtaken_is_not_remembered(world):
    world.serve(b"<a/>", b'<policy_base><policy_spec Id="b" subject="reader" priv="read" path="//b"/></policy_base>')
    core = world.owner._core
    world.owner.add(b"<b/>", "doc.xml")
    with core.reading() as state:
        slow = Review(state, core.sources, no_progress)
    world.owner.add(b"<a/>", "doc.xml")
    warnings = world.publish().warnings
    with core.writing() as state:
        before = state.db.scalar(sa.select(schema.last_review))
        slow.remember(state.db)
        assert state.db.scalar(sa.select(schema.last_review)) == before
    assert world.publish().warnings == warnings != slow.warnings


def test_a_status_without_the_ids_is_refused_unless_it_is_as_expected(world):
    world.serve(b"<a/>")
    status = response(messages.encode(checkpoint=None, documents=None))
    with fake_server(lambda *_: status) as url, pytest.raises(TransportError, match="does not list its documents"):
        world.owner.publish(url)


BY_ORG = 'priv="read" path="/r[@org=$org]"'
LEAKY = 'priv="read" path="//p[secret]/name"'
OF_NURSES = {
    "a member that only writes": (['priv="update" path="/r[@org=$org]"'], ["west"], "north"),
    "the first whom a grant misses": ([BY_ORG, LEAKY], ["north"], "west"),
    "the first whom a deny misses": (['priv="read" path="/r"', f'sign="-" {BY_ORG}'], ["north"], "west"),
    "a new pair of old members": (
        [BY_ORG, 'priv="read" path="//p[@ward=$ward][secret]/name"'],
        ["north north", "west west"],
        "west north",
    ),
}


@pytest.mark.parametrize("held_back", ["nothing", "the document", "the policy"])
@pytest.mark.parametrize("case", OF_NURSES)
def test_warnings_follow_a_set_of_values_that_comes_and_goes(world, case, held_back):
    (rules, first_holders, newcomer), owner = OF_NURSES[case], world.owner
    world.serve(b"<open/>", document_id="other")

    def subscribe(name, values):
        attributes = dict(zip(("org", "ward"), values.split(), strict=False))
        owner.subscribe(name, world.home("reader") / "subject.pub", roles=["nurse"], attributes=attributes)

    def warnings():
        publication, fresh = world.publish(), owner.check_policy().warnings
        assert bool(publication.held_back) == (held_back == "the document")
        assert bool(publication.held_back_policy) == (held_back == "the policy")
        with owner._core.reading() as state:
            assert Review(state, owner._core.sources, no_progress).findings == fresh
        return fresh

    record = b'<r org="north"><p ward="north"><name/><secret/></p></r>'
    owner.add(b"<a/>" if held_back == "the document" else record, "doc.xml")
    world.publish()
    if held_back == "the document":
        owner.add(record, "doc.xml")
    hidden = {"nothing": "/none", "the document": "/r", "the policy": "/open"}[held_back]
    parts = [f'<variable name="{name}"/>' for name in ("org", "ward") if f"${name}" in "".join(rules)]
    parts += [f'<policy_spec Id="r{n}" subject="nurse" {rule}/>' for n, rule in enumerate(rules)]
    parts += ['<policy_spec Id="all" subject="reader" priv="read" path="/"/>']
    parts += [f'<expect Id="e" hidden="{hidden}" except="nurse"/>']
    owner.set_policy(f"<policy_base>{''.join(parts)}</policy_base>".encode())
    for number, values in enumerate(first_holders):
        subscribe(f"nurse{number}", values)
    before = warnings()
    subscribe("zoe", newcomer)
    assert warnings() != before
    owner.revoke("zoe")
    assert warnings() == before
