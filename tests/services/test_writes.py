"""Subjects' writes and enrolments, through the owner's service."""

import base64
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import pytest

from proofpress.common import limits
from proofpress.common.errors import (
    DeniedError,
    InputError,
    NoSuchDocumentError,
    RevokedError,
    TamperedError,
    TransportError,
    UnsecuredUpdateError,
)
from proofpress.common.proof.statements import Request, load
from proofpress.common.protocol import messages
from proofpress.common.system.keys import public_bytes
from proofpress.common.web.options import ServerOptions
from proofpress.common.web.requests import HEADER
from proofpress.publisher import Publisher
from proofpress.subject import Subject
from tests.services.tools import (
    eventually,
    fake_server,
    free_port,
    numbered,
    policy_for,
    post,
    response,
    send,
    service_process,
    signed,
    sql,
    subject_key,
    xupdate,
)
from tests.support.commands import run
from tests.support.world import World, canonical

pytestmark = pytest.mark.slow

APPEND = xupdate("append", "/log", "<line/>")
ENDLESS = "//*[count(//*[count(//*[count(//*[count(//*) > 1]) > 1]) > 1]) = 0]"


class Desk:
    """A world with a service, in which each test has a document of its own."""

    def __init__(self, world):
        self.world, self.owner = world, world.owner
        world.subscribe("writer")
        world.subscribe("other")
        world.serve(b"<log/>", policy_for("reader", "writer", "other"))
        self.url = world.start_service()

    def add(self, name, xml=b"<log/>"):
        self.owner.add(xml, name)
        self.world.publish()
        return name

    def update(self, document, request=APPEND, name="writer", **options):
        return self.world.client(name).update(self.url, document, request, **options)

    def lines(self, document):
        return self.world.result("reader", document, "count(//line)")


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    with World(tmp_path_factory.mktemp("desk")) as world:
        yield Desk(world)


def test_the_company_and_patients_examples(world):
    document, _ = world.load_example("company")
    url = world.start_service()

    def write(name, *operation, **options):
        return world.client(name).update(url, document, xupdate(*operation), **options)

    rank = "//staff[sid='L01']/rank"
    for unsecured in (
        ("update", rank, "Clerk"),
        ("rename", rank, "grade"),
        ("remove", rank),
        ("update", "//branch[name='London']/name", "Leeds"),
    ):
        with pytest.raises(UnsecuredUpdateError):
            write("jane", *unsecured)
    for guess in (91000, 1):
        assert write("jane", "update", f"//staff[salary={guess}]/name", "X").changed == 0
    assert write("jane", "update", "//staff[sid='L02']/salary", "35000").version == 2
    assert world.result("jane", document, "string(//salary)") == "35000"

    jane = ("subject", "--dir", world.home("jane"), "update", url, document, "--json")
    assert run(*jane, "--set", rank, "Clerk", status=4).json["error"] == "unsecured-update"
    mixed = ("--set", "//staff[sid='L02']/*[self::sid or self::name]", "Z")
    assert run(*jane, *mixed, status=4).json["error"] == "denied"
    partial = run(*jane, *mixed, "--partial").json
    assert (partial["changed"], partial["skipped"]) == (1, 1)
    assert world.result("jane", document, "string(//staff[name='Z']/sid)") == "L02"

    world.owner.revoke("jane")
    document, names = world.load_example("patients")
    for may, may_not, operation in (
        ("beaufort", "laporte", ("insert-before", "/patients/robert", "<albert><diagnosis/></albert>")),
        ("beaufort", "laporte", ("rename", "/patients/franck", "frank")),
        ("laporte", "beaufort", ("append", "/patients/albert/diagnosis", "flu")),
        ("laporte", "beaufort", ("update", "/patients/frank/diagnosis", "angina")),
        ("laporte", "beaufort", ("remove", "/patients/robert/diagnosis/text()")),
    ):
        with pytest.raises(DeniedError):
            write(may_not, *operation)
        assert write(may, *operation).changed == 1
    assert world.owner.log(document)[1].changes[0]["number"] == "(1,(1,1),(3,2))"
    assert world.result("laporte", document, "//diagnosis/text()") == ["angina", "flu"]
    for name in names:
        assert world.view(name, document) == canonical(world.owner.view(document, name))


def test_the_log_holds_each_signed_request_and_every_version_can_be_exported(desk):
    document = desk.add("history")
    desk.update(document)
    desk.owner.update(document, xupdate("rename", "/log/line", "note"))
    added, written, renamed = desk.owner.log(document)
    assert [entry.author for entry in (added, written, renamed)] == [None, "writer", None]
    statement = load(Request, written.signature)
    assert statement.key == public_bytes(subject_key(desk.world, "writer"))
    assert statement.body.body == sha256(written.request).digest()
    versions = [desk.owner.export(document, version=number) for number in (1, 2, 3)]
    assert versions == [b"<log/>", b"<log><line/></log>", b"<log><note/></log>"]


