"""SIGKILL at every step, a full disk, and many processes at once."""

import os
import subprocess
import sys
from contextlib import contextmanager
from itertools import count

import pytest

from proofpress.common.errors import InputError, TransportError
from proofpress.common.system.keys import public_bytes, read_public_key
from proofpress.common.web.options import ServerOptions
from proofpress.owner import Owner
from proofpress.publisher import Publisher
from proofpress.subject import Subject
from tests.services import doomed
from tests.services.tools import eventually, free_port, is_healthy, numbered, owner_key, policy_for, xupdate
from tests.support.commands import run
from tests.support.world import World

pytestmark = pytest.mark.slow


def versions_in(client):
    """The distinct values in two documents, each of which has only one."""
    return {value for name in ("doc.xml", "twin.xml") for value in client.query(name, "//v/text()").result}


def add_both(world, version):
    for name in ("doc.xml", "twin.xml"):
        world.owner.add(numbered(version), name)


def test_the_owner_is_killed_at_each_step_of_add(world):
    world.serve(numbered(0))
    file, seen = world.folder / "doc.xml", set()
    for step in count():
        old = world.owner.export("doc.xml")
        file.write_bytes(new := numbered(step + 1))
        command = ("owner", "--dir", world.folder / "owner", "add", file)
        if not doomed.was_killed(doomed.start(step, *command)):
            break
        seen.add({old: "old", new: "new"}[world.owner.export("doc.xml")])
        run(*command)
        world.publish()
        assert set(world.result("reader", "doc.xml", "//v/text()")) == {str(step + 1)}
    assert seen == {"old", "new"}


def test_the_owner_is_killed_at_each_step_of_publish(world):
    add_both(world, 0)
    world.serve(numbered(0))
    client, seen = world.client("reader"), set()
    for step in count():
        add_both(world, step + 1)
        if not doomed.was_killed(doomed.start(step, "owner", "--dir", world.folder / "owner", "publish")):
            break
        assert len({status.version - status.published_version for status in world.owner.documents()}) == 1
        (version,) = versions_in(client)
        seen.add(int(version) - step)
        world.publish()
        assert versions_in(client) == {str(step + 1)}
    assert seen == {0, 1}


def test_the_publisher_is_killed_at_each_step_of_an_upload(world):
    add_both(world, 0)
    world.serve(numbered(0))
    port, folder, seen = free_port(), world.folder / "doomed", set()
    publisher = Publisher(folder, world.owner_key)
    with publisher.running(ServerOptions(port=port)) as url:
        world.owner.publish(url)
    client = world.open_client("reader", url)

    for step in count():
        add_both(world, step + 1)
        process = doomed.start(
            step, "publisher", "--dir", folder, "serve", "--owner-key", world.owner_key, "--port", port
        )
        eventually(lambda: is_healthy(url))
        (delivery,) = world.owner.publish(url).deliveries
        process.terminate()
        if not doomed.was_killed(process):
            break
        assert isinstance(delivery.error, TransportError)
        with publisher.running(ServerOptions(port=port)):
            (version,) = versions_in(client)
            seen.add(int(version) - step)
            assert world.owner.publish(url).deliveries[0].error is None
            assert versions_in(client) == {str(step + 1)}
    assert seen == {0, 1}


@pytest.mark.parametrize("role", ["owner", "subject"])
def test_init_is_killed_at_each_step(tmp_path, role):
    for step in count():
        folder = tmp_path / str(step)
        if not doomed.was_killed(doomed.start(step, role, "--dir", folder, "init")):
            break
        run(role, "--dir", folder, "init")
        read_public_key(folder / f"{role}.pub")
        if role == "owner":
            run("owner", "--dir", folder, "publish")
    assert step >= 3


def test_init_never_replaces_a_key(tmp_path):
    Owner.create(tmp_path / "owner").close()
    Subject.create(tmp_path / "subject")
    keys = [file.read_bytes() for file in sorted(tmp_path.glob("*/*.key"))]
    with pytest.raises(InputError, match="already belongs to an owner"):
        Owner.create(tmp_path / "second", database=str(tmp_path / "owner/owner.db"))
    (tmp_path / "owner/owner.db").unlink()
    assert "restore it" in run("owner", "--dir", tmp_path / "owner", "status", status=1).err
    for name in ("owner/owner.json", "subject/trust.json"):
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match="key is left as it is"):
        Owner.create(tmp_path / "owner")
    Subject.create(tmp_path / "subject")
    assert [file.read_bytes() for file in sorted(tmp_path.glob("*/*.key"))] == keys


