"""Records a second owner, with what schema 2 added: `python -m tests.released.make_registry tests/released/format-N`.

Run it after `make.py`, with the same release installed. It is apart because a site cannot serve that one's policy.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from proofpress.owner import Owner
from proofpress.subject import Client, Subject
from tests.released.make import CENTURY
from tests.services.tools import xupdate
from tests.support.sites import serving

POLICY = b"""<policy_base>
  <variable name="org"/>
  <policy_spec Id="treat" subject="doctor" priv="rw" path="/registry"/>
  <policy_spec Id="own" subject="patient" priv="read" path="//patient[@id=$USER]"/>
  <policy_spec Id="memos" subject="doctor" priv="read" path="/memo[@org=$org]"/>
</policy_base>"""
RECORD = '<patient id="p{0}"><name>Name {0}</name><age>{0}</age><ward/><notes>' + "." * 400 + "</notes></patient>"
REGISTRY = f"<registry>{''.join(map(RECORD.format, range(110)))}</registry>".encode()  # just enough for quick writes


def make(work):
    with Owner.create(work / "owner") as owner:

        def subscribe(name, role, **attributes):
            subject = Subject.create(work / name, work / "owner" / "owner.pub")
            subject.enrol(owner.subscribe(name, work / name / "subject.pub", roles=[role], attributes=attributes))

        owner.set_policy(POLICY)
        owner.add(REGISTRY, "registry.xml")
        owner.add(f"<registry>{RECORD.format(300)}</registry>".encode(), "annex.xml")
        for name, org in (("north.xml", "north"), ("south.xml", "south"), ("old.xml", "north")):
            owner.add(f'<memo org="{org}">First</memo>'.encode(), name)
        owner.add_index("age")
        subscribe("doctor1", "doctor", org=["north"])
        for name in ("p3", "p4", "p200"):
            subscribe(name, "patient")
        owner.publish(sites=[work / "www"], valid_for=CENTURY)
        with owner.running() as url, serving(work / "www") as host, Client.open(work / "doctor1", host.url) as doctor:
            doctor.update(url, "registry.xml", xupdate("update", "//patient[@id='p3']/name", "Renamed"))
            doctor.update(url, "registry.xml", xupdate("append", "/registry", RECORD.format(200)))

        # All that follows is left unpublished.
        owner.add(b'<memo org="north">Second</memo>', "north.xml")
        owner.remove("old.xml")
        owner.revoke("p4")
        subscribe("p300", "patient")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        make(Path(name))
        shutil.copytree(name, Path(sys.argv[1]) / "registry", ignore=shutil.ignore_patterns("*.lock", "*-requests*"))
