"""Freshness, revocation, entitlement and key rotation, as subjects and publishers meet them."""

import io
import shutil
import time

import pytest
import zstandard
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common.errors import (
    DeniedError,
    ExpiredError,
    InputError,
    NoSuchDocumentError,
    RollbackError,
    TransportError,
)
from proofpress.common.pages import upload
from proofpress.common.protocol import messages
from proofpress.common.system.keys import is_encrypted
from proofpress.common.web.options import ServerOptions
from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Client, Subject
from tests.services.tools import (
    eventually,
    fake_server,
    free_port,
    listing_request,
    numbered,
    owner_key,
    policy_for,
    post,
    publisher_process,
    response,
    send,
    signed,
    sql,
    subject_key,
    xupdate,
)
from tests.support.commands import run, run_process

pytestmark = pytest.mark.slow


def version_at(world, url, name="reader", document="doc.xml"):
    return world.open_client(name, url).query(document, "string(//item[@id='i7']/v)").result


def test_expired_rollback_and_revoked_have_their_exit_statuses(world):
    world.serve(numbered(1))

    def refusal(url, *options, status):
        query = ("subject", "--dir", world.home("reader"), "query", url, "doc.xml", "count(//v)", "--json", *options)
        return run_process(*query, status=status).json["error"]

    with publisher_process(world) as publisher:
        world.owner.publish(publisher.url, valid_for=1)
        saved = world.folder / "saved.xml"
        world.open_client("reader", publisher.url).query("doc.xml", "count(//v)", save=saved)
        assert refusal(world.url, status=3) == "rollback"
        eventually(lambda: time.time() > world.owner.status().expires.timestamp())
        assert refusal(publisher.url, "--clock-skew", "0s", status=3) == "expired"
        verify = ("subject", "--dir", world.home("reader"), "verify", saved, "--json", "--clock-skew", "0s")
        assert run(*verify).json["result"] == 40
        assert run(*verify, "--now", status=3).json["error"] == "expired"
        world.owner.revoke("reader")
        assert version_at(world, publisher.url) == "1"
        world.owner.publish()
        assert refusal(publisher.url, status=4) == "revoked"


def test_a_copied_configuration_or_request_opens_nothing(world):
    world.serve(numbered(1))
    other = world.start_publisher("other")
    world.owner.publish(other)
    body, key = listing_request(world), subject_key(world)
    assert post(Ed25519PrivateKey.generate(), world.url, messages.QUERY, body)[0] == 403

    headers = signed(key, world.url, messages.QUERY, body)
    status, answer = send(other, messages.QUERY, body, headers | {"Host": world.url.removeprefix("http://")})
    assert (status, b"addressed to" in answer) == (403, True)
    assert send(world.url, messages.STATUS, body, headers)[0] == 403
    assert send(world.url, messages.QUERY, body + b" ", headers)[0] == 403
    assert [send(world.url, messages.QUERY, body, headers)[0] for _ in range(2)] == [200, 403]


@pytest.mark.parametrize(("offset", "status"), [(1, 200), (25, 200), (-50, 200), (40, 403), (-70, 403)])
def test_a_request_from_another_clock(world, monkeypatch, offset, status):
    world.serve(numbered(1))
    body, now = listing_request(world), time.time()
    with monkeypatch.context() as patched:
        patched.setattr(time, "time", lambda: now + offset)
        headers = signed(subject_key(world), world.url, messages.QUERY, body)
    assert send(world.url, messages.QUERY, body, headers)[0] == status


def test_a_checkpoint_from_a_clock_that_is_ahead(world, monkeypatch):
    world.serve(numbered(1))
    now = time.time
    with monkeypatch.context() as patched:
        patched.setattr(time, "time", lambda: now() + 20)
        world.publish()
    assert world.open_client("reader", world.url, max_age=0).documents() == ["doc.xml"]
    with pytest.raises(ExpiredError, match="in the future"):
        world.open_client("reader", world.url, clock_skew=1).documents()


def whole_upload(world):
    """What the owner would send to a new publisher."""
    uploads = []

    def record(route, _headers, body):
        uploads.append(body)
        return response(messages.encode(checkpoint=None, documents=[]))

    with fake_server(record) as url:
        world.owner.publish(url)
    world.owner.forget_publisher(url)
    return uploads[-1]


def frames_of(data):
    upload.read_preface(file := io.BytesIO(data))
    return list(upload.read_frames(file, b""))


def rewritten(data, after, change=list):
    upload.write_upload(out := io.BytesIO(), upload.Preface(after, (), ()), b"", change(frames_of(data)))
    return out.getvalue()