def test_rotate_key_is_killed_at_each_step(world):
    world.serve(numbered(0))
    owner, seen = ("owner", "--dir", world.folder / "owner"), set()
    for step in count():
        before = world.owner.status().key
        if not doomed.was_killed(doomed.start(step, *owner, "rotate-key")):
            break
        seen.add(world.owner.status().key == before)
        run(*owner, "publish")
        assert read_public_key(world.owner_key) == public_bytes(owner_key(world))
        assert world.result("reader", "doc.xml", "count(//v)") == 40
    assert seen == {True, False}


@contextmanager
def small_disk(path):
    path.mkdir()
    if sys.platform != "linux" or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", path]).returncode:
        pytest.skip("a small file system cannot be mounted here")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


@contextmanager
def filled(path, leaving):
    space = os.statvfs(path)
    (path / "filler").write_bytes(bytes(max(space.f_bavail * space.f_frsize - leaving, 0)))
    yield
    (path / "filler").unlink()


def incompressible(items):
    return ("<list>" + "".join(f"<v>{os.urandom(200).hex()}</v>" for _ in range(items)) + "</list>").encode()


def test_a_full_disk_at_the_owner_loses_nothing(tmp_path):
    with small_disk(tmp_path / "owner"), World(tmp_path) as world:
        world.serve(numbered(1), policy_for("reader"))
        large = incompressible(600)
        with filled(tmp_path / "owner", 40_000), pytest.raises(InputError, match="full"):
            world.owner.add(large, "doc.xml")
        assert world.owner.export("doc.xml") == numbered(1)
        world.owner.add(large, "doc.xml")
        with filled(tmp_path / "owner", 40_000), pytest.raises(InputError, match="full"):
            world.publish()
        assert world.result("reader", "doc.xml", "count(//v)") == 40
        with filled(tmp_path / "owner", 0), pytest.raises(InputError, match="space"):
            world.owner.rotate_key()
        world.publish()

        service, client = world.start_service(), world.client("reader")
        change = xupdate("append", "/list", incompressible(900).decode())
        with filled(tmp_path / "owner", 100_000), pytest.raises(TransportError, match="503"):
            client.update(service, "doc.xml", change, request_id="same")
        retried = client.update(service, "doc.xml", change, request_id="same")
        assert (retried.version, retried.publishers_behind) == (3, 0)
        assert world.result("reader", "doc.xml", "count(//v)") == 1500


@pytest.mark.parametrize("items", [1000, 6000], ids=["in the store", "in the spool"])
def test_a_full_disk_at_the_publisher_loses_nothing(tmp_path, items):
    with small_disk(tmp_path / "publisher"), World(tmp_path) as world:
        world.serve(numbered(1))
        world.owner.add(incompressible(items), "doc.xml")
        with filled(tmp_path / "publisher", 200_000):
            (delivery,) = world.owner.publish().deliveries
            assert isinstance(delivery.error, TransportError) and (
                "full" in str(delivery.error) or "space" in str(delivery.error)
            )
            assert world.result("reader", "doc.xml", "count(//v)") == 40
        # With no room to note a request, it could not refuse its replay.
        with filled(tmp_path / "publisher", 0), pytest.raises(TransportError, match="503"):
            for _ in range(100):
                world.result("reader", "doc.xml", "count(//v)")
        assert world.result("reader", "doc.xml", "count(//v)") == 40
        world.owner.add(incompressible(100), "doc.xml")
        world.publish()
        assert world.result("reader", "doc.xml", "count(//v)") == 100


def test_several_processes_open_one_new_store_at_once(world, database_url):
    serve = ("publisher", "--dir", world.folder / "shared", "serve", "--owner-key", world.owner_key)
    ports = [free_port() for _ in range(4)]
    processes = [doomed.start(None, *serve, "--database", database_url, "--port", port) for port in ports]

    urls = [f"http://127.0.0.1:{port}" for port in ports]
    try:
        eventually(lambda: all(map(is_healthy, urls)))
        world.serve(numbered(1))
        assert [delivery.error for delivery in world.owner.publish(*urls).deliveries] == [None] * 4
    finally:
        for process in processes:
            process.terminate()
    assert not any(map(doomed.was_killed, processes))
