"""Makes the vectors of `docs/site-format.md`: `python -m tests.vectors.make_sites`.

They pin the format, so this refuses to run while their folder exists.
"""

import json
import shutil
import tempfile
import time
from pathlib import Path

from proofpress.common import limits
from proofpress.common.proof.keychain import Keychain
from proofpress.common.sites.blobs import blob_path
from proofpress.common.system.keys import read_public_key
from proofpress.common.xml.wire import encode
from proofpress.subject.state import SubjectFolder
from tests.sites.clinic import DOCUMENT, ROLES, as_reader, expected_view, open_clinic, seed_of
from tests.support.naive import naive_view
from tests.support.sites import SiteWorld
from tests.support.world import canonical

FOLDER = Path(__file__).parent / "sites"
MANIFEST = FOLDER / "manifest.json"
LIFE = 90 * 365 * 24 * 3600
UNCARRIED = "clinic/too-large.xml"
INSERTION = b"""<xupdate:modifications version="1.0" xmlns:xupdate="http://www.xmldb.org/xupdate" xmlns:c="urn:clinic">
<xupdate:insert-after select="//c:patient[5]"><c:patient id="new" ward="ward-1"/></xupdate:insert-after>
</xupdate:modifications>"""


def keep(name, data):
    (FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
    (FOLDER / name).write_bytes(data)
    return name


def reader(world, name):
    trust = SubjectFolder(world.home(name), None).trust()
    described = vars(trust) | {"owner": trust.owner.xml, "subject_key": encode(trust.subject_key)}
    return {"name": name, "seed": encode(seed_of(world, name)), "trust": described}


def live_through(world):
    """A rotation, a write, a join, a revocation and a new key. Gives the readers as they enrolled."""
    first_key = Keychain(read_public_key(world.owner_key)).xml
    readers = {
        "anonymous": {"name": "", "seed": None, "trust": {"owner": first_key, "token": "anonymous", "newest": 0}}
    }
    readers |= {name: reader(world, name) for name in ROLES}
    readers["old-key"] = readers["clerk-carl"]

    def publish(valid_for=LIFE):
        world.owner.publish(valid_for=valid_for)
        return world.files()["site.xml"]

    keep("other/retired.xml", publish())
    world.owner.rotate_key()
    keep("other/earlier.xml", publish())
    world.owner.update(DOCUMENT, INSERTION)
    world.owner.revoke("doctor-dora")
    shutil.rmtree(world.home("clerk-carl"))
    for name, role in (("clerk-carl", "clerk"), ("nurse-noor", "nurse")):
        world.subscribe(name, [role])
        readers[name] = reader(world, name)
    keep("other/expired.xml", publish(1))
    limits.SITE_FREE_BYTES = limits.SITE_BYTES_PER_BYTE = limits.SITE_KEEP_SECONDS = 0
    world.owner.add(b"<large/>", UNCARRIED)
    publish()
    world.subscribe("too-soon", ["nurse"])
    readers["too-soon"] = reader(world, "too-soon")
    current = readers["nurse-noor"]["trust"] | {"newest": world.owner.status().checkpoint}
    return readers | {"up-to-date": readers["nurse-noor"] | {"trust": current}}


def cases(world):
    """Each expectation comes from the naive view, or is the case's own."""

    def case(name, expect, document=DOCUMENT, **files):
        return {"reader": name, "document": document, "files": files, "expect": expect}

    def view(name, xml):
        return {"view": keep(f"views/{name}.xml", canonical(xml))}

    for name, role in (ROLES | {"nurse-noor": "nurse"}).items():
        if name != "doctor-dora":
            yield f"view-of-{name}", case(name, view(name, expected_view(world, name, role)))
    public = naive_view(world.owner.export(DOCUMENT), world.owner.policy(), "stranger", (), (), DOCUMENT)
    yield "view-of-anonymous", case("anonymous", view("anonymous", public))
    yield "listing", case("doctor-dana", {"documents": [DOCUMENT, "clinic/rota.xml", UNCARRIED]}, None)
    yield "listing-of-two-shelves", case("patient-001", {"documents": [DOCUMENT]}, None)
    yield "hidden-document", case("nurse-nina", {"error": "no-such-document"}, "clinic/rota.xml")
    yield "not-carried", case("doctor-dana", {"error": "transport"}, UNCARRIED)
    for name, kind in (("doctor-dora", "revoked"), ("old-key", "denied"), ("too-soon", "denied")):
        yield f"{kind}-{name}", case(name, {"error": kind})

    files, site_file = world.files(), world.files()["site.xml"]
    keep("other/later-expiry.xml", site_file.replace(b'expires="', b'expires="1'))
    keep("other/no-rotation.xml", site_file[: site_file.index(b"<Rotation")] + site_file[site_file.index(b"</Keys") :])
    with SiteWorld(world.folder / "another") as another:
        another.publish(valid_for=LIFE)
        keep("other/another-owner.xml", another.files()["site.xml"])
    for name, who, kind in (
        ("retired", "up-to-date", "rollback"),
        ("earlier", "up-to-date", "rollback"),
        ("expired", "doctor-dana", "expired"),
        ("later-expiry", "doctor-dana", "tampered"),
        ("no-rotation", "doctor-dana", "tampered"),
        ("another-owner", "doctor-dana", "tampered"),
    ):
        yield f"site-file-{name}", case(who, {"error": kind}, **{"site.xml": f"other/{name}.xml"})
    doctor = as_reader(world, "doctor-dana")
    doctor.view(DOCUMENT)
    top, *_, last = map(blob_path, doctor.opened)
    for name, path in (("top", top), ("content", last)):
        altered = keep(f"other/altered-{name}", files[path][:-1] + bytes([files[path][-1] ^ 1]))
        yield f"{name}-blob-altered", case("doctor-dana", {"error": "tampered"}, **{path: altered})
        yield f"{name}-blob-missing", case("doctor-dana", {"error": "incomplete"}, **{path: None})
    yield "blobs-swapped", case("doctor-dana", {"error": "tampered"}, **{last: f"site/{top}"})


def main():
    FOLDER.mkdir()
    keep(".gitattributes", b"* -text\n")
    with tempfile.TemporaryDirectory() as folder, SiteWorld(Path(folder)) as world:
        readers = live_through(open_clinic(world))
        shutil.copytree(world.site, FOLDER / "site")
        vectors = dict(cases(world))
        world.client("patient-001").query(DOCUMENT, "//@id", save=FOLDER / "other/saved.xml")
    fields = {"format": 1, "now": int(time.time()) + 3600, "readers": readers, "vectors": vectors}
    MANIFEST.write_text(json.dumps(fields, indent=1) + "\n")


if __name__ == "__main__":
    main()
