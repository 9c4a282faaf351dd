"""The directory, revised a change at a time, holds what the subjects' views say that it should."""

import random
from contextlib import suppress

import pytest

from proofpress.common.pages import maps
from proofpress.common.pages.payloads import ShelfPayload, SignPayload, SubjectPayload, directory_payload
from proofpress.common.proof import directory
from proofpress.common.proof.statements import Configuration, load
from proofpress.owner import InputError, Owner, RefusedError
from proofpress.owner.store.pages import PageStore
from proofpress.subject import Subject

pytestmark = pytest.mark.slow

RULES = [
    'subject="patient" priv="read" path="//p[@id=$USER]"',
    'subject="nurse" priv="read" path="/r[@by=$USER]"',
    'subject="nurse" priv="read" path="/r[@open]"',
    'subject="nurse" priv="read" sign="-" target="d1" path="/r"',
    'subject="patient" priv="position" target="d[01]" path="/r"',
    'subject="nurse" priv="update" path="/"',
]
NAMES = ["ann", "bob", "cy", "dee"]


def catalogues(owner):
    """Each subject's documents by the directory, which must hold no shelf or Sign that is not in use."""
    with owner._core.reading() as state:
        read = PageStore(state.db, "", 0).read
        held = {key: directory_payload(each) for key, _, each in maps.entries(read, state.row.directory_page)}
        contents = {
            key: sorted(name for _, _, name in maps.entries(read, each.page))
            for key, each in held.items()
            if isinstance(each, ShelfPayload)
        }
    assert all(held[key].listing == directory.listing_digest(ids) for key, ids in contents.items())
    assert sum(isinstance(each, SignPayload) for each in held.values()) == len(owner.documents())
    subjects = [
        load(Configuration, each.configuration).body for each in held.values() if isinstance(each, SubjectPayload)
    ]
    shelves = {each.subject: [directory.shelf_key(name) for name in each.shelves.split()] for each in subjects}
    assert {key for key, ids in contents.items() if not ids} <= {key for keys in shelves.values() for key in keys}
    return {name: sorted(each for key in keys for each in contents[key]) for name, keys in shelves.items()}


def has_view(owner, document, name):
    with suppress(RefusedError):
        return bool(owner.view(document, name))
    return False


@pytest.mark.parametrize("seed", range(2))
def test_the_catalogue_follows_any_changes(tmp_path, database_url, seed):
    rng = random.Random(f"{seed}{database_url[:6]}")
    with Owner.create(tmp_path / "owner", database=database_url) as owner:
        Subject.create(tmp_path / "anyone")

        def set_policy():
            rules = (f'<policy_spec Id="r{n}" {rule}/>' for n, rule in enumerate(RULES) if rng.random() < 0.7)
            owner.set_policy(f"<policy_base>{''.join(rules)}</policy_base>".encode())

        def add():
            patients = "".join(f'<p id="{name}"/>' for name in rng.sample(NAMES, rng.randint(0, 2)))
            start = rng.choice(["", 'open="1"', f'by="{rng.choice(NAMES)}"'])
            owner.add(f"<r {start}>{patients}</r>".encode(), f"d{rng.randrange(4)}")

        def subscribe():
            roles = rng.sample(["nurse", "patient"], rng.randint(0, 2))
            owner.subscribe(rng.choice(NAMES), tmp_path / "anyone/subject.pub", roles=roles)

        losses = [lambda: owner.remove(f"d{rng.randrange(4)}"), lambda: owner.revoke(rng.choice(NAMES))]
        set_policy()
        for _ in range(14):
            for change in rng.choices([add, subscribe, set_policy, *losses], [6, 5, 1, 1, 1], k=rng.randint(1, 3)):
                with suppress(InputError, RefusedError):
                    change()
            owner.publish()
            ids = [each.id for each in owner.documents()]
            current = [each.name for each in owner.status().subjects if not each.revoked]
            assert catalogues(owner) == {
                name: [each for each in ids if has_view(owner, each, name)] for name in current
            }
