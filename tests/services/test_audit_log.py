"""`publisher serve --audit-log`: no answer without its line."""

import json
import resource
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256

import pytest

from proofpress.common import limits
from proofpress.common.proof.statements import Request, load
from proofpress.common.system.keys import public_bytes
from proofpress.publisher import Publisher
from proofpress.subject import InputError, NoSuchDocumentError, RevokedError, TransportError
from tests.services.test_anonymous import ACT, POLICY
from tests.services.tools import publisher_process, subject_key


@pytest.fixture
def audited(world):
    world.owner.add(b"<minutes/>", "minutes.xml")
    world.serve(ACT, POLICY, "act.xml")
    world.log = world.folder / "audit.log"
    publisher = Publisher(world.folder / "publisher", world.owner_key, audit_log=world.log)
    world.url = world.stack.enter_context(publisher.running())
    return world


def entries(*files):
    return [json.loads(line) for file in files for line in file.read_text().splitlines()]


def test_each_answer_has_a_line_that_its_subject_signed(audited):
    audited.result("reader", "act.xml", "//section[@id=$id]", variables={"id": 's"\n\u2028'})
    audited.client("reader").documents()
    audited.anonymous().query("act.xml", "/")
    with pytest.raises(NoSuchDocumentError):
        audited.anonymous().query("minutes.xml", "/")
    lines = entries(audited.log)
    assert [(each["subject"], each["document"], each["version"]) for each in lines] == [
        ("reader", "act.xml", 1),
        ("reader", None, None),
        (None, "act.xml", 1),
        (None, "minutes.xml", None),
    ]
    request = lines[0]["request"]
    statement = load(Request, request["statement"])
    assert statement.key == public_bytes(subject_key(audited))
    assert statement.body.body == sha256(request["body"].encode()).digest()
    assert json.loads(request["body"])["anchors"] == lines[0]["anchors"]
    assert lines[2]["request"] is None and audited.log.stat().st_mode & 0o077 == 0


def test_one_who_is_given_nothing_adds_nothing(audited):
    audited.client("reader").documents()
    audited.owner.revoke("reader")
    audited.publish()
    with pytest.raises(RevokedError):
        audited.client("reader").documents()
    assert len(entries(audited.log)) == 1


def test_a_query_that_cannot_be_logged_is_not_answered(audited, caplog):
    audited.log.unlink()
    audited.log.mkdir()
    for _ in range(2):
        with pytest.raises(TransportError, match="cannot write its audit log"):
            audited.result("reader", "act.xml", "/")
    assert caplog.text.count("cannot write the audit log") == 1
    with pytest.raises(InputError, match="cannot write the audit log"):
        Publisher(audited.folder / "publisher", audited.owner_key, audit_log=audited.log).serve(None)
    audited.log.rmdir()
    audited.log.write_text('{"torn')
    audited.result("reader", "act.xml", "/")
    assert json.loads(audited.log.read_text().splitlines()[1])["subject"] == "reader"


def test_strangers_cannot_take_the_last_of_the_disk(audited, monkeypatch):
    monkeypatch.setattr(limits, "AUDIT_RESERVE_BYTES", 2**70)
    with pytest.raises(TransportError, match="audit log"):
        audited.anonymous().documents()
    assert audited.client("reader").documents()


@pytest.mark.slow
def test_workers_share_a_log_that_is_rotated_and_leave_no_part_of_a_line(world):
    most, log = 50 * limits.MB, world.folder / "audit.log"

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))

    world.serve(ACT, POLICY, "act.xml")
    with publisher_process(world, "--workers", 2, "--audit-log", log, preexec_fn=limit_files) as publisher:
        world.owner.publish(publisher.url)
        clients = [world.open_client("reader", publisher.url) for _ in range(4)]

        def ask(number):
            clients[number % 4].query("act.xml", f"//section[@id='{number:09000}']")
            if number % 10 == 5 and number < 30:
                with suppress(FileNotFoundError):
                    log.rename(f"{log}.{number}")

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(ask, range(40)))
        assert len({each["request"]["statement"] for each in entries(*world.folder.glob("audit.log*"))}) == 40

        with log.open("ab") as file:
            file.truncate(most - 100)
        with pytest.raises(TransportError, match="audit log"):
            ask(0)
        assert log.stat().st_size == most - 100
