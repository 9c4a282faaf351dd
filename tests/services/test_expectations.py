"""What would break an expectation is held back, and all else goes out."""

import json
import os
import random
from contextlib import suppress

import pytest
from lxml import etree

from proofpress.owner.policy.expectations import Panel
from proofpress.owner.publishing import versions as signing
from proofpress.subject import DeniedError, InputError, NoSuchDocumentError, RefusedError, RevokedError, Subject
from tests.services.tools import sql, xupdate
from tests.support.commands import run
from tests.support.expectations import naive_breaches, with_expectations
from tests.support.generators import random_document, random_policy, random_subjects, random_update
from tests.support.naive import naive_view, outline
from tests.support.sites import serving
from tests.support.world import World, parse

pytestmark = pytest.mark.slow

SEEDS = range(int(os.environ.get("PROOFPRESS_FIRST_SEED", "0")), int(os.environ.get("PROOFPRESS_LAST_SEED", "2")))
RULES = """
<policy_spec Id="all" subject="clerk" priv="rw" path="/"/>
<policy_spec Id="deny" subject="clerk" priv="read" sign="-" path="/staff/person/salary"/>
<policy_spec Id="pay" subject="payroll" priv="read" path="/"/>
<policy_spec Id="audit" subject="auditor" priv="read" path="//salary"/>
<policy_spec Id="guest" subject="guest" priv="read" path="//name"/>
<policy_spec Id="nameless" subject="barred" priv="read" sign="-" path="//name"/>
<expect Id="secret" hidden="//salary" except="payroll chief"/>
<expect Id="names" readable="//name" subject="clerk"/>
"""
SAFE = b"<staff><person><name>Ada</name><salary>5</salary></person></staff>"
LEAKY = b"<staff><temp><name>Bea</name><salary>6</salary></temp></staff>"


def policy(rules=RULES):
    return f"<policy_base>{rules}</policy_base>".encode()


def text(world, name, document="a.xml"):
    return world.result(name, document, "string(/)")


def held(publication):
    return bool(publication.held_back_policy), sorted(publication.held_back), sorted(publication.held_back_subjects)


def owner_command(world, *arguments, status=0):
    return run("owner", "--dir", world.folder / "owner", *arguments, status=status)


@pytest.fixture
def office(world):
    world.owner.set_policy(policy())
    world.owner.add(SAFE, "a.xml")
    world.subscribe("cleo", ["clerk"])
    world.subscribe("pam", ["payroll"])
    assert world.publish().failures == []
    return world


@pytest.fixture
def tested(monkeypatch):
    """The ids of the documents on which expectations are tested."""
    ids, real = set(), Panel.breaches
    monkeypatch.setattr(Panel, "breaches", lambda panel, document: ids.add(document.id) or real(panel, document))
    return ids


def test_a_leaky_version_is_held_back_and_both_commands_say_where(office):
    for name, xml in {"a.xml": LEAKY, "b.xml": SAFE, "c.xml": LEAKY}.items():
        office.owner.add(xml, name)
    said = "expectation secret (line 8) fails: cleo can see /staff/temp/salary in a.xml"
    assert said in owner_command(office, "policy", "check", status=1).out
    (failure,) = owner_command(office, "policy", "check", "--json", status=1).json["failures"]
    assert (failure["documents"], failure["readers"]) == (["a.xml", "c.xml"], ["cleo"])
    for _ in range(2):
        assert f"'a.xml' is held back: {said}; likewise 'c.xml'" in owner_command(office, "publish", status=1).err
    assert (text(office, "pam"), text(office, "pam", "b.xml")) == ("Ada5", "Ada5")
    with pytest.raises(NoSuchDocumentError):
        text(office, "pam", "c.xml")

    office.owner.set_policy(policy(RULES.replace("/staff/person/salary", "//salary")))
    owner_command(office, "publish")
    assert (text(office, "pam"), text(office, "cleo")) == ("Bea6", "Bea")