def test_a_dry_run_or_a_refusal_halfway_leaves_no_trace(desk):
    document = desk.add("dry")
    tried = desk.update(document, dry_run=True)
    assert (tried.changed, tried.version, tried.dry_run) == (1, 1, True)
    halfway = APPEND.replace(b"</xupdate:modifications>", b'<xupdate:remove select="/log"/></xupdate:modifications>')
    with pytest.raises((InputError, DeniedError)):
        desk.update(document, halfway)
    assert desk.update(document, if_version=1).version == 2
    with pytest.raises(DeniedError, match="at version 2, not 1"):
        desk.update(document, if_version=1)
    assert desk.lines(document) == 1


def test_a_retried_request_gets_its_first_outcome(desk):
    document = desk.add("retried")
    first = desk.update(document, if_version=1, request_id="a")
    assert desk.update(document, if_version=1, request_id="a") == first

    for _ in range(2):  # the second time, it would apply
        with pytest.raises(DeniedError, match="at version 2, not 3"):
            desk.update(document, if_version=3, request_id="b")
        desk.update(document, request_id="c")

    desk.owner.revoke("writer")
    assert desk.update(document, if_version=1, request_id="a") == first
    with pytest.raises(RevokedError):
        desk.update(document)
    desk.owner.subscribe("writer", desk.world.home("other") / "subject.pub")
    assert desk.update(document, if_version=1, request_id="a") == first
    with pytest.raises(DeniedError):
        desk.update(document)
    desk.world.subscribe("writer")
    assert desk.lines(document) == 2


def test_a_replayed_or_borrowed_request_is_refused(desk):
    document = desk.add("replayed")
    body = messages.UpdateRequest("writer", document, base64.b64encode(APPEND).decode(), False, False, None, "r")
    headers = signed(subject_key(desk.world, "writer"), desk.url, messages.UPDATE, body.encode())
    assert [send(desk.url, messages.UPDATE, body.encode(), headers)[0] for _ in range(2)] == [200, 403]
    assert b"denied" in post(subject_key(desk.world, "other"), desk.url, messages.UPDATE, body.encode())[1]
    assert desk.lines(document) == 1


def test_a_lost_answer_is_asked_for_again_and_a_swapped_one_is_noticed(world):
    world.serve(b"<log/>", policy_for("reader"))
    answers = []

    def proxy(route, headers, body):
        answers.append(send(service, route, body, {HEADER: headers[HEADER]})[1])
        return [] if len(answers) == 1 else response(answers[1])

    with fake_server(proxy) as url:
        service = world.start_service(ServerOptions(public_urls=(url,)))
        assert world.client("reader").update(url, "doc.xml", APPEND).version == 2
        assert world.result("reader", "doc.xml", "count(//line)") == 1
        with pytest.raises(TamperedError, match="may or may not"):
            world.client("reader").update(url, "doc.xml", APPEND)
    with pytest.raises(TransportError, match="request id mine"):
        world.client("reader").update(url, "doc.xml", APPEND, request_id="mine")


@pytest.mark.parametrize(
    ("request_", "options"),
    [(APPEND, {}), (APPEND, {"if_version": 9}), (b"<not-xupdate/>", {}), (xupdate("remove", "//["), {})],
    ids=["plain", "version", "grammar", "xpath"],
)
def test_a_hidden_document_and_a_missing_one_are_refused_alike(desk, request_, options):
    if not desk.world.home("outsider").exists():
        desk.world.subscribe("outsider")
        desk.world.publish()
    words = []
    for document in ("doc.xml", "missing"):
        with pytest.raises(NoSuchDocumentError) as refusal:
            desk.update(document, request_, "outsider", **options)
        words.append(str(refusal.value).replace(document, "ID"))
    assert words[0] == words[1]


def test_an_endless_select_is_cut_off_and_holds_up_no_operator(desk, monkeypatch):
    document = desk.add("endless", numbered(1, 200))
    desk.update(desk.add("warm"))
    monkeypatch.setattr(limits, "UPDATE_SECONDS", 2)
    with ThreadPoolExecutor() as pool:
        endless = pool.submit(desk.update, document, xupdate("remove", ENDLESS), "other")
        time.sleep(0.3)
        desk.add("meanwhile")
        assert not endless.done()
        with pytest.raises(InputError, match="over the limit of time"):
            endless.result()
    assert desk.update("meanwhile").version == 2
    assert desk.lines("meanwhile") == 1


def test_a_greedy_select_is_cut_off(desk, monkeypatch):
    document = desk.add("greedy", b"<log>" + b"x" * limits.MB + b"</log>")
    monkeypatch.setattr(limits, "UPDATE_MEMORY_BYTES", 0)
    monkeypatch.setattr(limits, "UPDATE_SECONDS", 600)
    with pytest.raises(InputError, match="or of memory"):
        desk.update(document, xupdate("remove", f"/log[concat({'., ' * 400}.) = 'a']"))
    assert desk.owner.log(document)[-1].version == 1


