"""The owner's side of a site: the commands, the service, what is refused, and what is never held back."""

import itertools
import shutil

import pytest

from proofpress.common import limits
from proofpress.common.proof.directory import ANONYMOUS_KEY
from proofpress.common.system.keys import write_public_key
from proofpress.owner import Owner
from proofpress.owner.sites import directory as site_directory
from proofpress.owner.sites import editions, views
from proofpress.owner.store import subjects
from proofpress.subject import DeniedError, InputError, NoSuchDocumentError, RevokedError, Subject, TransportError
from tests.services.tools import eventually, sql
from tests.sites.clinic import DOCUMENT, POLICY, as_reader, expected_view, of_patient, open_clinic, setting
from tests.sites.reference_reader import ReferenceReader
from tests.support.commands import run
from tests.support.sites import SiteWorld
from tests.support.world import canonical

pytestmark = pytest.mark.slow

SEARCHABLE = POLICY.replace(b"<policy_base ", b'<policy_base searchable="policy" ').replace(b"everyone", b"subscribers")


def read(world, name, xpath):
    return world.client(name).query(DOCUMENT, xpath, namespaces={"c": "urn:clinic"})


def owner(world, *arguments, status=0):
    return run("owner", "--dir", world.folder / "owner", *arguments, status=status)


def test_a_site_is_remembered_renewed_shown_and_forgotten(world, monkeypatch):
    world.owner.set_policy(POLICY)
    world.owner.add(b"<r>text</r>", "doc.xml")
    world.subscribe("dana", ["doctor"])
    monkeypatch.chdir(world.folder)
    assert f"to {world.site}" in owner(world, "publish", "--site", "www").err
    first = world.files()
    monkeypatch.chdir(world.home("dana"))
    owner(world, "publish")
    assert [path for path, data in world.files().items() if first.get(path) != data] == ["site.xml"]
    assert f"{world.site} 2 1 up to date" in " ".join(owner(world, "status").out.split())

    subject = ("subject", "--dir", world.home("dana"))
    assert run(*subject, "list", world.url).out == "doc.xml\n"
    assert run(*subject, "query", world.url, "doc.xml", "string(/r)", "--save", "reply.xml").out == "text\n"
    assert run("verify", "reply.xml", "--owner-key", world.owner_key, "--json").json["subject"] == "dana"
    run(*subject, "verify", "reply.xml")

    owner(world, "forget", world.site)
    last = world.files()
    owner(world, "publish")
    assert world.files() == last and world.owner.status().publishers == []
    assert sql(world.folder / "owner" / "owner.db", "SELECT count(*) FROM owner_site_blobs") == [(0,)]
    monkeypatch.setattr(limits, "SITE_KEEP_SECONDS", 0)
    world.publish()
    assert world.files().keys() & last.keys() == {"site.xml"} and world.result("dana", "doc.xml", "/r/text()") == [
        "text"
    ]


def test_replaced_blobs_go_after_a_while_lost_ones_come_back_and_nothing_else_is_touched(clinic, monkeypatch):
    strangers = {"index.html": b"welcome", "blobs/00/" + "0" * 64: b"someone else's"}
    for path, data in strangers.items():
        (clinic.site / path).parent.mkdir(exist_ok=True)
        (clinic.site / path).write_bytes(data)
    before = clinic.files()
    clinic.owner.update(DOCUMENT, setting(of_patient(41, "c:name"), "Married"))
    clinic.publish()
    both = clinic.files()
    assert before.keys() < both.keys()
    lost, cut, *_ = both.keys() - before.keys()
    (clinic.site / lost).unlink()
    (clinic.site / cut).write_bytes(b"")
    monkeypatch.setattr(limits, "SITE_KEEP_SECONDS", 0)
    clinic.publish()
    after = clinic.files()
    assert after.keys() < both.keys() and (after[lost], after[cut]) == (both[lost], both[cut])
    assert strangers.items() <= after.items()
    assert "Married" in as_reader(clinic, "doctor-dana").open_everything().view(DOCUMENT)


def test_another_file_or_another_owners_site_is_not_overwritten(clinic, tmp_path):
    (tmp_path / "maven").mkdir()
    (tmp_path / "maven" / "site.xml").write_text("<project/>")
    with Owner.create(tmp_path / "second") as second:
        for place, message in ((clinic.site, "another owner's site"), (tmp_path / "maven", "did not write")):
            with pytest.raises(InputError, match=message):
                second.publish(sites=[place])
        with pytest.raises(InputError, match="the owner's own folder"):
            second.publish(sites=[tmp_path])
        with pytest.raises(InputError, match="a folder or to s3://"):
            second.publish(sites=[clinic.url])
        with pytest.raises(TransportError, match="cannot write the site"):
            second.publish(sites=[tmp_path / "maven" / "site.xml"])
        assert second.status().publishers == []
    (clinic.site / "site.xml").write_text("damaged")
    clinic.publish()
    assert clinic.client("nurse-nina").documents() == [DOCUMENT]