def test_a_leaky_policy_is_held_back_and_the_rest_goes_out_under_the_published_one(office):
    office.owner.set_policy(policy(RULES.replace('Id="deny" subject="clerk"', 'Id="new" subject="other"')))
    office.owner.add(SAFE.replace(b"Ada", b"Eve"), "a.xml")
    office.subscribe("carl", ["clerk"])
    office.owner.revoke("pam")
    office.owner.rotate_key()
    assert held(office.publish()) == (True, [], [])
    assert text(office, "cleo") == text(office, "carl") == "Eve"
    with pytest.raises(RevokedError):
        text(office, "pam")

    office.owner.set_policy(policy(RULES.replace('Id="deny"', 'Id="renamed"')))
    assert held(office.publish()) == (False, [], [])
    assert text(office, "cleo") == text(office, "carl") == "Eve"


def test_what_a_held_back_policy_expects_hidden_does_not_go_out_under_the_old_one(office):
    deny = '<policy_spec Id="x" subject="clerk" priv="read" sign="-" path="//illness"/>'
    office.owner.set_policy(policy(RULES + deny + '<expect Id="e" hidden="//illness | //name" except="payroll"/>'))
    office.owner.add(b"<notes><illness>flu</illness></notes>", "b.xml")
    assert held(office.publish()) == (True, ["b.xml"], [])


def test_a_site_gets_nothing_that_is_held_back(office):
    office.owner.add(LEAKY, "a.xml")
    office.subscribe("audrey", ["auditor"])
    assert held(office.owner.publish(sites=[office.folder / "www"])) == (False, ["a.xml"], ["audrey"])
    site = office.stack.enter_context(serving(office.folder / "www")).url
    assert office.open_client("cleo", site).query("a.xml", "string(/)").result == "Ada"
    with pytest.raises(RefusedError):
        office.open_client("audrey", site).query("a.xml", "/")


def test_holding_back_and_strict_on_postgresql(tmp_path, postgres_url):
    with World(tmp_path, owner_database=postgres_url) as world:
        world.subscribe("cleo", ["clerk", "guest"])
        world.serve(SAFE, policy(), "a.xml")
        world.owner.add(LEAKY, "a.xml")
        world.subscribe("cleo", ["clerk", "auditor"])
        world.subscribe("audrey", ["auditor"])
        with pytest.raises(InputError, match="losses of rights"):
            world.publish(strict=True)
        assert held(world.publish()) == (False, ["a.xml"], ["audrey"])
        assert text(world, "cleo") == "Ada"


def test_a_gain_is_held_back_and_the_loss_that_came_with_it_is_not(office):
    office.subscribe("pam", ["guest", "payroll"])
    office.publish()
    office.subscribe("pam", ["guest", "auditor"])
    office.subscribe("audrey", ["auditor"])
    office.subscribe("gus", ["guest"])
    office.owner.add(SAFE.replace(b"Ada", b"Eve"), "a.xml")
    for _ in range(2):
        assert held(office.publish()) == (False, [], ["audrey", "pam"])
        assert text(office, "pam") == text(office, "gus") == "Eve"
        with pytest.raises(RefusedError):
            text(office, "audrey")
    office.owner.set_policy(policy(RULES.replace("payroll chief", "payroll auditor")))
    office.publish()
    assert (text(office, "pam"), text(office, "audrey")) == ("Eve5", "5")


def test_one_who_loses_its_exemption_sees_nothing_until_that_is_settled(office):
    office.subscribe("audrey", ["auditor", "chief"])
    office.publish()
    assert text(office, "audrey") == "5"
    office.subscribe("audrey", ["auditor"])
    assert held(office.publish()) == (False, [], ["audrey"])
    with pytest.raises(RefusedError):
        text(office, "audrey")


def test_a_loss_goes_out_though_it_breaks_readable_and_nothing_else_is_blamed(office):
    office.subscribe("cleo", ["clerk", "barred"])
    for name in (b"Eve", b"Ida"):
        office.owner.add(SAFE.replace(b"Ada", name), "a.xml")
        office.owner.add(SAFE, f"{name.decode()}.xml")
        publication = office.publish()
        assert (held(publication), [each.expectation for each in publication.failures]) == ((False, [], []), ["names"])
        assert (text(office, "cleo"), text(office, "pam")) == ("", name.decode() + "5")
    owner_command(office, "publish", status=1)
    assert office.client("cleo").update(office.start_service(), "a.xml", xupdate("append", "/staff", "<x/>")).changed


