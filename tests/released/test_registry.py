"""An owner that a release left with a site, an index, variables, drafts and quick writes' journals opens whole."""

import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Client, RevokedError
from tests.released.conftest import move_owner_to_postgres
from tests.released.make_registry import POLICY, REGISTRY
from tests.services.tools import sql, xupdate
from tests.support.sites import serving
from tests.support.world import canonical

pytestmark = pytest.mark.slow

REGISTRIES = sorted(Path(__file__).parent.glob("format-*/registry"))


@pytest.fixture(params=REGISTRIES, ids=lambda path: path.parent.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def owner(folder, database_url, stack):
    store = folder / "owner" / "owner.db"
    assert {kind for (kind,) in sql(store, "SELECT kind FROM owner_journals")} == {"source", "memory", "root_users"}
    sql(store, "UPDATE owner_publishers SET url = ?", str(folder / "www"))  # the site has moved with the copy
    sql(store, "UPDATE owner_site_files SET site = ?", str(folder / "www"))
    if database_url.startswith("postgres"):
        move_owner_to_postgres(folder / "owner", database_url)
    return stack.enter_context(Owner.open(folder / "owner"))


def read(folder, name, url, document, xpath="string(/)"):
    with Client.open(folder / name, url) as client:
        return client.query(document, xpath).result


def listed(folder, name, url):
    with Client.open(folder / name, url) as client:
        return client.documents()


def test_it_has_all_that_it_had(owner):
    assert [(each.id, each.version, each.published_version) for each in owner.documents()] == [
        ("annex.xml", 1, 1),
        ("north.xml", 2, 1),
        ("registry.xml", 3, 3),
        ("south.xml", 1, 1),
    ]
    assert canonical(owner.export("registry.xml", version=1)) == canonical(REGISTRY)
    assert b"Renamed" in owner.export("registry.xml") and b"Name 200" in owner.export("registry.xml")
    assert (owner.indexes(), canonical(owner.policy())) == (["age"], canonical(POLICY))


def test_its_drafts_go_out_and_nothing_else_is_signed(owner, folder, stack):
    site = stack.enter_context(serving(folder / "www")).url
    assert read(folder, "doctor1", site, "north.xml") == "First"
    publisher = stack.enter_context(Publisher(folder / "publisher", folder / "owner" / "owner.pub").running())
    publication = owner.publish(publisher, sites=[folder / "www"])
    assert (publication.signed, [each.error for each in publication.deliveries]) == (["north.xml"], [None, None])
    assert len(publication.warnings) == len(owner.check_policy().summary)
    for url in (site, publisher):
        assert listed(folder, "doctor1", url) == ["annex.xml", "north.xml", "registry.xml"]
        assert read(folder, "doctor1", url, "north.xml") == "Second"
        assert read(folder, "doctor1", url, "registry.xml", "//patient[age > 108]/name/text()") == [
            "Name 109",
            "Name 200",
        ]
        assert [listed(folder, name, url) for name in ("p200", "p300")] == [["registry.xml"], ["annex.xml"]]
        with pytest.raises(RevokedError):
            listed(folder, "p4", url)


def test_a_write_goes_on_from_the_journals_and_publishes_no_draft(owner, folder, stack):
    site, service = stack.enter_context(serving(folder / "www")).url, stack.enter_context(owner.running())
    with Client.open(folder / "doctor1", site) as doctor:
        assert doctor.update(service, "registry.xml", xupdate("update", "//patient[@id='p3']/ward", "W")).version == 4
        assert doctor.query("north.xml", "string(/)").result == "First"
        assert "old.xml" in doctor.documents()
    assert read(folder, "p3", site, "registry.xml", "concat(//name, //ward)") == "RenamedW"
