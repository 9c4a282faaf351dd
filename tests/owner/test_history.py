"""History costs what was changed, and can be dropped."""

import random
from fractions import Fraction

import pytest

from proofpress.owner import InputError
from proofpress.owner.signing.alignment import fill_positions
from proofpress.owner.store.differences import difference, restore
from tests.services.tools import xupdate
from tests.support.commands import run


@pytest.mark.parametrize("seed", range(40))
def test_a_difference_restores_the_old_text_and_is_about_as_long_as_the_changes(seed):
    rng = random.Random(seed)
    old = [f'<p id="{n}"><name>{rng.randbytes(12).hex()}</name></p>'.encode() for n in range(rng.choice([0, 3, 4000]))]
    new, lost = list(old), 0
    changes = rng.randint(0, 6)
    for _ in range(changes):
        at, size = rng.randint(0, len(new)), rng.choice([0, 1, 1, 150])
        lost += sum(map(len, new[at : at + size]))
        new[at : at + size] = [rng.randbytes(rng.choice([0, 5, 20_000])).hex().encode()]
    stored = difference(b"".join(new), b"".join(old))
    assert restore(b"".join(new), stored) == b"".join(old)
    assert len(stored) < 50 + lost + changes * 200 or len(stored) < len(b"".join(old)) / 10


@pytest.mark.parametrize("seed", range(40))
def test_a_difference_is_exact_on_repetitive_and_unrelated_texts(seed):
    rng = random.Random(seed)
    new, old = (b"".join(rng.choice([b"a", b"ab" * 60, b"c" * 200]) for _ in range(rng.randrange(40))) for _ in "no")
    assert restore(new, difference(new, old)) == old


def test_two_far_apart_changes_do_not_store_what_lies_between():
    middle = random.Random(1).randbytes(200_000).hex().encode()
    assert len(difference(b"<n>10</n>" + middle + b"<n>10</n>", b"<n>9</n>" + middle + b"<n>9</n>")) < 100


@pytest.mark.parametrize("at", [1, -1], ids=["front", "end"])
@pytest.mark.parametrize("count", [1, 3])
def test_positions_stay_short_under_insertions_at_one_place(at, count):
    positions = [0, 1]
    for _ in range(300):
        positions = fill_positions([*positions[:at], *[None] * count, *positions[at:]])
    assert positions == sorted(set(positions))
    assert max(Fraction(position).denominator for position in positions).bit_length() < 32


def test_old_versions_are_dropped_but_none_that_is_needed(world):
    world.serve(b"<r>1</r>")
    for text in "23":
        world.owner.update("doc.xml", xupdate("update", "/r", text))
        world.publish()
    world.owner.add(b"<r>4</r>", "doc.xml")
    with pytest.raises(InputError, match=r"version 3 .* is the newest or published"):
        world.owner.prune("doc.xml", before=4)
    assert "2 versions" in run("owner", "--dir", world.folder / "owner", "prune", "doc.xml", "--before", 3).err
    assert [entry.version for entry in world.owner.log("doc.xml")] == [3, 4]
    assert world.owner.export("doc.xml", version=3) == b"<r>3</r>"
    with pytest.raises(InputError, match="has versions 3 to 4"):
        world.owner.export("doc.xml", version=2)
    world.publish()
    assert world.result("reader", "doc.xml", "string(/)") == "4"


def test_an_erased_document_leaves_nothing_in_the_owners_files(world):
    def on_disk():
        return any(b"Rumpelstiltskin" in file.read_bytes() for file in (world.folder / "owner").iterdir())

    world.serve(b"<r>Rumpelstiltskin</r>")
    world.owner.update("doc.xml", xupdate("append", "/r", "<n>Rumpelstiltskin</n>"))
    world.owner.remove("doc.xml")
    with pytest.raises(InputError, match="still in use"):
        world.owner.erase("doc.xml")
    world.publish()
    assert on_disk()
    run("owner", "--dir", world.folder / "owner", "erase", "doc.xml")
    assert not on_disk()
    with pytest.raises(InputError, match="has been erased"):
        world.owner.export("doc.xml", version=1)
    assert world.owner.add(b"<r>new</r>", "doc.xml") == 3
    world.publish()
    assert world.result("reader", "doc.xml", "string(/)") == "new"
