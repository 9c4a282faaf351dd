"""An owner that never reaches its publishers, and hands them files."""

import gzip
import io
import random
import shutil
import socket
from itertools import count

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common.errors import DeniedError, InputError, ProofpressError, TamperedError
from proofpress.common.pages import parcel
from proofpress.owner import Owner
from proofpress.publisher import Publisher
from tests.services import doomed
from tests.services.tools import numbered, owner_key, policy_for, sql, xupdate
from tests.support.commands import run
from tests.support.world import World

pytestmark = pytest.mark.slow


class Gap:
    """A world whose running publisher gets nothing but parcels."""

    def __init__(self, world, database=None):
        self.world, self.owner, self._numbers = world, world.owner, count()
        self.publisher = Publisher(world.folder / "publisher", world.owner_key, database=database)
        self.owner.set_policy(policy_for("reader"))
        world.subscribe("reader")

    def write(self, owner=None, **options):
        file = self.world.folder / f"{next(self._numbers)}.parcel"
        (owner or self.owner).publish(out=file, **options)
        return file

    def send(self, owner=None, **options):
        return self.publisher.import_parcel(self.write(owner, **options)).checkpoint

    def add(self, version, *names):
        for name in names:
            self.owner.add(numbered(version), name)

    def served(self, *names):
        return [int(self.world.result("reader", name, "string(//item[@id='i7']/v)")) for name in names]

    def rows(self, table, columns="*"):
        return sorted(sql(self.world.folder / "publisher/publisher.db", f"SELECT {columns} FROM publisher_{table}"))

    def held(self):
        return [name for (name,) in self.rows("documents", "id")]

    def refuses(self, file, kind, cause=None):
        before = [self.rows(table) for table in ("state", "documents", "pages")]
        with pytest.raises(kind, match=cause):
            self.publisher.import_parcel(file)
        assert [self.rows(table) for table in ("state", "documents", "pages")] == before

    def copy_of_the_owner(self):
        copy = shutil.copytree(self.world.folder / "owner", self.world.folder / "copy")
        return self.world.stack.enter_context(Owner.open(copy))


@pytest.fixture
def gap(world):
    made = Gap(world)
    made.add(1, "a.xml", "b.xml")
    assert made.send() == 1
    return made


def signed_again(file, key, edit=lambda contents: contents):
    contents, out = file.read_bytes().split(b"\n", 2)[2], file.with_suffix(".again")
    with out.open("wb") as stream:
        parcel.write_parcel(stream, io.BytesIO(edit(contents)), key)
    return out


def test_the_commands_carry_a_whole_parcel_and_a_change_without_the_network(world, monkeypatch):
    world.serve(numbered(0, 400))  # so that the owner knows a publisher, which it must not call
    owner, file = ("owner", "--dir", world.folder / "owner"), world.folder / "out.parcel"
    load = ("publisher", "--dir", world.folder / "far", "import", file, "--owner-key", world.owner_key)
    with monkeypatch.context() as patched:
        patched.setattr(socket.socket, "connect", lambda *_: pytest.fail("it used the network"))
        assert "--since 2" in run(*owner, "publish", "--out", file).err
        whole = file.stat().st_size
        assert file.stat().st_mode & 0o077 == 0
        assert "Imported checkpoint 2" in run(*load).err
        assert "Nothing changed" in run(*load).err
        world.owner.update("doc.xml", xupdate("update", "//item[@id='i7']/v", "new"))
        run(*owner, "publish", "--out", file, "--since", 2)
        assert file.stat().st_size < whole / 4
        run(*load)
    assert world.owner.status().publishers[0].checkpoint == 1
    url = world.start_publisher("far")
    assert world.open_client("reader", url).query("doc.xml", "count(//v[. = 'new'])").result == 1
    assert world.owner.publish(url).deliveries[0].bytes_sent < whole / 4  # an upload builds on a parcel


def test_a_mistake_on_the_command_line_signs_nothing(gap):
    owner, file = ("owner", "--dir", gap.world.folder / "owner"), gap.world.folder / "out.parcel"
    for cause, arguments in {
        "no record of checkpoint 2": ("publish", "--out", file, "--since", 2),
        "--out": ("publish", "--since", 1),
        "cannot write": ("publish", "--out", file / "beneath"),
        "it is a folder": ("publish", "--out", gap.world.folder),
        "owner's own files": ("publish", "--out", gap.world.folder / "owner/owner.key"),
        "is the newest": ("parcel", "--out", file, "--since", 1),
    }.items():
        assert cause in run(*owner, *arguments, status=1).err
    assert gap.owner.status().checkpoint == 1 and not file.exists()