def test_a_write_that_would_break_one_is_refused_with_one_message(office):
    service, messages = office.start_service(), set()
    for content in ("<salary>1</salary>", "<x><salary>2</salary></x>"):
        for dry_run in (False, True):
            with pytest.raises(DeniedError) as refusal:
                office.client("cleo").update(service, "a.xml", xupdate("append", "/staff", content), dry_run=dry_run)
            messages.add(str(refusal.value))
    (message,) = messages
    assert "would break an expectation" in message and "secret" not in message
    assert office.client("cleo").update(service, "a.xml", xupdate("update", "//name", "Eve")).version == 2


def test_a_write_of_a_value_is_tested_for_other_readers_too(office):
    rule = """<policy_spec Id="open" subject="guest" priv="read" path="//person[name='Eve']"/>"""
    office.owner.set_policy(policy(RULES + rule))
    office.subscribe("gus", ["guest"])
    office.publish()
    with pytest.raises(DeniedError, match="would break an expectation"):
        office.client("cleo").update(office.start_service(), "a.xml", xupdate("update", "//name", "Eve"))


def test_a_draft_is_tested_as_it_is_merged(office):
    rules = RULES.replace('hidden="//salary"', 'hidden="//salary | /staff[draft]/note"')
    office.owner.set_policy(policy(rules))
    office.publish()
    office.owner.update("a.xml", xupdate("append", "/staff/person", "<age/>"))
    office.owner.update("a.xml", xupdate("insert-before", "/staff/person", "<draft/>"))
    office.client("cleo").update(office.start_service(), "a.xml", xupdate("append", "/staff", "<note>n</note>"))
    assert "cleo can see /staff/note" in office.publish().held_back["a.xml"]


def test_an_old_version_does_not_stand_untested_when_its_draft_cannot_be_signed(office, monkeypatch):
    def make_edition(source, *rest, real=signing.make_edition):
        if source.version == 2:
            raise MemoryError
        return real(source, *rest)

    monkeypatch.setattr(signing, "make_edition", make_edition)
    office.owner.add(b"<staff/>", "a.xml")
    office.subscribe("audrey", ["auditor"])
    assert "withdrawn" in office.publish().held_back["a.xml"]
    with pytest.raises(NoSuchDocumentError):
        text(office, "audrey")


def test_an_enrolment_is_held_back_and_ends_the_old_key_all_the_same(office):
    service, code, old = office.start_service(), office.owner.invite("pam", roles=["auditor"]), office.client("pam")
    Subject.create(office.home("new"))
    with pytest.raises(DeniedError, match="holds this subscription back"):
        office.client("new").join(service, code)
    assert held(office.publish()) == (False, [], ["pam"])
    with pytest.raises(RefusedError):
        old.query("a.xml", "/")
    office.owner.set_policy(policy(RULES.replace("payroll chief", "auditor")))
    office.publish()
    office.client("new").join(service, code)
    assert text(office, "new") == "5"


def test_only_what_changed_is_tested(world, tested):
    rules = """<variable name="org"/><expect Id="E" hidden="//secret"/>
    <policy_spec Id="org" subject="doctor" priv="read" path="/p[@org=$org]"/>
    <policy_spec Id="own" subject="patient" priv="read" path="/p[@id=$USER]"/>"""

    def publish(name=None, role=None, org="-"):
        if name:
            world.subscribe(name, [role], [f"<attributes><org>{org}</org></attributes>".encode()])
        tested.clear()
        return sorted(world.publish().held_back_subjects), sorted(tested)

    world.owner.set_policy(policy(rules))
    for name, content in {"a": "", "b": "", "c": "<secret>old</secret>", "d": ""}.items():
        world.owner.add(f'<p id="{name}" org="{name}">{content}</p>'.encode(), name)
    world.subscribe("a", ["patient"])
    assert publish("d1", "doctor", "a") == ([], ["a", "b", "c", "d"])
    assert publish() == publish("d2", "doctor", "a") == ([], [])
    assert publish("d3", "doctor", "b") == ([], ["b"])
    assert publish("b", "patient") == ([], ["a", "b"])  # its own, and that of the patient who stands for it elsewhere
    world.owner.add(b"<p/>", "d")
    assert publish() == ([], ["d"])
    world.owner.update("c", xupdate("update", "/p/@id", "a"))
    assert publish() == ([], ["c"]) and list(world.publish().held_back) == ["c"]
    world.owner.update("c", xupdate("update", "/p/@id", "c"))
    assert publish() == ([], ["c"])
    world.owner.update("c", xupdate("update", "//secret", "new"))
    assert publish() == ([], [])
    assert publish("c", "patient")[0] == ["c"]
    assert publish("d4", "doctor", "c")[0] == ["c", "d4"]


