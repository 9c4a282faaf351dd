"""The two promises: what a release stored still opens, and what was written against it still works."""

import base64
import json
import time
from contextlib import ExitStack

import psycopg
import pytest

from proofpress.common.protocol.enrolment import check_enrolment
from proofpress.common.xml import wire
from proofpress.owner import Owner, ServerOptions
from proofpress.subject import ProofpressError, RevokedError, Subject
from tests.released.conftest import RELEASES, Release, move_owner_to_postgres
from tests.released.make import CLINIC, POLICY, SAVED
from tests.released.surface import current_surface
from tests.services.tools import send, sql, xupdate
from tests.support.commands import run
from tests.support.data import EXAMPLES
from tests.support.world import canonical

pytestmark = pytest.mark.slow

RESULTS = {"lookup": ["Cured"], "none": [], "wide": 10, "search": 7, "own": "Name 3D3"}
in_both_databases = pytest.mark.parametrize("release", ["sqlite", "postgresql"], indirect=True)


def test_no_public_name_or_option_is_gone(released_files):
    assert set((released_files / "surface.txt").read_text().splitlines()) - set(current_surface()) == set()


@in_both_databases
def test_the_owner_has_all_that_it_had(release):
    owner, status = release.owner, release.owner.status()
    assert [(each.id, each.version, each.published_version) for each in status.documents] == [
        ("clinic.xml", 3, 3),
        ("notice.xml", 2, 1),
    ]
    assert [(each.name, each.rules, each.revoked) for each in status.subjects] == [
        ("auditor1", ("audit",), False),
        ("clerk1", ("staff", "private"), False),
        ("doctor1", ("staff", "treat"), False),
        ("leaver", (), True),
        ("p3", ("own",), False),
    ]
    assert release.remembered.checkpoint == status.checkpoint
    assert [entry.author for entry in owner.log("clinic.xml")] == [None, None, "doctor1"]
    assert canonical(owner.export("clinic.xml", version=1)) == canonical(CLINIC)
    assert canonical(owner.export("gone.xml", version=1)) == b"<gone></gone>"
    assert canonical(owner.policy()) == canonical(POLICY)


def test_the_publisher_answers_its_subjects_from_what_it_had(release):
    url = release.start_publisher()
    answers = {label: release.client(name, url).query("clinic.xml", xpath) for label, (name, xpath) in SAVED.items()}
    assert {label: answer.result for label, answer in answers.items()} == RESULTS
    assert release.client("auditor1", url).documents() == ["notice.xml"]
    with pytest.raises(RevokedError):
        release.client("leaver", url).documents()


def test_saved_replies_verify(released_files):
    def verify(name, label):
        return Subject(released_files / name).verify(released_files / f"saved-{label}.xml").result

    assert {label: verify(name, label) for label, (name, _) in SAVED.items()} == RESULTS
    assert verify("doctor1", "before-rotation") == "Name 1"


@in_both_databases
def test_all_three_carry_on(release):
    owner, url, service = release.owner, release.start_publisher(), release.start_service()
    doctor = release.client("doctor1", url)
    repeated = xupdate("update", "//patient[@id='p7']/diagnosis", "Cured")
    assert doctor.update(service, "clinic.xml", repeated, request_id="first").version == 3
    assert doctor.update(service, "clinic.xml", xupdate("update", "//patient[@id='p5']/name", "Five")).version == 4

    publication = owner.publish(url)
    assert publication.deliveries[0].error is None
    assert publication.deliveries[0].bytes_sent < 4000  # a change, on top of the pages that the release made
    assert release.client("auditor1", url).query("notice.xml", "string(/)").result == "Closed"

    Subject.create(release.folder / "p5")
    patient = release.client("p5", url)
    assert patient.join(service, (release.folder / "invitation.txt").read_text()) == "p5"
    owner.rotate_key()
    owner.update("clinic.xml", xupdate("update", "//patient[@id='p5']/diagnosis", "Well"))
    owner.publish()
    assert patient.query("clinic.xml", "string(/)").result == "FiveWell"
    assert doctor.query("clinic.xml", "count(//patient)").result == 20


def test_the_migrated_store_has_the_tables_of_a_new_one(release, tmp_path):
    def columns(folder):
        listed = "SELECT t.name, c.name, c.type FROM sqlite_master AS t, pragma_table_info(t.name) AS c"
        return set(sql(folder / "owner.db", listed))

    Owner.create(tmp_path / "new").close()
    assert columns(release.folder / "owner") == columns(tmp_path / "new")
    others = "SELECT name, replace(sql, '\"', '') FROM sqlite_master WHERE type IN ('index', 'trigger')"
    assert set(sql(release.folder / "owner/owner.db", others)) == set(sql(tmp_path / "new/owner.db", others))