@pytest.mark.parametrize("seed", range(3))
def test_any_series_of_parcels_leaves_what_one_whole_parcel_would(gap, seed):
    rng, versions, at = random.Random(seed), {"a.xml": 1, "b.xml": 1}, 1
    for round_ in range(4):
        # Twelve checkpoints is longer than the owner keeps the pages that it has replaced.
        for step in range(rng.choice([1, 2, 12])):
            name = rng.choice(["a.xml", "b.xml", "c.xml"])
            if name not in versions:
                gap.add(versions.setdefault(name, round_), name)
            elif rng.random() < 0.25:
                gap.owner.remove(name)
                del versions[name]
            else:
                versions[name] = 100 * round_ + step + 10
                gap.owner.update(name, xupdate("update", "//item[@id='i7']/v", str(versions[name])))
            if rng.random() < 0.1:
                gap.owner.rotate_key()
            gap.owner.publish()
        at = gap.send(since=rng.choice([at, at, at, None]))
        assert gap.held() == sorted(versions) and gap.served(*versions) == list(versions.values())
    gap.owner.write_parcel(file := gap.world.folder / "whole.parcel")
    Publisher(gap.world.folder / "fresh", gap.world.owner_key).import_parcel(file)
    live = "SELECT id, digest, body FROM publisher_pages WHERE died IS NULL ORDER BY id"
    assert sql(gap.world.folder / "publisher/publisher.db", live) == sql(gap.world.folder / "fresh/publisher.db", live)


def test_a_change_needs_none_of_the_pages_that_the_owner_has_let_go(gap):
    gap.owner.update("a.xml", xupdate("update", "//item[@id='i7']/v", "2"))
    gap.owner.add(b"<item id='i7'><v>2</v></item>", "b.xml")
    for _ in range(11):
        gap.owner.publish()
    assert sql(gap.world.folder / "owner/owner.db", "SELECT id FROM owner_pages WHERE died IS NOT NULL") == []
    gap.send(since=1)
    assert gap.served("a.xml", "b.xml") == [2, 2]


def test_only_narrows_a_parcel_and_a_change_cannot_widen_it(gap):
    at = gap.send(since=1, only=["a*"])
    assert gap.held() == ["a.xml"]
    gap.refuses(gap.write(since=at), DeniedError, "builds on 'b.xml'")
    gap.add(2, "a2.xml", "b.xml")
    at = gap.send(since=at, only=["a*"])
    assert gap.held() == ["a.xml", "a2.xml"] and gap.served("a.xml", "a2.xml") == [1, 2]
    gap.send()
    assert gap.served("a.xml", "b.xml") == [1, 2]


def test_when_strict_stops_the_drafts_a_removal_still_reaches_the_parcel(gap):
    file = gap.world.folder / "strict.parcel"
    gap.owner.set_policy(policy_for("reader", "nobody"))  # which is warned of
    gap.add(2, "a.xml")
    with pytest.raises(InputError, match="nothing was changed"):
        gap.owner.publish(out=file, since=1, strict=True)
    assert not file.exists()
    gap.owner.remove("b.xml")
    with pytest.raises(InputError, match="only removals"):
        gap.owner.publish(out=file, since=1, strict=True)
    gap.publisher.import_parcel(file)
    assert gap.held() == ["a.xml"] and gap.served("a.xml") == [1]


def test_a_parcel_reaches_no_site_and_is_warned_of_what_only_publishers_give_away(gap):
    gap.owner.set_policy(
        b"""<policy_base><policy_spec Id="some" subject="reader" priv="read" path="/"/>
        <policy_spec Id="values" subject="reader" priv="read" sign="-" path="//v"/>
        <policy_spec Id="other" subject="other" priv="read" path="//item[v = 1]"/></policy_base>"""
    )
    for_site = gap.owner.publish(sites=[site := gap.world.folder / "www"]).warnings
    before = (site / "site.xml").read_bytes()
    for_parcel = gap.owner.publish(out=gap.world.folder / "out.parcel").warnings
    assert (site / "site.xml").read_bytes() == before
    assert ["[hidden-test]" in " ".join(warnings) for warnings in (for_site, for_parcel)] == [False, True]