def as_published(world):
    """The policy, each document's text and the readers, straight from the store."""
    store = world.folder / "owner" / "owner.db"
    ((published_policy,),) = sql(store, "SELECT published_policy FROM owner_state")
    versions = sql(store, "SELECT id, version FROM owner_editions")
    readers = [
        (name, tuple(json.loads(roles)), tuple(each.encode() for each in json.loads(credentials)))
        for name, roles, credentials in sql(store, "SELECT name, roles, credentials FROM owner_published_subjects")
        if name
    ]
    return published_policy, {name: world.owner.export(name, version=version) for name, version in versions}, readers


def change_something(world, rng, drafts):
    name, roles, credentials = rng.choice(random_subjects(rng))
    credentials = tuple(etree.tostring(parse(each), encoding="utf-8") for each in credentials)  # as they are stored
    name, document = rng.choice([name, *drafts]), rng.choice(["a.xml", "b.xml"])
    with suppress(InputError, RefusedError):
        match rng.randrange(10):
            case 0 | 1 | 2:
                world.owner.add(random_document(rng, 6), document)
            case 3:
                world.owner.set_policy(with_expectations(rng, random_policy(rng, writable=True)))
            case 4:
                world.owner.update(document, random_update(rng, world.owner.export(document)))
            case 5 if rng.random() < 0.5:
                world.owner.remove(document)
            case 5:
                world.owner.revoke(name)
                drafts.pop(name, None)
            case _:
                world.subscribe(name, roles, credentials)
                drafts[name] = name, roles, credentials


def with_inherited(roles):
    roles = {*roles, *(["nurse", "guest"] if "chief" in roles else [])}
    return roles | ({"staff"} if "nurse" in roles else set())


def check_the_publication(world, drafts):
    """It reports just what the drafts break, lets all out if that is nothing, and never keeps a lost role."""
    newest, policy = {each.id: world.owner.export(each.id) for each in world.owner.documents()}, world.owner.policy()
    expected = {each[0] for name, xml in newest.items() for each in naive_breaches(xml, policy, drafts.values(), name)}
    publication = world.publish()
    assert {each.expectation for each in publication.failures} == expected
    published, documents, readers = as_published(world)
    if not expected:
        assert (published, documents, sorted(readers)) == (policy, newest, sorted(drafts.values()))
    assert documents.keys() <= newest.keys()
    assert {name for name, _, _ in readers} >= drafts.keys() - publication.held_back_subjects.keys()
    for name, roles, _ in readers:
        for role in with_inherited(roles) - with_inherited(drafts[name][1]):
            assert not parse(published).xpath("//policy_spec[@subject = $role][not(@sign = '-')]", role=role)
    return [name for name, xml in documents.items() if xml == newest[name]]


def check_what_subjects_get(world):
    policy, documents, readers = as_published(world)
    for name, xml in documents.items():
        assert not [each for each in naive_breaches(xml, policy, readers, name) if each[1] == "hidden"]
        for reader in readers:
            view = None
            with suppress(NoSuchDocumentError):
                (view,) = world.result(reader[0], name, "/")
            assert outline(view) == outline(naive_view(xml, policy, *reader, name))


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_published_ever_breaks_a_hidden_expectation(tmp_path, seed):
    rng, drafts = random.Random(seed), {}
    with World(tmp_path) as world:
        world.owner.set_policy(with_expectations(rng, random_policy(rng, writable=True)))
        service = world.start_service()
        for _ in range(12):
            for _ in range(rng.randint(1, 4)):
                change_something(world, rng, drafts)
            for document in check_the_publication(world, drafts):
                for writer in drafts:
                    with suppress(InputError, RefusedError):
                        request = random_update(rng, world.owner.view(document, writer))
                        world.client(writer).update(service, document, request)
            check_what_subjects_get(world)
