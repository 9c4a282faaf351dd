"""A write on an excerpt leaves what the same write on the whole document would, or else is not made there."""

import os
import random
from collections import Counter
from contextlib import nullcontext
from itertools import islice

import pytest

from proofpress.common.errors import InputError, RefusedError
from proofpress.common.protocol.xupdate import OneLine, build_xupdate
from proofpress.common.xml.reading import parse_own
from proofpress.owner.excerpts import choosing, splicing, targets, writes
from proofpress.owner.policy import locality, slow_writes
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.publishing.checkpoints import publish_subjects_change
from proofpress.owner.publishing.editions import sign_version
from proofpress.owner.signing import content, indexes, postings
from proofpress.owner.store import schema, subjects
from proofpress.owner.store.documents import Sources
from proofpress.owner.updates.writes import Write, decide_write, store_write
from tests.support import excerpts, generators
from tests.support.excerpts import DOCUMENT
from tests.support.world import World, canonical

SEEDS = range(int(os.environ.get("PROOFPRESS_FIRST_SEED", 0)), int(os.environ.get("PROOFPRESS_LAST_SEED", 3)) + 1)


@pytest.fixture(autouse=True)
def small_excerpts(monkeypatch):
    monkeypatch.setattr(locality, "LEAST_BYTES", 0)
    monkeypatch.setattr(locality, "WHOLE_NODES", 40)
    monkeypatch.setattr(indexes, "_LEAF_POSTINGS", 6)
    monkeypatch.setattr(postings, "_MOST_AMENDMENTS", 3)
    for module in (content, splicing):
        monkeypatch.setattr(module, "FANOUT", 4)  # for several levels of groups
    monkeypatch.setattr(writes, "PAUSE_WRITES", 0)
    monkeypatch.setattr(writes, "JOURNAL_ENTRIES", 7)


def on_the_whole(state, write):
    """The result, or None for a refusal."""
    sources = Sources()
    try:
        with state.db.begin_nested():
            decided = decide_write(state, sources, write)
            if decided.makes_a_version:
                sign_version(state, store_write(state, sources, decided), state.row.sequence + 1, by_subject=True)
    except (InputError, RefusedError):
        return None
    return decided.result


def write_both_ways(world, name, xupdate, partial=False):
    """Makes the write, and says how: on an excerpt if that is possible, and then just as on the whole."""
    core = world.owner._core
    with core.writing() as state:
        db, old_pages = state.db, excerpts.live_pages(state.db)
        writer = subjects.published_readers(db).get(name, Subscriber(name))
        write = Write(DOCUMENT, parse_own(xupdate), writer, partial, False, None, xupdate)
        expected = None
        if decided := core.excerpts.decide(state, write, nullcontext):
            with db.begin_nested() as trial:
                result = on_the_whole(state, write)
                expected = result and result.changed and excerpts.stored_state(db, old_pages)
                trial.rollback()
        if decided and core.excerpts.store(state, decided, nullcontext):
            assert decided.result == result, f"the result differs for {name}: {xupdate}"
            for part, found in excerpts.stored_state(db, old_pages).items():
                assert found == expected[part], f"{part!r} differs for {name}: {xupdate}"
            way = "excerpt"
        else:
            result = on_the_whole(state, write)
            way = "refused" if result is None else "whole" if result.changed else "nothing"
        publish_subjects_change(state, None)
    return way


def play(folder, seed, local=0.97, steps=15):
    rng, ways = random.Random(seed), Counter()
    shapes = excerpts.random_shapes(rng)
    with World(folder) as world:
        world.owner.set_policy(excerpts.random_policy(rng, local))
        world.owner.add(excerpts.random_register(rng, shapes), DOCUMENT)
        if rng.random() < 0.3:
            world.owner.add_index("@k", "c")
        for subject in generators.random_subjects(rng):
            world.subscribe(subject.name, (), subject.credentials)
        if world.publish().held_back:
            return ways
        readers = [name for name in generators.USERS if view_of(world, name)]
        for _ in range(steps):
            name = rng.choice(readers)
            xupdate = excerpts.random_update(rng, shapes, view_of(world, name) or b"<r/>")
            ways[write_both_ways(world, name, xupdate, partial=rng.random() < 0.4)] += 1
        assert world.publish().signed == []
        with world.owner._core.reading() as state:  # an expectation may hold a subscription back
            published = subjects.published_readers(state.db)
        for name in filter(published.__contains__, generators.USERS):
            view = view_of(world, name)
            assert world.client(name).documents() == ([DOCUMENT] if view else [])
            assert not view or world.view(name, DOCUMENT) == canonical(view)
    return ways


