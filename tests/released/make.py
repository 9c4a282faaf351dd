"""Records what the installed release stores and sends: `python -m tests.released.make tests/released/format-N`.

Run it once for each release, with that release installed. The keys that it writes guard nothing.
"""

import base64
import json
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from proofpress.owner import Owner, ServerOptions
from proofpress.publisher import Publisher
from proofpress.subject import Client, Subject
from tests.released.surface import current_surface
from tests.services.tools import fake_server, response, send, xupdate
from tests.support.commands import run
from tests.support.data import EXAMPLES

CENTURY = 100 * 365 * 24 * 3600
POLICY = b"""<policy_base searchable="ward">
  <role name="doctor" isa="staff"/>
  <role name="clerk" isa="staff"/>
  <policy_spec Id="staff" subject="staff" priv="read position" path="/"/>
  <policy_spec Id="treat" subject="doctor" priv="write" path="//patient"/>
  <policy_spec Id="private" subject="clerk" priv="read" sign="-" path="//diagnosis/text() | //@ward"/>
  <policy_spec Id="own" subject="patient" priv="read" path="//patient[@id=$USER]"/>
  <policy_spec Id="audit" cred_expr="/auditor" priv="read" target="notice.xml" path="/"/>
</policy_base>"""
CLINIC = "<clinic>{}</clinic>".format(
    "".join(
        f'<patient id="p{n}" ward="w{n % 3}"><name>Name {n}</name><diagnosis>D{n}</diagnosis></patient>'
        for n in range(20)
    )
).encode()
SAVED = {
    "lookup": ("doctor1", "//patient[@id='p7']/diagnosis/text()"),
    "none": ("doctor1", "//patient[name='Nobody']"),
    "wide": ("doctor1", "count(//patient[contains(name, '1')])"),
    "search": ("clerk1", "count(//patient[@ward='w1'])"),
    "own": ("p3", "string(/)"),
}


class Recorder:
    """A proxy that keeps each request and its answer."""

    def __init__(self, stack, exchanges, role):
        self.exchanges, self.role, self.target = exchanges, role, None
        self.url = stack.enter_context(fake_server(self.relay))

    def relay(self, route, headers, body):
        signature = headers["Proofpress-Request"]
        status, answer = send(self.target, route, body, {"Proofpress-Request": signature})
        sent = {"to": self.role, "url": self.url, "time": time.time(), "route": route, "signature": signature}
        self.exchanges.append(sent | {"body": base64.b64encode(body).decode(), "answer": answer.decode()})
        return response(answer, status=status)


def make(out, work, stack):
    exchanges, key = [], work / "owner" / "owner.pub"
    publisher, service = Recorder(stack, exchanges, "publisher"), Recorder(stack, exchanges, "owner")

    def start(servers):
        owner = servers.enter_context(Owner.open(work / "owner"))
        running = Publisher(work / "publisher", key).running(ServerOptions(public_urls=(publisher.url,)))
        publisher.target = servers.enter_context(running)
        return owner

    def serve(owner):
        return owner.running(ServerOptions(public_urls=(service.url,)))

    def client(name):
        return Client.open(work / name, publisher.url)

    def subscribe(owner, name, **membership):
        Subject.create(work / name, key).enrol(owner.subscribe(name, work / name / "subject.pub", **membership))

    Owner.create(work / "owner").close()
    with ExitStack() as servers:
        owner = start(servers)
        owner.set_policy(POLICY)
        owner.add(CLINIC, "clinic.xml")
        owner.add(b"<notice>Open</notice>", "notice.xml")
        owner.add(b"<gone/>", "gone.xml")
        for name, role in (("doctor1", "doctor"), ("clerk1", "clerk"), ("p3", "patient"), ("leaver", "clerk")):
            subscribe(owner, name, roles=[role])
        subscribe(owner, "auditor1", credentials=[b"<auditor/>"])
        owner.publish(publisher.url, valid_for=CENTURY)
        with client("doctor1") as doctor:
            doctor.query("clinic.xml", "string(//patient[@id='p1']/name)", save=work / "saved-before-rotation.xml")
        owner.update("clinic.xml", xupdate("update", "//patient[@id='p1']/name", "Renamed"))
        owner.remove("gone.xml")
        owner.revoke("leaver")
        owner.rotate_key()
        owner.publish(valid_for=CENTURY)
        with serve(owner) as service.target, client("doctor1") as doctor:
            treat = xupdate("update", "//patient[@id='p7']/diagnosis", "Cured")
            doctor.update(service.url, "clinic.xml", treat, request_id="first")
        for label, (name, xpath) in SAVED.items():
            with client(name) as reader:
                reader.query("clinic.xml", xpath, save=work / f"saved-{label}.xml")
        (work / "invitation.txt").write_text(owner.invite("p5", roles=["patient"], valid_for=CENTURY))
        owner.add(b"<notice>Closed</notice>", "notice.xml")  # left unpublished
    run("owner", "sql", "load", EXAMPLES / "conference" / "conference.xml", "--database", work / "tables.db")
    run("owner", "sql", "rules", "init", "--database", work / "tables.db")
    (work / "tables-dump.xml").write_bytes(
        run("owner", "sql", "dump", "conference.xml", "--database", work / "tables.db").raw
    )
    shutil.copytree(work, out, ignore=shutil.ignore_patterns("*.lock", "*-requests*"))

    # What follows is replayed against copies of the folders as they are now.
    exchanges.clear()
    with ExitStack() as servers:
        owner = start(servers)
        for name, xpath in SAVED.values():
            with client(name) as reader:
                reader.query("clinic.xml", xpath)
        with client("auditor1") as auditor:
            auditor.documents()
        owner.publish(valid_for=CENTURY)
        with client("auditor1") as auditor:
            auditor.query("notice.xml", "/")
        owner.forget_publisher(publisher.url)
        Subject.create(work / "p5")
        with serve(owner) as service.target, client("doctor1") as doctor, client("p5") as patient:
            doctor.update(service.url, "clinic.xml", xupdate("remove", "//patient[@id='p9']/diagnosis"))
            patient.join(service.url, (work / "invitation.txt").read_text())
    (out / "exchanges.json").write_text(json.dumps(exchanges, indent=1) + "\n")
    (out / "surface.txt").write_text("".join(f"{line}\n" for line in current_surface()))


if __name__ == "__main__":
    with ExitStack() as resources:
        make(Path(sys.argv[1]), Path(resources.enter_context(tempfile.TemporaryDirectory())), resources)