@pytest.mark.parametrize("name", ["site.xml", "a blob"])
def test_a_link_in_the_folder_is_not_written_through(world, tmp_path, name):
    """A web server that can write the folder must not be able to aim the owner at its other files."""
    world.serve(b"<r/>")
    (precious := tmp_path / "precious").write_text("kept")
    path = name if name == "site.xml" else min(world.files())
    (world.site / path).unlink()
    for link in (path, path + ".part"):
        (world.site / link).symlink_to(precious)
    world.publish()
    assert precious.read_bytes() == b"kept" and not (world.site / path).is_symlink()


def test_the_service_keeps_a_site_current_and_shows_it_no_draft(clinic):
    service = clinic.start_service()
    clinic.owner.add(b"<draft/>", "draft.xml")
    clinic.owner.update(DOCUMENT, setting(of_patient(2, "c:name"), "Drafted"))
    clinic.owner.set_policy(POLICY.replace(b"ward-1", b"ward-3"))
    doctor = clinic.client("doctor-dana")
    assert doctor.update(service, DOCUMENT, setting(of_patient(1, "c:name"), "Written")).publishers_behind == 0
    assert read(clinic, "patient-001", "string(//c:name)").result == "Written"
    assert read(clinic, "doctor-dana", "count(//c:name[. = 'Drafted'])").result == 0
    assert "draft.xml" not in doctor.documents()

    for name, role, expected in (("patient-004", "patient", "ward-4"), ("nurse-noor", "nurse", "ward-1")):
        Subject.create(clinic.home(name))
        clinic.client(name).join(service, clinic.owner.invite(name, roles=[role]))
        assert set(read(clinic, name, "//@ward").result) == {expected}

    issued = clinic.publish(valid_for=2).checkpoint
    eventually(lambda: clinic.owner.status().publishers[0].checkpoint > issued)


def test_if_version_passes_from_the_editions_version_on(clinic):
    service = clinic.start_service()

    def write(name, part, version, **options):
        xupdate = setting(of_patient(1, part), f"{name} after {version}")
        return clinic.client(name).update(service, DOCUMENT, xupdate, if_version=version, **options).version

    assert [write("doctor-dana", "c:diagnosis", version) for version in (1, 2)] == [2, 3]
    assert [read(clinic, name, "1").version for name in ("clerk-carl", "doctor-dana")] == [1, 3]
    assert [write("clerk-carl", "c:name", version, dry_run=True) for version in (1, 2, 3)] == [3] * 3
    for name, version in (("doctor-dana", 2), ("clerk-carl", 4)):
        with pytest.raises(DeniedError, match="read it again"):
            write(name, "c:name", version)
    assert write("clerk-carl", "c:name", 1) == 4
    with pytest.raises(DeniedError, match="read it again"):
        write("clerk-carl", "c:name", 3)


def test_if_version_is_not_deceived_by_a_site_that_is_behind(clinic, monkeypatch):
    monkeypatch.setattr("proofpress.owner.sites.building.is_built", lambda _state: True)
    service, xupdate = clinic.start_service(), setting(of_patient(1, "c:name"), "Married")
    clinic.client("doctor-dana").update(service, DOCUMENT, xupdate)
    with pytest.raises(DeniedError, match="read it again"):
        clinic.client("clerk-carl").update(service, DOCUMENT, xupdate, if_version=1)


@pytest.mark.parametrize("cause", ["searchable", "own-record"])
def test_a_new_site_that_cannot_be_made_is_refused_and_holds_nothing_back(world, monkeypatch, cause):
    publisher = world.start_publisher("beside")
    world.publish = lambda: world.owner.publish(publisher)
    open_clinic(world).owner.revoke("nurse-nina")
    if cause == "searchable":
        world.owner.set_policy(SEARCHABLE)
    else:
        for number in range(10, 40):
            world.subscribe(f"patient-0{number}", ["patient"])
        leave_room(monkeypatch, world.owner.check_policy().site.view_bytes - 1)
    assert cause in world.owner.check_policy().site.refusal
    assert cause in owner(world, "publish", publisher, "--site", world.site, status=1).err
    assert not world.site.exists() and [each.url for each in world.owner.status().publishers] == [publisher]
    with pytest.raises(RevokedError):
        world.open_client("nurse-nina", publisher).documents()