def view_of(world, name):
    try:
        return world.owner.view(DOCUMENT, name)
    except (InputError, RefusedError):
        return None


@pytest.mark.slow
def test_an_excerpt_gives_what_the_whole_document_does(tmp_path):
    ways = sum((play(tmp_path / str(seed), seed) for seed in SEEDS), Counter())
    assert ways["excerpt"] > ways["whole"] > 0 and ways["refused"]


def test_a_write_to_a_document_of_few_nodes_puts_it_on_the_right_shelves(world):
    world.subscribe("ann")
    policy = b"""<policy_base>
      <policy_spec Id="all"  subject="ann"    priv="rw"   path="/"/>
      <policy_spec Id="open" subject="reader" priv="read" path="//a[@k='open']"/>
    </policy_base>"""
    world.serve(b"<r><a key='1' k='shut'/></r>", policy)
    write_both_ways(world, "ann", build_xupdate([OneLine("update", "//a[@key='1']/@k", "open")]))
    world.publish()
    assert world.client("reader").documents() == [DOCUMENT]


def with_one_match_only(look_up):
    return lambda chooser, place: islice(look_up(chooser, place), 1)


FAULTS = {
    "every path passes for local": (locality, "is_local", lambda *_: True),
    "a target is left out": (choosing.PieceChooser, "_look_up", with_one_match_only(choosing.PieceChooser._look_up)),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_choice_of_path_is_caught(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.raises(AssertionError, match="differs"):
        for seed in range(20):
            play(tmp_path / str(seed), seed, local=0.5 if "local" in fault else 1)


@pytest.mark.parametrize(
    ("path", "is_local"),
    [
        ("/ | //diagnosis | //insurance/@policy", True),
        ("//patient[@id=$USER]/note[last()]", True),
        ("//patient[count(.//em) > 1][name='x']//*[1]", True),
        ("//*[@secret and name() != 'x']", True),
        ("/registry[@year='1']/patient", True),
        ("/registry[patient]", False),
        ("//*[name='x']", False),
        ("//*[string-length() > 9]", False),
        ("/registry/patient[1]", False),
        ("(//patient)[@id='x']", False),
        ("//name/..", False),
        ("//patient[../@open]", False),
        ("//patient[@ward = /registry/@ward]", False),
        ("//patient[name[preceding::name]]", False),
    ],
)
def test_which_paths_are_local(path, is_local):
    assert locality.is_local(path, frozenset({"registry"})) == is_local


def test_policy_check_names_the_rules_that_make_writes_slow(world, monkeypatch):
    monkeypatch.setattr(slow_writes, "_NOTICEABLE_BYTES", 100)
    policy = b"""<policy_base>
      <policy_spec Id="all"   subject="ann" priv="rw"   path="/"/>
      <policy_spec Id="local" subject="ann" priv="read" path="//item[v='1']"/>
      <policy_spec Id="first" subject="ann" priv="read" path="/list/item[1]"/>
      <policy_spec Id="above" subject="ann" priv="read" path="/list[item]"/>
    </policy_base>"""
    world.owner.add(b"<list>" + b"<item><v>1</v></item>" * 30 + b"</list>", DOCUMENT)
    world.subscribe("ann")
    for privilege, named in ((b"rw", ["first", "above"]), (b"read", [])):
        findings = world.owner.check_policy(policy.replace(b"rw", privilege)).warnings
        assert [finding.rule for finding in findings if finding.kind == "slow-writes"] == named


def wards():
    """Two lists. Tests hide the second, or the first one's `secret`."""
    beds = "<bed/>" * 45
    own = f'<ward n="w1"><bed key="1" who="ann"><v>0</v></bed><secret key="s"/>{beds}</ward>'
    return f'<r>{own}<ward n="w2">{beds}</ward></r>'.encode()


def is_quick(world, *operations):
    core, xupdate = world.owner._core, build_xupdate([OneLine("update", "//bed[@key='1']/v", "1"), *operations])
    with core.reading() as state:
        write = Write(DOCUMENT, parse_own(xupdate), Subscriber("ann"), False, True, None, xupdate)
        return core.excerpts.decide(state, write, nullcontext) is not None


def serve_to_ann(world, document, rules, settings=""):
    specs = "".join(f'<policy_spec Id="r{place}" subject="ann" {rule}/>' for place, rule in enumerate(rules))
    world.subscribe("ann")
    world.serve(document, f"<policy_base {settings}>{specs}</policy_base>".encode())


ALL = 'priv="rw" path="/"'
OWN = 'priv="rw" path="//bed[@who=$USER]"'


@pytest.mark.parametrize(
    ("rules", "settings", "key", "value"),
    [
        ([ALL, 'priv="read" sign="-" prop="node" path="//secret"'], "", "key", "s"),
        ([ALL, 'priv="read" sign="-" path="//secret | //secret/@key"'], 'searchable="key"', "key", "s"),
        ([ALL, 'priv="read" sign="-" path="//secret/@key"', 'priv="position" path="/"'], "", "key", "s"),
        ([OWN, 'priv="read" sign="-" path="//ward/@n"'], 'searchable="n"', "n", "w2"),
    ],
    ids=["under a hidden element", "searchable, on a hidden element", "restricted", "beside the writer's own list"],
)
def test_a_right_guess_at_a_hidden_value_is_as_quick_as_a_wrong_one(world, monkeypatch, rules, settings, key, value):
    monkeypatch.setattr(choosing, "_MOST_TARGETS", 2)  # a writer gets there by naming many records of its own
    serve_to_ann(world, wards(), rules, settings)
    for guess in ("wrong", value):
        assert is_quick(world, *[OneLine("remove", f"//*[@{key}='{guess}']")] * 2), guess


def test_a_record_that_shows_only_through_the_writers_own_list_is_still_found(world):
    rules = ['priv="rw" path="//secret"', 'priv="read" sign="-" prop="node" path="//ward"', OWN]
    document = wards().replace(b"<secret", b"<bed/><secret")
    serve_to_ann(world, document, rules, 'conflicts="last"')
    both = [OneLine("update", "//bed[@key='1']/v", "1"), OneLine("append", "//secret[@key='s']", "<v/>")]
    assert write_both_ways(world, "ann", build_xupdate(both)) == "excerpt"


def test_a_right_guess_at_a_hidden_lists_name_is_as_quick_as_a_wrong_one(world):
    document = wards().replace(b"</r>", b"<isolation>" + b"<bed/>" * 45 + b"</isolation></r>")
    serve_to_ann(world, document, [ALL, 'priv="read" sign="-" path="//isolation"'])
    for guess in ("wrong", "isolation"):
        assert is_quick(world, OneLine("remove", f"//{guess}[@key='x'][v]")), guess


@pytest.mark.parametrize(
    "operations",
    [[OneLine("remove", f"//bed[@key='{'x' * 1000}']")] * 150, [OneLine("remove", "//bed[@key='x']")] * 300],
    ids=["long", "many"],
)
def test_a_large_request_is_not_studied_outside_the_limit_of_time(world, monkeypatch, operations):
    serve_to_ann(world, wards(), [ALL])
    assert is_quick(world)
    monkeypatch.setattr(targets, "_places", lambda *_: pytest.fail("its selections were parsed"))
    assert not is_quick(world, *operations)


def test_prune_leaves_nothing_of_a_record_that_a_quick_write_removed(world):
    serve_to_ann(world, wards().replace(b"<secret", b'<bed key="2" who="Gone Person"/><secret'), [ALL, OWN])
    assert write_both_ways(world, "ann", build_xupdate([OneLine("remove", "//bed[@key='2']")])) == "excerpt"
    assert write_both_ways(world, "ann", build_xupdate([OneLine("update", "//bed[@key='1']/v", "1")])) == "excerpt"
    world.owner.prune(DOCUMENT, before=3)
    with world.owner._core.reading() as state:
        assert [
            t.name for t in schema.schema.sorted_tables if "Gone Person" in str(list(state.db.execute(t.select())))
        ] == []
    assert write_both_ways(world, "ann", build_xupdate([OneLine("update", "//bed[@key='1']/v", "2")])) == "excerpt"
    world.publish()
    assert world.result("ann", DOCUMENT, "//v/text()") == ["2"]