def test_a_store_migrated_in_postgresql_has_the_tables_of_a_new_one(released_files, postgres, tmp_path):
    def columns_and_indexes(url):
        columns = (
            "SELECT table_name, column_name, data_type, is_nullable, collation_name FROM information_schema.columns"
        )
        indexes = "SELECT tablename, regexp_replace(indexdef, 'INDEX \\S+', '') FROM pg_indexes"
        triggers = "SELECT event_object_table, event_manipulation, action_statement FROM information_schema.triggers"
        with psycopg.connect(url) as db:
            return {*db.execute(columns), *db.execute(indexes), *db.execute(triggers)}

    migrated, new = postgres.new_database(), postgres.new_database()
    move_owner_to_postgres(released_files / "owner", migrated)
    Owner.open(released_files / "owner").close()
    Owner.create(tmp_path / "new", database=new).close()
    assert {row for row in columns_and_indexes(migrated) ^ columns_and_indexes(new) if "owner_" in row[0]} == set()


@pytest.mark.parametrize("released_files", RELEASES[:1], indirect=True)  # only schema 1 lacks a record of it
@pytest.mark.parametrize(
    "unpublished",
    ["UPDATE owner_state SET policy_serial = policy_serial + 1", "UPDATE owner_subjects SET grants = NULL"],
)
def test_a_store_that_cannot_tell_what_it_published_takes_no_write_until_it_publishes(released_files, unpublished):
    sql(released_files / "owner/owner.db", unpublished)
    with ExitStack() as stack:
        release = Release(released_files, stack)
        doctor, service = release.client("doctor1", release.start_publisher()), release.start_service()
        with pytest.raises(ProofpressError):
            doctor.update(service, "clinic.xml", xupdate("remove", "//diagnosis"))
        release.owner.publish()
        assert doctor.update(service, "clinic.xml", xupdate("remove", "//diagnosis")).changed == 20


def test_sql_tables_are_read_and_written(released_files):
    def command(*arguments):
        return run("owner", "sql", *arguments, "--database", released_files / "tables.db").raw

    dumped = (released_files / "tables-dump.xml").read_bytes()
    assert command("dump", "conference.xml") == dumped
    command("load", EXAMPLES / "conference" / "conference.xml", "--id", "again.xml")
    assert command("dump", "again.xml") == command("dump", "conference.xml") == dumped


def replay(release, monkeypatch, role, start):
    """Sends the release's very bytes, at the time when it sent them. Gives each route, answer, and the old answer."""
    exchanges = [each for each in json.loads((release.folder / "exchanges.json").read_text()) if each["to"] == role]
    monkeypatch.setattr(time, "time", lambda: exchanges[0]["time"])
    url = start(ServerOptions(public_urls=(exchanges[0]["url"],)))
    for each in exchanges:
        status, answer = send(
            url, each["route"], base64.b64decode(each["body"]), {"Proofpress-Request": each["signature"]}
        )
        assert status == 200, answer
        yield each["route"], answer, each["answer"].encode()


def test_the_publisher_answers_the_releases_requests_as_the_release_did(release, monkeypatch):
    routes = set()
    for route, answer, released in replay(release, monkeypatch, "publisher", release.start_publisher):
        routes.add(route)
        if route == "/v1/query":
            assert answer == released
        else:
            assert json.loads(answer).items() >= json.loads(released).items()
    assert routes == {"/v1/query", "/v1/status", "/v1/upload"}


def test_the_service_answers_the_releases_requests_as_the_release_did(release, monkeypatch):
    def outcome(answer):
        return json.loads(wire.children(wire.open_envelope(answer, "Outcome"), "Keys", "Receipt")[1].get("outcome"))

    following = {"checkpoint": release.owner.status().checkpoint + 1}  # the release had published once more by then
    (_, receipt, released_receipt), (_, enrolment, released_enrolment) = replay(
        release, monkeypatch, "owner", release.start_service
    )
    assert outcome(receipt).items() >= (outcome(released_receipt) | following).items()
    (keys, given), (released_keys, released) = (
        check_enrolment(each, release.owner.status().key) for each in (enrolment, released_enrolment)
    )
    assert (keys, given.subject, given.token, given.rules) == (
        released_keys,
        released.subject,
        released.token,
        released.rules,
    )