def test_a_site_that_is_named_again_is_refused_as_a_new_one_is(world, monkeypatch):
    """If it were written and then forgotten, it would be read for a week and no revocation would reach it."""
    world.serve(b"<r>text</r>")
    world.owner.forget_publisher(world.site)
    before = world.files()
    leave_room(monkeypatch, 1)
    assert "passes a site's limit" in str(world.owner.publish(sites=[world.site]).deliveries[0].error)
    assert world.files().keys() == before.keys() and world.owner.status().publishers == []


def leave_room(monkeypatch, size):
    monkeypatch.setattr(limits, "SITE_FREE_BYTES", size)
    monkeypatch.setattr(limits, "SITE_BYTES_PER_BYTE", 0)


def test_policy_check_states_the_sum_of_the_views(clinic):
    ((count, size),) = sql(clinic.folder / "owner" / "owner.db", "SELECT count(*), sum(size) FROM owner_site_editions")
    assert f"site: 9 views, of {size:,} bytes in all" in owner(clinic, "policy", "check").err and count == 9


def test_a_searchable_policy_waits_and_a_revocation_does_not(clinic):
    clinic.owner.set_policy(SEARCHABLE)
    clinic.owner.revoke("nurse-nina")
    clinic.subscribe("doctor-dora", ["patient"])
    assert "searchable" in owner(clinic, "publish", status=1).err
    with pytest.raises(RevokedError):
        clinic.client("nurse-nina").documents()
    assert [read(clinic, name, "count(//c:patient)").result for name in ("doctor-dana", "doctor-dora")] == [80, 0]


def test_views_over_the_limit_are_left_out_and_a_revocation_is_not(clinic, monkeypatch):
    with monkeypatch.context() as patch:
        leave_room(patch, clinic.owner.check_policy().site.view_bytes)
        clinic.owner.update(DOCUMENT, setting(of_patient(1, "c:name"), "A much longer name than before"))
        clinic.owner.revoke("doctor-dora")
        assert "rule and-oneself" in owner(clinic, "publish", status=1).err
        assert "rule and-oneself" in owner(clinic, "status").out
        with pytest.raises(RevokedError):
            clinic.client("doctor-dora").documents()
        with pytest.raises(TransportError, match="does not carry"):
            read(clinic, "patient-001", "/")
        assert clinic.client("patient-001").documents() == [DOCUMENT]
        assert read(clinic, "nurse-nina", "string(//c:name)").result.startswith("A much longer")
    clinic.publish()
    assert read(clinic, "patient-001", "string(//c:name)").result.startswith("A much longer")


def test_a_view_that_cannot_be_signed_holds_up_nothing_else(clinic, monkeypatch):
    def make_edition(source, *rest):
        if source.id == DOCUMENT and next(turns) == 1:
            raise MemoryError
        return real(source, *rest)

    real, turns = editions.make_edition, itertools.count()
    monkeypatch.setattr(editions, "make_edition", make_edition)
    clinic.owner.update(DOCUMENT, setting(of_patient(1, "c:name"), "Married"))
    clinic.owner.remove("clinic/rota.xml")
    assert "cannot be signed: MemoryError" in str(clinic.owner.publish().deliveries[0].error)
    with pytest.raises(TransportError, match="does not carry"):
        read(clinic, "doctor-dana", "/")
    with pytest.raises(NoSuchDocumentError):
        clinic.client("doctor-dana").query("clinic/rota.xml", "/")
    clinic.publish()
    assert read(clinic, "patient-001", "string(//c:name)").result == "Married"


@pytest.mark.parametrize("folder", ["kept", "lost too"])
def test_a_restored_owner_must_say_so_and_then_draws_new_keys(clinic, tmp_path, folder):
    clinic.owner.close()
    shutil.copytree(clinic.folder / "owner", tmp_path / "backup")
    clinic.subscribe("doctor-since", ["doctor"])
    clinic.publish()
    keys = as_reader(clinic, "doctor-since").keys
    with Owner.open(tmp_path / "backup") as restored:
        assert "--after-restore" in str(restored.publish().deliveries[0].error)
        if folder == "lost too":
            shutil.rmtree(clinic.site)
        restored.subscribe("doctor-later", clinic.home("doctor-dana") / "subject.pub", roles=["doctor"])
        assert restored.publish(after_restore=True).deliveries[0].error is None
    doctor = as_reader(clinic, "doctor-dana")
    assert doctor.keys & keys == {ref[1] for ref, _ in doctor.opened.values()} - {b""}  # blobs' keys, and no shelf's
    assert read(clinic, "doctor-dana", "count(//c:patient)").result == 80