def test_forged_older_and_tampered_uploads_are_refused(world):
    world.serve(numbered(1))
    older = whole_upload(world)
    world.owner.add(numbered(2), "doc.xml")
    at = world.publish().checkpoint
    world.owner.add(numbered(3), "doc.xml")
    newer, key = whole_upload(world), owner_key(world)

    def with_old_document(frames):
        old = frames_of(older)
        split = [list(map(type, each)).index(upload.DirectoryFrame) for each in (old, frames)]
        return old[: split[0]] + frames[split[1] :]

    def with_other_value(frames):
        return [
            upload.PageFrame(f.id, f.body.replace(b"<v>3", b"<v>4")) if isinstance(f, upload.PageFrame) else f
            for f in frames
        ]

    for signer, body, words in (
        (Ed25519PrivateKey.generate(), rewritten(newer, at), "not signed with the owner's"),
        (subject_key(world), rewritten(newer, at), "not signed with the owner's"),
        (key, older, "follows checkpoint 0"),
        (key, rewritten(older, at), "is not newer"),
        (key, rewritten(newer, at, with_other_value), "not what the owner signed"),
        (key, rewritten(newer, at, with_old_document), "does not hold the uploaded version"),
        (key, rewritten(newer, at, lambda frames: frames[:-1]), "does not have"),
    ):
        status, answer = post(signer, world.url, messages.UPLOAD, body)
        assert status in (400, 403) and words in answer.decode()
        assert version_at(world, world.url) == "2"

    sound = rewritten(newer, at)
    broken = [sound[:cut] for cut in range(0, len(sound), len(sound) // 12)]
    broken += [sound[: len(upload.MAGIC % 1)] + len(bomb := zstandard.compress(bytes(10**8))).to_bytes(4) + bomb]
    broken += [
        rewritten(newer, at, lambda frames, odd=odd: [odd, *frames])
        for odd in ((), 7, (0,), (0, 1, 2), (1, "", "", 0), (2, 1, b""), (3, (1,)), (3, {"a": 1}), (3, 2**63), (9,))
    ]
    assert {post(key, world.url, messages.UPLOAD, body)[0] for body in broken} == {400}
    assert post(key, world.url, messages.UPLOAD, sound)[0] == 200
    assert version_at(world, world.url) == "3"


def test_a_publisher_has_only_what_it_is_entitled_to(world):
    world.serve(numbered(1))
    world.owner.add(numbered("secret"), "hr/pay")
    world.publish()
    narrow = world.start_publisher("narrow")
    world.owner.publish(narrow, only=["doc*"])
    world.owner.add(numbered("newer secret"), "hr/pay")
    world.owner.publish()
    assert not sql(world.folder / "narrow/publisher.db", "SELECT 1 FROM publisher_pages WHERE instr(body, 'secret')")
    with pytest.raises(TransportError, match="does not carry"):
        version_at(world, narrow, document="hr/pay")
    with pytest.raises(NoSuchDocumentError):
        version_at(world, narrow, document="hr/none")
    answer = world.open_client("reader", narrow, world.url).query("hr/pay", "string(//v)")
    assert (answer.result, list(answer.passed_over)) == ("newer secret", [narrow])

    world.owner.publish(narrow, only=["hr/*"])
    assert version_at(world, narrow, document="hr/pay") == "newer secret"
    with pytest.raises(TransportError, match="does not carry"):
        version_at(world, narrow)


def test_a_removed_document_comes_back_under_a_new_version_even_where_its_removal_was_missed(world):
    world.serve(numbered(1))
    lagging = world.start_publisher("lagging")
    world.owner.publish(lagging)
    world.owner.remove("doc.xml")
    world.publish()
    with pytest.raises(NoSuchDocumentError):
        version_at(world, world.url)
    assert world.owner.add(numbered(2), "doc.xml") == 2
    for number in range(12):  # more than the owner keeps replaced pages for
        world.owner.update("doc.xml", xupdate("update", f"//item[@id='i{number}']/v", "changed"))
        world.publish()
    world.owner.publish()
    for url in (world.url, lagging):
        answer = world.open_client("reader", url).query("doc.xml", "count(//v[.='changed'])")
        assert (answer.result, answer.version) == (12, 14)


def test_replaced_pages_are_swept_on_both_sides(world):
    def ids(file, table):
        return {row[0] for row in sql(file, f"SELECT id FROM {table}")}

    for version in range(4):
        world.subscribe(f"guest{version}")
        world.owner.add(numbered(version, 400), f"extra{version}")
        if version:
            world.owner.remove(f"extra{version - 1}")
            world.owner.revoke(f"guest{version - 1}")
        world.serve(numbered(version, 400), policy_for("reader", f"guest{version}"))
    for _ in range(9):
        world.publish()
    fresh = world.start_publisher("fresh")
    world.owner.publish(fresh)
    live = ids(world.folder / "fresh/publisher.db", "publisher_pages")
    assert ids(world.folder / "owner/owner.db", "owner_pages") == live

    store = world.folder / "publisher/publisher.db"
    assert ids(store, "publisher_pages") > live
    sql(store, "UPDATE publisher_pages SET died = died - 3600")
    world.start_publisher("publisher")
    eventually(lambda: ids(store, "publisher_pages") == live)
    world.owner.publish()
    assert version_at(world, world.url) == "3"


def test_everyone_follows_a_chain_of_rotations(world):
    world.serve(numbered(1))
    first_key, saved = owner_key(world), world.folder / "saved.xml"
    world.client("reader").query("doc.xml", "count(//v)", save=saved)
    first_pub = shutil.copy(world.owner_key, world.folder / "first.pub")
    stale = world.start_publisher("stale")
    world.owner.publish(stale)
    old_greeting = messages.encode(keys=sql(world.folder / "owner/owner.db", "SELECT keychain FROM owner_state")[0][0])
    old_upload = rewritten(whole_upload(world), 0)

    for _ in range(3):
        world.owner.rotate_key()
    world.owner.add(numbered(2), "doc.xml")
    world.subscribe("newcomer")  # pins the newest key
    newest = world.start_publisher("newest")
    oldest = world.stack.enter_context(Publisher(world.folder / "oldest", first_pub).running())
    world.owner.publish(world.url, newest, oldest)
    for url in (world.url, newest, oldest):
        assert version_at(world, url) == "2"
        assert world.open_client("newcomer", url).documents() == []
        assert post(first_key, url, messages.STATUS, old_greeting)[0] == 403
        assert post(first_key, url, messages.UPLOAD, old_upload)[0] == 403
    assert Subject(world.home("reader")).verify(saved).result == 40
    with pytest.raises(RollbackError):
        version_at(world, stale)

    restarted_with_newest_key = world.start_publisher("stale")
    world.owner.publish(restarted_with_newest_key)
    assert version_at(world, restarted_with_newest_key) == "2"


def test_a_publisher_refuses_another_owner(world):
    world.serve(numbered(1))
    with Owner.create(world.folder / "stranger") as stranger:
        with pytest.raises(DeniedError, match="serves another owner"):
            stranger.publish(world.url)
        with (
            Publisher(world.folder / "publisher", world.folder / "stranger/owner.pub").running() as url,
            pytest.raises(DeniedError, match="another owner's"),
        ):
            stranger.publish(url)


def test_an_encrypted_key_is_rotated_while_the_service_runs(world):
    world.serve(numbered(1), policy_for("reader"))
    world.owner.set_passphrase("open sesame")
    Subject(world.home("reader")).set_passphrase("mine")
    folder = world.folder / "owner"
    for passphrase, words in ((None, "is encrypted"), ("wrong", "wrong passphrase")):
        with Owner.open(folder, passphrase=passphrase) as owner, pytest.raises(InputError, match=words):
            owner.running()
        with pytest.raises(InputError, match=words):
            Client.open(world.home("reader"), world.url, passphrase=passphrase)

    client = world.open_client("reader", world.url, passphrase="mine")
    with Owner.open(folder, passphrase=lambda: "open sesame") as owner, owner.running() as service:
        for number in (2, 3):
            assert client.update(service, "doc.xml", xupdate("update", "//v", str(number))).publishers_behind == 0
            assert client.query("doc.xml", "string(//v)").result == str(number)
            world.owner.rotate_key()
        eventually(lambda: (status := owner.status()).publishers[0].checkpoint == status.checkpoint)
        assert client.query("doc.xml", "count(//v)").result == 40
    assert is_encrypted(folder / "owner.key")


def test_a_client_moves_on_from_publishers_that_are_down_or_lying(world):
    def lie(route, headers, body):
        return response(
            send(honest, route, body, dict(headers))[1].replace(b"<v>1", b"<v>9").replace(b"v&gt;1", b"v&gt;9")
        )

    world.serve(numbered(1))
    down = f"http://127.0.0.1:{free_port()}"
    with fake_server(lie) as liar:
        honest = world.start_publisher("publisher", ServerOptions(public_urls=(liar,)))
        client = world.open_client("reader", down, liar, honest)
        answer = client.query("doc.xml", "string(//item[@id='i7']/v)")
    assert (answer.result, answer.publisher) == ("1", honest)
    assert {url: error.kind for url, error in answer.passed_over.items()} == {down: "transport", liar: "tampered"}
    assert client.query("doc.xml", "count(//v)").passed_over == {}