def test_a_damaged_parcel_changes_nothing(gap):
    gap.owner.rotate_key()
    gap.add(2, "a.xml")
    file = gap.write(since=1)
    sound, damaged = file.read_bytes(), file.with_suffix(".damaged")
    # Every byte of the two lines that the digest does not cover, and a spread of the rest.
    header = sound.index(b"\n", len(parcel.MAGIC)) + 1
    places = [*range(header), *range(header, len(sound), 61), len(sound) - 1]
    for data in [
        *(sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :] for at in places),
        *(sound[:at] for at in places[::20]),
        sound + b"\n",
        sound.replace(b"<Parcel ", b"<Parcel  ", 1),
    ]:
        damaged.write_bytes(data)
        with pytest.raises((TamperedError, InputError)):
            gap.publisher.import_parcel(damaged)
    for cause, data in {
        "lacks 5 of its bytes": sound[:-5],
        "is empty": b"",
        "as if it were text": sound.replace(b"\n", b"\r\n"),
        "converted": sound.decode("latin-1").encode("utf-16"),
        "unpack it first": gzip.compress(sound),
        "newer Proofpress": sound.replace(b"parcel 1", b"parcel 2", 1),
        "is not a parcel": numbered(0),
    }.items():
        damaged.write_bytes(data)
        gap.refuses(damaged, ProofpressError, cause)
    # Signed as it is, so that the intake fails only after the rotation has been followed.
    gap.refuses(signed_again(file, owner_key(gap.world), lambda contents: contents[:-40]), ProofpressError)
    gap.refuses(signed_again(file, owner_key(gap.world), lambda contents: contents[9:]), InputError, "manifest")
    assert gap.served("a.xml") == [1]
    gap.publisher.import_parcel(file)
    assert gap.served("a.xml") == [2]


def test_a_foreign_parcel_changes_nothing(gap, tmp_path):
    with Owner.create(tmp_path / "stranger") as stranger:
        stranger.publish()
        foreign = gap.write(stranger)
    gap.refuses(foreign, DeniedError, "another owner's")
    gap.refuses(signed_again(gap.write(), Ed25519PrivateKey.generate()), DeniedError, "not signed with the owner's")
    with pytest.raises(DeniedError, match="store is another owner's"):
        Publisher(tmp_path / "publisher", tmp_path / "stranger/owner.pub").import_parcel(foreign)


def test_a_parcel_that_is_older_or_out_of_order_changes_nothing_not_even_the_key_chain(gap):
    whole_2, change_3 = gap.write(), gap.write(since=2)
    gap.owner.rotate_key()
    change_5 = gap.write(since=3)
    gap.refuses(change_5, DeniedError, "since checkpoint 3, and this publisher is at 1.*--since 1")
    gap.refuses(change_3, DeniedError, "at 1")
    gap.publisher.import_parcel(whole_2)
    gap.publisher.import_parcel(change_3)
    gap.refuses(whole_2, DeniedError, "not newer than 3")
    assert gap.publisher.import_parcel(change_5).checkpoint == 5
    gap.refuses(change_3, DeniedError, "retired key")
    assert gap.served("a.xml") == [1]


def test_a_rotation_drops_what_a_thief_has_imported_once_a_whole_parcel_comes(gap):
    thief = gap.copy_of_the_owner()
    thief.add(numbered(666), "planted.xml")
    gap.send(thief, since=1000, after_restore=True)
    gap.owner.rotate_key()
    gap.refuses(gap.write(since=1), DeniedError, "needs a whole parcel")
    assert gap.send() < 10
    assert gap.held() == ["a.xml", "b.xml"] and gap.served("a.xml") == [1]
    gap.refuses(gap.write(thief), DeniedError, "retired key")


def test_a_restored_owner_must_say_so(gap):
    backup = gap.copy_of_the_owner()
    gap.add(2, "a.xml")
    gap.send(since=1)
    gap.refuses(gap.write(backup), DeniedError, "not newer")
    gap.refuses(gap.write(backup, since=2), DeniedError, "another checkpoint 2")
    assert gap.send(backup, since=2, after_restore=True) == 4
    assert gap.served("a.xml") == [1]


def test_a_parcel_is_imported_into_postgresql_beside_a_server(tmp_path, postgres):
    url = postgres.new_database()
    with World(tmp_path, owner_database=postgres.new_database(), publisher_database=url) as world:
        gap = Gap(world, url)
        gap.add(1, "a.xml", "b.xml")
        gap.send()
        assert gap.served("a.xml") == [1]
        gap.add(2, "a.xml")
        gap.owner.remove("b.xml")
        gap.send(since=1)
        assert gap.served("a.xml") == [2] and world.client("reader").documents() == ["a.xml"]


def test_an_import_is_killed_at_each_step(gap):
    gap.owner.rotate_key()
    gap.add(2, "a.xml", "b.xml")
    load = ("publisher", "--dir", gap.world.folder / "publisher", "import", gap.write(since=1))
    before, seen = gap.rows("state"), set()
    for step in count():
        if not doomed.was_killed(doomed.start(step, *load, "--owner-key", gap.world.owner_key)):
            break
        seen.add((gap.rows("state") == before, *gap.served("a.xml", "b.xml")))
    assert seen == {(True, 1, 1), (False, 2, 2)}
