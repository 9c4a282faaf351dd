"""The size of replies, on a registry of 20,000 patients."""

import random
import re

import pytest

from proofpress.scripts.bench import registry
from tests.support.data import EXAMPLES
from tests.support.world import World, canonical

pytestmark = pytest.mark.slow

PATIENTS = 20_000


def size(world, subject, xpath):
    return sum(world.client(subject).query("doc.xml", xpath).cost.values())


# One test, so that only one of the test run's processes signs the registry.
def test_replies_cost_what_they_touch(tmp_path):
    rng = random.Random(1)
    records = [registry.record(rng, number) for number in range(PATIENTS)]
    with World(tmp_path) as world:
        for name, role in (("p012345", "patient"), ("house", "doctor"), ("ratched", "nurse")):
            world.subscribe(name, [role])
        world.serve(
            f"<registry>\n{''.join(records)}</registry>".encode(), (EXAMPLES / "registry" / "policy.xml").read_bytes()
        )

        saved = tmp_path / "reply.xml"
        (view,) = world.result("p012345", "doc.xml", "/", save=saved)
        assert canonical(view) == canonical(f"<registry>{records[12345].strip()}</registry>".encode())
        assert saved.stat().st_size <= 16_000
        assert set(re.findall(rb"\bp0\d{5}\b", saved.read_bytes())) == {b"p012345"}
        # Nor can it look another patient up: no value tree opens to it.
        assert world.result("p012345", "doc.xml", "//patient[@id='p000001']", save=saved) == []
        assert b"<Lookup" not in saved.read_bytes()

        assert size(world, "house", "//patient[@id='p000777']") <= 16_000
        for wanted in ("p000000", "p019999", "absent"):
            assert size(world, "house", f"//patient[@id='{wanted}']") <= 8000

        diabetic = sum('code="E11"' in record for record in records)
        assert world.result("house", "doc.xml", "count(//diagnosis[@code='E11'])") == diabetic
        assert size(world, "house", "count(//diagnosis[@code='E11'])") < 1500 * diabetic
        ward = sum('ward="w07"' in record for record in records)
        assert len(world.result("ratched", "doc.xml", "/registry")[0]) == ward
        assert size(world, "ratched", "/registry") < 2500 * ward
