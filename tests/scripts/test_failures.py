"""Each failure gives one message and the right status, prints no result, and changes nothing."""

import shlex
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from proofpress.owner import Owner
from proofpress.publisher import Publisher
from tests.support.commands import run

pytestmark = pytest.mark.slow

BAD = "caf\udce9"  # what Python makes of an argument in another locale's encoding

FAILURES = [
    # Missing files
    (1, "gone.xml", "owner add gone.xml"),
    (1, "gone.dtd", "owner add company.xml --dtd gone.dtd"),
    (1, "no .xml", "owner add empty"),
    (1, "gone.xml", "owner policy set gone.xml"),
    (1, "gone.xml", "owner update company.xml gone.xml"),
    (1, "gone.pub", "owner subscribe bob --key gone.pub --out new"),
    (1, "gone.xml", "owner subscribe bob --key KEY --credential gone.xml --out new"),
    (1, "gone.pem", "subject query URL company.xml / --ca-file gone.pem"),
    (1, "gone.pub", "subject --dir new init --owner-key gone.pub"),
    (1, "gone.pub", "publisher --dir new serve --owner-key gone.pub --port 0"),
    (1, "gone.xml", "subject enrol gone.xml"),
    (1, "gone.xml", "subject verify gone.xml"),
    (1, "owner init", "owner --dir new status"),
    (1, "subject init", "subject --dir new query URL company.xml /"),
    # Files that cannot be written
    (1, "cannot write", "owner subscribe bob --key KEY --out gone/bob"),
    (1, "is a folder", "owner subscribe bob --key KEY --out empty"),
    (1, "cannot write", "subject query URL company.xml / --save gone/reply"),
    (1, "cannot write", "subject query URL company.xml / --html gone/page"),
    (1, "company.xml", "owner --dir company.xml init"),
    (1, "already holds", "owner init"),
    (1, "already holds", "subject init"),
    # Malformed input
    (1, "broken.xml", "owner add broken.xml"),
    (1, "broken.xml", "owner policy set broken.xml"),
    (1, "broken.xml", "owner policy check broken.xml"),
    (1, "policy_base", "owner policy set company.xml"),
    (1, "broken.xml", "owner invite bob --credential broken.xml"),
    (1, "broken.xml", "subject update URL company.xml broken.xml"),
    (1, "append", "owner update company.xml --append /company '<a>'"),
    (1, "broken.xml", "subject enrol broken.xml"),
    (3, "tampered", "subject verify broken.xml"),
    (1, "invitation code", "subject --dir new join URL pp1-short"),
    (1, "URL", "subject query localhost company.xml /"),
    # Bad queries
    (1, "//staff[", "subject query URL company.xml //staff["),
    (1, "prefix", "subject query URL company.xml //x:staff"),
    (1, "$id", "subject query URL company.xml //staff[sid=$id]"),
    (1, "quot", "subject query URL company.xml //staff[sid=‘L02’]"),
    (1, "node-set", "owner explain company.xml 1 --as jane"),
    # Wrong keys
    (1, "private key", "subject --dir new init --owner-key owner/owner.key"),
    (1, "not a public key", "owner subscribe bob --key company.xml --out new"),
    (1, "pinned", "subject enrol strangers.enrolment"),
    (4, "owner", "owner publish STRANGERS"),
    # A peer that is down
    (1, "cannot reach", "owner publish DOWN"),
    (1, "cannot reach", "subject query DOWN company.xml /"),
    (1, "cannot reach", "subject list DOWN"),
    (1, "cannot reach", "subject update DOWN company.xml --remove //rank"),
    # Unknown names
    (4, "no-such-document", "subject query URL gone.xml /"),
    (4, "no-such-document", "owner remove gone.xml"),
    (4, "no-such-document", "owner export gone.xml"),
    (1, "bob", "owner revoke bob"),
    (1, "bob", "owner view company.xml --as bob"),
    (1, "no publisher", "owner forget DOWN"),
    (1, "valid for", "owner publish --valid-for 0"),
    (1, "valid for", "owner invite bob --valid-for 999999999999d"),
    (1, "valid for", "owner serve --port 0 --valid-for 0"),
    # Bytes that are not text, and text that would drive a terminal
    (1, "caf", f"owner add {BAD}.xml"),
    (1, "caf", f"owner add company.xml --id {BAD}"),
    (1, "caf", f"owner invite bob --role {BAD}"),
    (1, "", f"owner publish URL --only {BAD}"),
    (1, "", f"owner update company.xml --set //rank {BAD}"),
    (1, "", f"subject query URL company.xml //{BAD}"),
    (1, "", f"subject query URL company.xml $v --var v={BAD}"),
    (1, "", f"subject query URL company.xml / --default-ns {BAD}"),
    (1, "\\x1b[2J", "owner policy set '\x1b[2J'"),
    # Wrong usage
    (2, "\\x1b[2J", "owner status '\x1b[2J'"),
    (2, "straight after", "owner status --dir owner"),
    (2, "7d", "owner publish --valid-for soon"),
    (2, "PREFIX=URI", "subject query URL company.xml / --ns x"),
    (2, "two values", "subject query URL company.xml / --var a=1 --var a=2"),
    (2, "not both", "subject query URL company.xml / --json --format csv"),
    (2, "not both", "owner export company.xml --enhanced --structure"),
    (2, "either", "owner update company.xml"),
    (2, "either", "owner update company.xml raise.xml --remove //rank"),
    (2, "--id", "owner add -"),
    (2, "No such command", "owner sign"),
]


def state():
    found = {}
    for path in Path().rglob("*"):
        if path.parts[0] in ("publisher", "strangers") or path.name.endswith(("-wal", "-shm", ".lock")):
            continue
        if path.suffix == ".db":
            with closing(sqlite3.connect(path)) as database:
                found[path] = list(database.iterdump())
        else:
            found[path] = path.is_file() and path.read_bytes()
    return found


@pytest.fixture
def places(office):
    Path("empty").mkdir()
    Path("broken.xml").write_text("<a>\n<b></a>")
    key = office.world.home("jane") / "subject.pub"
    with Owner.create("strangers/owner") as stranger:
        Path("strangers.enrolment").write_bytes(stranger.subscribe("jane", key))
    office.query("//staff")
    office.query("/", document="gone.xml", status=4)
    # A port that is ours, with nothing listening on it.
    with socket.socket() as unused, Publisher("strangers/publisher", "strangers/owner/owner.pub").running() as url:
        unused.bind(("127.0.0.1", 0))
        yield {"URL": office.url, "KEY": key, "STRANGERS": url, "DOWN": f"http://127.0.0.1:{unused.getsockname()[1]}"}


def test_failures(places, subtests):
    for status, cause, command in FAILURES:
        with subtests.test(ascii(command)):
            before = state()
            outcome = run(*(places.get(word, word) for word in shlex.split(command)), status=status)
            (message,) = outcome.err.splitlines()
            assert message.startswith("error: ") and cause in message and message.isprintable()
            assert outcome.out == ""
            assert state() == before


def test_json_names_the_kind_of_failure(places):
    for command, kind in [
        (("subject", "query", places["DOWN"], "company.xml", "/"), "transport"),
        (("subject", "query", places["URL"], "company.xml", "//["), "input"),
        (("owner", "update", "company.xml", "--append", "/", "<"), "input"),
        (("owner", "--dir", "gone", "status"), "input"),
    ]:
        outcome = run(*command, "--json", status=1)
        assert outcome.json.keys() == {"error", "message"} and outcome.json["error"] == kind
        assert outcome.json["message"] in outcome.err
