"""Stores on both databases: their versions, and backup and restore with the manual's own commands."""

import os
import re
import shutil
import subprocess

import pytest
import sqlalchemy as sa

from proofpress.common.errors import DeniedError, InputError, RollbackError
from proofpress.common.store.engine import open_engine
from proofpress.common.web.options import ServerOptions
from proofpress.owner import Owner
from proofpress.publisher import Publisher
from tests.services.tools import free_port, numbered, xupdate
from tests.support.data import REPOSITORY
from tests.support.world import World

pytestmark = pytest.mark.slow


@pytest.fixture(params=["SQLite", "PostgreSQL"])
def engine(request):
    """The database's name, a maker of empty ones, and where its tools are."""
    if request.param == "PostgreSQL":
        server = request.getfixturevalue("postgres")
        return request.param, server.new_database, server.program("pg_dump").parent
    if not shutil.which("sqlite3"):
        pytest.skip("the sqlite3 command is not installed")
    return request.param, lambda: None, os.path.dirname(shutil.which("sqlite3"))


def follow(title, folder, database=None, tools="/bin"):
    manual = (REPOSITORY / "docs" / "publisher.md").read_text()
    (script,) = re.findall(f"```sh\n# {title}\n(.*?)```", manual, re.DOTALL)
    names = {"DIR": str(folder), "BACKUP": f"{folder}.backup", "DATABASE": database or ""}
    subprocess.run(["sh", "-ec", script], env=names | {"PATH": f"{tools}:{os.environ['PATH']}"}, check=True)


def values(client):
    return set(client.query("doc.xml", "//v/text()").result)


def test_an_owner_is_restored_from_an_older_copy(tmp_path, engine):
    name, new_database, tools = engine
    folder, database = tmp_path / "owner", new_database()
    with World(tmp_path, owner_database=database) as world:
        world.serve(numbered(1))
        follow(f"Back up an owner on {name}", folder, database, tools)
        world.owner.add(numbered(1), "lost.xml")
        for version in (2, 3):
            world.serve(numbered(version))
        client = world.client("reader")
        assert values(client) == {"3"}

        world.owner.close()
        shutil.rmtree(folder)
        follow(f"Restore an owner on {name}", folder, moved := new_database(), tools)
        if moved:
            (folder / "owner.json").write_text((folder / "owner.json").read_text().replace(database, moved))
        with Owner.open(folder) as owner:
            for _ in range(4):  # also once its own numbers have caught up
                (delivery,) = owner.publish().deliveries
                assert isinstance(delivery.error, DeniedError) and "--after-restore" in str(delivery.error)
            assert values(client) == {"3"}
            assert owner.publish(after_restore=True).deliveries[0].error is None
            assert (values(client), client.documents()) == ({"1"}, ["doc.xml"])
            owner.update("doc.xml", xupdate("update", "//item[@id='i3']/v", "4"))
            assert owner.publish().deliveries[0].error is None
            assert values(client) == {"1", "4"}


def test_a_publisher_is_restored_and_catches_up(world, engine):
    name, new_database, tools = engine
    folder, database, fixed = world.folder / "second", new_database(), ServerOptions(port=free_port())
    world.serve(numbered(1, 1000))
    with Publisher(folder, world.owner_key, database=database).running(fixed) as url:
        (whole,) = world.owner.publish(url).deliveries
        follow(f"Back up a publisher on {name}", folder, database, tools)
        world.owner.update("doc.xml", xupdate("update", "//item[@id='i3']/v", "2"))
        world.owner.publish()
        client = world.open_client("reader", url)
        assert values(client) == {"1", "2"}

    shutil.rmtree(folder)
    follow(f"Restore a publisher on {name}", folder, database := new_database(), tools)
    with Publisher(folder, world.owner_key, database=database).running(fixed):
        with pytest.raises(RollbackError):
            values(client)
        (rest,) = world.owner.publish(url).deliveries
        assert values(client) == {"1", "2"}
        assert rest.bytes_sent < whole.bytes_sent / 3

    with Publisher(world.folder / "empty", world.owner_key, database=new_database()).running(fixed):
        world.owner.publish(url)
        assert values(client) == {"1", "2"}


def test_a_subject_is_restored(world):
    world.serve(numbered(1))
    follow("Back up a subject", world.home("reader"))
    world.owner.rotate_key()
    world.serve(numbered(2))
    shutil.rmtree(world.home("reader"))
    follow("Restore a subject", world.home("reader"))
    assert values(world.client("reader")) == {"2"}


def test_a_newer_store_is_refused(tmp_path, database_url):
    with World(tmp_path, owner_database=database_url, publisher_database=database_url) as world:
        world.serve(numbered(1))
    engine = open_engine(database_url)
    with engine.begin() as db:
        for role in ("owner", "publisher"):
            db.execute(sa.text(f"UPDATE {role}_schema SET version = 99"))
    engine.dispose()
    with pytest.raises(InputError, match=r"schema version 99.*upgrade"):
        Owner.open(tmp_path / "owner")
    with pytest.raises(InputError, match=r"schema version 99.*upgrade"):
        Publisher(tmp_path / "publisher", world.owner_key, database=database_url).serve(ServerOptions())


def test_a_file_that_is_not_a_store_is_refused(world):
    (world.folder / "junk").write_bytes(b"junk" * 1000)
    with pytest.raises(InputError, match="not a database"):
        world.start_publisher("second", database=str(world.folder / "junk"))