def test_concurrent_writers_at_two_workers_lose_nothing(tmp_path, database_url):
    names = ["w1", "w2", "w3", "w4"]
    with World(tmp_path, owner_database=database_url) as world:
        for name in names:
            world.subscribe(name)
        world.serve(b"<log/>", policy_for("reader", *names))
        with service_process(world, "--workers", 2) as service:

            def write(name):
                if name == "operator":
                    assert [world.owner.update("doc.xml", APPEND).changed for _ in range(5)] == [1] * 5
                    return []
                versions = []
                for _ in range(5):
                    with world.open_client(name, world.url) as client:  # a new connection may meet either worker
                        result = client.update(service.url, "doc.xml", APPEND)
                        assert result.publishers_behind == 0
                        assert client.query("doc.xml", "count(/)").version >= result.version
                    versions.append(result.version)
                return versions

            with ThreadPoolExecutor(5) as pool:
                versions = [version for each in pool.map(write, [*names, "operator"]) for version in each]
            assert sorted(versions) == list(range(2, 22))
            world.publish()
            assert world.result("reader", "doc.xml", "count(//line)") == 25
            assert service.stop() == 0


def test_an_acknowledged_write_survives_sigkill_and_a_publisher_catches_up(world):
    world.serve(b"<log/>", policy_for("reader"))
    fixed = ServerOptions(port=free_port())
    second = Publisher(world.folder / "second", world.owner_key)
    with second.running(fixed) as url:
        world.owner.publish(url)
    with service_process(world) as service:
        for number in range(3):
            result = world.client("reader").update(service.url, "doc.xml", APPEND, request_id=str(number))
        assert result.publishers_behind == 1
        service.kill()
    with service_process(world) as service:
        assert world.client("reader").update(service.url, "doc.xml", APPEND, request_id="2") == result
        assert json.loads(send(service.url, "/healthz")[1])["publishers_behind"] == 1
        with second.running(fixed):
            eventually(lambda: not json.loads(send(service.url, "/healthz")[1])["publishers_behind"])
            assert world.open_client("reader", url).query("doc.xml", "count(//line)").result == 3


def test_a_publisher_that_hangs_delays_no_other(world, monkeypatch):
    world.serve(b"<log/>", policy_for("reader"))
    port = free_port()
    with Publisher(world.folder / "second", world.owner_key).running(ServerOptions(port=port)) as url:
        world.owner.publish(url)
    monkeypatch.setattr(limits, "STATUS_SECONDS", 3600)
    monkeypatch.setattr(limits, "PUBLISH_SECONDS", 1)
    with socket.create_server(("127.0.0.1", port)), world.owner.running(valid_for=2) as service:
        assert world.client("reader").update(service, "doc.xml", APPEND).publishers_behind >= 1
        eventually(lambda: world.result("reader", "doc.xml", "count(//line)") == 1)
        expires = world.client("reader").query("doc.xml", "count(/)").expires
        eventually(lambda: world.client("reader").query("doc.xml", "count(/)").expires > expires)


def test_neither_a_renewal_nor_a_write_publishes_a_draft(world):
    world.serve(b"<log/>", policy_for("reader"))
    world.owner.add(b"<draft/>", "draft")
    service, checkpoint = world.start_service(valid_for=2), world.owner.status().checkpoint
    eventually(lambda: world.owner.status().publishers[0].checkpoint > checkpoint)
    assert world.client("reader").documents() == ["doc.xml"]
    world.client("reader").update(service, "doc.xml", APPEND)
    assert world.client("reader").documents() == ["doc.xml"]


def test_only_receipts_that_made_no_version_are_swept(world):
    world.serve(b"<log/>", policy_for("reader"))
    store = world.folder / "owner" / "owner.db"
    with world.owner.running() as service:
        for dry_run in (True, False):
            world.client("reader").update(service, "doc.xml", APPEND, dry_run=dry_run)
    sql(store, "UPDATE owner_receipts SET expires = expires - ?", limits.RECEIPT_SECONDS + 5)
    world.start_service()
    eventually(lambda: sql(store, "SELECT expires FROM owner_receipts") == [(None,)])


def test_an_invitation_enrols_one_subject_once(desk):
    def newcomer(name):
        Subject.create(desk.world.home(name))
        return desk.world.open_client(name, desk.world.url)

    code, guest = desk.owner.invite("guest", roles=["visitor"]), newcomer("guest")
    assert guest.join(desk.url, code) == "guest"
    checkpoint = desk.owner.status().checkpoint
    assert guest.join(desk.url, code) == "guest"
    assert desk.owner.status().checkpoint == checkpoint
    assert guest.documents() == []
    thief = newcomer("thief")
    with pytest.raises(DeniedError, match="has been used"):
        thief.join(desk.url, code)

    withdrawn, expired = desk.owner.invite("withdrawn"), desk.owner.invite("late")
    desk.owner.revoke("withdrawn")
    sql(desk.world.folder / "owner" / "owner.db", "UPDATE owner_invitations SET expires = 1 WHERE name = 'late'")
    for code in (withdrawn, expired):
        with pytest.raises(DeniedError, match="withdrawn or expired"):
            thief.join(desk.url, code)
    for seconds in (0, 1e30, float("nan")):
        with pytest.raises(InputError, match="must be valid"):
            desk.owner.invite("never", valid_for=seconds)
