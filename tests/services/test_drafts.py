"""Subjects deal only with what the operator has published, and one bad document holds up nothing else."""

import random
import re
from contextlib import suppress

import pytest
import zstandard

from proofpress.owner.policy.variables import attributes_credential
from proofpress.subject import (
    DeniedError,
    InputError,
    NoSuchDocumentError,
    ProofpressError,
    RefusedError,
    RevokedError,
    RollbackError,
    Subject,
)
from tests.services.tools import numbered, policy_for, sql, xupdate
from tests.support.commands import run
from tests.support.generators import random_document, random_policy, random_subjects, random_update
from tests.support.liar import ask
from tests.support.world import World, canonical

pytestmark = pytest.mark.slow

STAFF = b"<staff><name>Ada</name><grade>1</grade></staff>"


@pytest.fixture
def write(world):
    world.serve(STAFF, policy_for("reader", "other"))
    service = world.start_service()
    return lambda *operation, name="reader": world.client(name).update(service, "doc.xml", xupdate(*operation))


def outcome(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except ProofpressError as error:
        return error.kind, str(error)


def make_a_draft(world, rng, subjects):
    owner, (name, _, _) = world.owner, rng.choice(subjects)
    with suppress(InputError, RefusedError):
        match rng.randrange(7):
            case 0:
                owner.add(random_document(rng, 12), rng.choice(["doc.xml", "new.xml"]))
            case 1:
                owner.remove("doc.xml")
            case 2:
                owner.set_policy(random_policy(rng, writable=True))
            case 3:
                _, roles, credentials = rng.choice(subjects)
                owner.subscribe(name, world.home(name) / "subject.pub", roles=roles, credentials=credentials)
            case _:
                owner.update("doc.xml", random_update(rng, owner.export("doc.xml")))


@pytest.mark.parametrize("seed", range(4))
def test_two_owners_that_differ_only_in_drafts_look_the_same_to_subjects(tmp_path, seed):
    rng = random.Random(seed)
    source, policy, subjects = random_document(rng, 40), random_policy(rng, writable=True), random_subjects(rng)
    with World(tmp_path / "plain") as plain, World(tmp_path / "drafting") as drafting:
        services = {}
        for world in (plain, drafting):
            world.owner.set_policy(policy)
            world.owner.add(source, "doc.xml")
            for subject in subjects:
                world.subscribe(*subject)
            world.publish()
            services[world] = world.start_service()

        def attempt(world, name, document, request, **options):
            client = world.client(name)
            receipt = outcome(client.update, services[world], document, request, **options)
            answer = outcome(client.query, "doc.xml", "/")
            seen = (
                answer
                if isinstance(answer, tuple)
                else (canonical(answer.result[0]), answer.version, answer.checkpoint)
            )
            return receipt, seen, client.documents()

        for _ in range(16):
            make_a_draft(drafting, rng, subjects)
            asked = rng.choice(subjects)[0], rng.choice(["doc.xml"] * 7 + ["new.xml"])
            request = random_update(rng, plain.owner.export("doc.xml"))
            options = {"partial": rng.random() < 0.7, "dry_run": rng.random() < 0.2}
            options["if_version"] = rng.choice([None] * 5 + [2])
            assert attempt(drafting, *asked, request, **options) == attempt(plain, *asked, request, **options)
        for version in range(1, plain.owner.documents()[0].version + 1):
            assert drafting.owner.export("doc.xml", version=version) == plain.owner.export("doc.xml", version=version)


def test_a_write_to_a_document_with_a_draft_loses_neither(world, write):
    draft = STAFF.replace(b"</staff>", b"<ssn>078</ssn></staff>")
    world.owner.add(draft, "doc.xml")
    assert [write("update", "//grade", grade).version for grade in "23"] == [2, 3]
    assert world.result("reader", "doc.xml", "string(/)") == "Ada3"
    assert world.owner.export("doc.xml") == draft
    world.owner.update("doc.xml", xupdate("update", "//name", "Ada L"))

    assert world.publish().held_back == {}
    assert world.result("reader", "doc.xml", "string(/)") == "Ada L3078"
    assert [entry.author for entry in world.owner.log("doc.xml")] == [None, "reader", "reader", None, None, None]
    assert [world.owner.export("doc.xml", version=version) for version in (1, 4)] == [STAFF, draft]
    assert write("update", "//grade", "4").version == 7


def test_a_conflict_holds_the_draft_back_until_the_operator_settles_it(world, write):
    world.owner.update("doc.xml", xupdate("update", "//grade", "7"))
    write("update", "//grade", "2")
    world.owner.add(b"<other/>", "other.xml")
    failed = run("owner", "--dir", world.folder / "owner", "publish", status=1)
    assert "'doc.xml' is held back: subjects have written at /staff/grade" in failed.err
    assert world.client("reader").documents() == ["doc.xml", "other.xml"]
    assert world.result("reader", "doc.xml", "string(/)") == "Ada2"

    write("update", "//name", "Eve")  # after the operator was told, so its new text does not override this
    world.owner.add(STAFF.replace(b"1", b"9"), "doc.xml")
    assert world.publish().held_back == {}
    assert world.result("reader", "doc.xml", "string(/)") == "Eve9"


def denying(*paths):
    rules = (f'<policy_spec Id="d{n}" subject="reader" priv="read" sign="-" path="{p}"/>' for n, p in enumerate(paths))
    return policy_for("reader").replace(b"</policy_base>", f"{''.join(rules)}</policy_base>".encode())


def test_a_policy_written_for_a_held_back_draft_shows_no_more_of_the_version_before(world):
    paid = STAFF.replace(b"</staff>", b"<salary>91000</salary></staff>")
    world.serve(paid, denying("//salary"))
    draft = paid.replace(b"salary", b"pay").replace(b">1<", b">7<")
    world.owner.add(draft, "doc.xml")
    world.client("reader").update(world.start_service(), "doc.xml", xupdate("update", "//grade", "2"))

    world.owner.set_policy(denying("//salary", "//pay"))
    assert "withdrawn" not in world.publish().held_back["doc.xml"]
    assert world.result("reader", "doc.xml", "string(/)") == "Ada2"

    world.owner.set_policy(denying("//pay"))
    assert "withdrawn" in world.publish().held_back["doc.xml"]
    assert world.client("reader").documents() == []
    assert "compare the draft with version 2" in world.publish().held_back["doc.xml"]  # the write is not dropped
    world.owner.add(draft, "doc.xml")
    assert world.publish().held_back == {}
    assert world.result("reader", "doc.xml", "string(/)") == "Ada7"


def test_no_draft_policy_can_fail_an_open_invitation_and_so_be_quoted_to_its_holder(world):
    organisations = attributes_credential({"org": [str(number) for number in range(1001)]})
    world.owner.invite("other", credentials=[organisations])
    rule = '<variable name="org"/><policy_spec Id="layoffs" subject="other" priv="read" path="//a[@org = $org]"/>'
    with pytest.raises(InputError, match="'other' has too many values"):
        world.owner.set_policy(f"<policy_base>{rule}</policy_base>".encode())


def test_a_draft_subscription_opens_nothing_and_a_revocation_acts_at_once(world, write):
    world.subscribe("other")
    assert write("update", "//grade", "2").changed == 1
    for attempt in (lambda: write("remove", "//grade", name="other"), world.client("other").documents):
        with pytest.raises(DeniedError, match="must publish first"):
            attempt()
    world.publish()
    world.owner.revoke("reader")
    with pytest.raises(RevokedError):
        write("update", "//grade", "3")
    write("update", "//grade", "4", name="other")
    with pytest.raises(RevokedError):
        world.client("reader").documents()


def test_an_enrolment_publishes_the_new_subject_alone(world, write):
    world.owner.add(b"<secret/>", "doc.xml")
    world.owner.set_policy(policy_for("reader"))
    Subject.create(world.home("other"))
    client = world.client("other")
    client.join(world.start_service(), world.owner.invite("other"))
    assert client.query("doc.xml", "string(/)").result == "Ada1"
    world.owner.revoke("other")
    write("update", "//grade", "2")
    with pytest.raises(RevokedError):
        client.documents()


def test_a_writer_accepts_no_checkpoint_from_before_its_write(world, write):
    lagging = world.start_publisher("lagging")
    world.owner.publish(lagging)
    world.owner.forget_publisher(lagging)
    write("update", "//grade", "2")
    with pytest.raises(RollbackError):
        world.open_client("reader", lagging).documents()


def test_a_document_that_cannot_be_signed_holds_up_nothing_else(world):
    def damage(document_id):
        broken = zstandard.compress(b"<r>")
        sql(
            world.folder / "owner/owner.db",
            "UPDATE owner_documents SET source = ?, digest = ? WHERE id = ?",
            broken,
            b"",
            document_id,
        )

    world.subscribe("leaver")
    world.owner.add(b"<a>1</a>", "a.xml")
    world.serve(STAFF, policy_for("reader", "leaver"))
    for name in ("a.xml", "doc.xml"):
        world.owner.add(b"<a>2</a>", name)
    damage("a.xml")
    world.owner.revoke("leaver")
    publication = world.publish()
    assert (list(publication.held_back), publication.signed) == (["a.xml"], ["doc.xml"])
    assert [world.result("reader", name, "string(/)") for name in ("a.xml", "doc.xml")] == ["1", "2"]
    with pytest.raises(RevokedError):
        world.client("leaver").documents()

    world.owner.set_policy(policy_for("reader"))  # it might have had a deny, which the old edition lacks
    assert "withdrawn" in world.publish().held_back["a.xml"]
    with pytest.raises(NoSuchDocumentError):
        world.result("reader", "a.xml", "/")
    world.owner.add(b"<a>3</a>", "a.xml")
    assert world.publish().signed == ["a.xml"]


def test_several_updates_before_a_publish_keep_salts_by_identity(world):
    def digests_kept(value):
        def digests():
            reply = ask(world, "reader", "doc.xml", "//item[@id='i7']").reply.partition(b"<Marks")[2]
            return set(re.findall(rb"[A-Za-z0-9+/]{22,43}", reply))

        before = digests()
        for _ in range(2):
            world.owner.update("doc.xml", xupdate("update", "//item[@id='i7']/v", value))
        world.publish()
        return len(before & digests())

    world.serve(numbered(1))
    assert digests_kept("1") == digests_kept("2") > 0