@pytest.mark.parametrize(
    "y", [0, 1, 2, 2**255 - 20, 2**255 - 16], ids=["order 4", "order 1", "no point", "order 2", "wide"]
)
def test_a_key_that_cannot_be_converted_is_refused(world, tmp_path, y):
    write_public_key(tmp_path / "odd.pub", y.to_bytes(32, "little"))
    with pytest.raises(InputError, match="not a sound Ed25519 public key"):
        world.owner.subscribe("odd", tmp_path / "odd.pub")


@pytest.mark.parametrize("key", [bytes(32), ANONYMOUS_KEY], ids=["order 4", "the anonymous reader's"])
def test_such_a_key_that_is_already_enrolled_is_skipped_with_a_warning(clinic, tmp_path, monkeypatch, key):
    monkeypatch.setattr(subjects, "is_sound", lambda _key: True)
    write_public_key(tmp_path / "odd.pub", key)
    clinic.owner.subscribe("odd", tmp_path / "odd.pub", roles=["doctor"])
    warnings = clinic.publish().warnings
    assert not any(b'subject="odd"' in data for data in clinic.files().values())
    assert any("'odd' cannot read a site" in warning for warning in warnings)
    assert read(clinic, "doctor-dana", "count(//c:patient)").result == 80


def test_a_subscriber_who_holds_only_public_rules_is_not_of_the_anonymous_audience(world):
    world.owner.set_policy(b'<policy_base><policy_spec Id="all" to="everyone" priv="read" path="/"/></policy_base>')
    world.owner.add(b"<r/>", "doc.xml")
    world.subscribe("early")
    world.publish()
    public = ReferenceReader(world.files()).enter("anonymous", None)
    assert public.keys.isdisjoint(as_reader(world, "early").keys)


def test_subscribers_with_other_values_are_other_audiences(world):
    rule = b'<policy_spec Id="own" to="subscribers" priv="read" path="//item[@org=$org]"/>'
    world.owner.set_policy(b'<policy_base><variable name="org"/>%s</policy_base>' % rule)
    world.owner.add(b'<r><item org="north">n</item><item org="south">s</item></r>', "doc.xml")
    for orgs in (("north", "south", "west"), ("south", "south", "north")):
        for name, org in zip("abc", orgs, strict=True):
            world.subscribe(name, credentials=[f"<attributes><org>{org}</org></attributes>".encode()])
        world.publish()
        seen = [world.client(name).query_all("*", "string(/)") for name in "abc"]
        assert [[answer.result for answer in each] for each in seen] == [[org[0]] * (org != "west") for org in orgs]


def test_a_site_works_on_postgres(tmp_path, postgres, monkeypatch):
    monkeypatch.setattr(limits, "SITE_KEEP_SECONDS", 0)
    with SiteWorld(tmp_path, owner_database=postgres.new_database()) as world:
        open_clinic(world).owner.update(DOCUMENT, setting(of_patient(1, "c:name"), "Married"))
        world.owner.revoke("doctor-dora")
        world.publish()
        assert read(world, "patient-001", "string(//c:name)").result == "Married"


def test_copies_make_the_same_views_and_seal_each_box_under_a_key_of_its_own(clinic, monkeypatch):
    monkeypatch.setenv("PROOFPRESS_CORES", "2")
    monkeypatch.setattr(views, "_OWN_VIEWS_PER_TASK", 2)
    monkeypatch.setattr(editions, "_VIEWS_PER_TASK", 2)
    monkeypatch.setattr(site_directory, "_BOXES_PER_TASK", 1)
    sealed, box = [], site_directory.SiteDirectory._box

    def noting(*arguments):
        sealed.extend((boxes := box(*arguments)).values())
        return boxes

    monkeypatch.setattr(site_directory.SiteDirectory, "_box", noting)
    names = [f"patient-{number:03d}" for number in range(21, 29)]
    for name in names:
        clinic.subscribe(name, ["patient"])
    clinic.publish()
    for name in names:
        assert clinic.view(name, DOCUMENT) == canonical(expected_view(clinic, name, "patient"))
    assert len({box[:32] for box in sealed}) == len(names)
