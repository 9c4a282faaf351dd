"""The console's server, through its socket."""

import re
import signal

import pytest
from lxml import etree

from proofpress.common.xml.reading import parse_own
from tests.support.commands import start
from tests.support.console import TOKEN, Console, start_console, with_hospital
from tests.support.data import EXAMPLES
from tests.support.world import World, canonical

pytestmark = pytest.mark.slow

CALLS = "summary documents subjects publishers document nodes audiences explain".split()
CALLS += "expectations policy preview differences apply publish".split()
PATIENTS = {"document": "patients.xml"}
RULE_2 = 'path="//diagnosis/node()" prop="node" sign="-"'


def with_patients(world):
    world.load_example("patients")
    return start_console(world)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """For tests that change nothing."""
    with World(tmp_path_factory.mktemp("console")) as world:
        yield with_patients(world)


def preview(console, old=RULE_2, new='path="//service/node()" prop="node" sign="-"', status=200):
    policy = console.call("policy")
    assert old in policy["text"]
    return console.call("preview", status, text=policy["text"].replace(old, new), revision=policy["revision"])


@pytest.mark.parametrize("offered", ["", "Bearer ", "Bearer null", f"Bearer {TOKEN}x", TOKEN, "Bearer é"])
def test_every_call_needs_the_token(shared, offered):
    for name in CALLS:
        assert shared.request("POST", f"/api/{name}", Authorization=offered)[0] == 401
        assert shared.request("GET", f"/api/{name}")[0] == 405


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example"}, 421),
        ({"Host": "localhost.rebound.example:80"}, 421),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
    ],
)
def test_another_site_is_refused_even_with_the_token(shared, headers, status):
    assert shared.request("POST", "/api/summary", Authorization=f"Bearer {TOKEN}", **headers)[0] == status
    assert shared.request("GET", "/", **headers)[0] == status


@pytest.mark.parametrize(("path", "status"), [("/", 200), ("/main.js", 200), ("/app.py", 404), ("/api/policy", 405)])
def test_every_response_is_locked_down(shared, path, status):
    got, headers, body = shared.request("GET", path)
    assert got == status and TOKEN.encode() not in body
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    assert headers["Cache-Control"] == "no-store"
    assert not [name for name in headers if name.startswith(("Access-Control", "Set-Cookie"))]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"address": "0.9"}, "no such node"),
        ({"address": "0.-1"}, "not a whole number"),
        ({"start": "9" * 5000}, "not a whole number"),
        ({"subject": "nobody"}, "no subject named"),
        ({"document": "\0"}, "cannot be a document's id"),
        ({"xpath": "count(//*)"}, "must select nodes"),
        ({"xpath": "//h:a"}, "prefix"),
    ],
)
def test_bad_input_is_named(shared, fields, cause):
    assert cause in shared.call("nodes", 400, **PATIENTS | {"subject": "robert"} | fields)["message"]


@pytest.mark.parametrize("example", ["annual-report", "patients", "company"])
def test_the_tree_agrees_with_explain_on_every_node(world, example):
    document, subjects = world.load_example(example)
    console, xpath = start_console(world), "//*|//@*|//text()[normalize-space()]"

    def rows(address):
        for row in console.call("nodes", document=document, subject=subjects, address=address)["items"]:
            yield row
            yield from rows(row["address"]) if row["children"] else ()

    unfolded = list(rows(""))
    for column, subject in enumerate(subjects):
        expected = [each.outcome for each in world.owner.explain(document, xpath, subject)]
        assert [row["outcomes"][column] for row in unfolded] == expected
        for row in unfolded:
            inside = {each["outcomes"][column] for each in unfolded if each["address"].startswith(row["address"] + ".")}
            withholds = row["outcomes"][column] != "hidden" and bool(inside & {"hidden", "restricted"})
            assert row["partly"][column] == withholds


def test_a_node_under_a_hidden_element_is_explained_by_that_element(shared):
    why = shared.call("explain", **PATIENTS, subject="robert", address="0.0.1")
    assert (why["path"], why["ancestor"]["path"]) == ("/patients/franck/diagnosis", "/patients/franck")


def test_a_found_node_has_the_address_that_unfolding_gives(world):
    world.serve(b'<!--c--><r xmlns="urn:r" xmlns:n="urn:n" a="1">\n <n:x/> <y>t</y></r>')
    console = start_console(world)
    for xpath, address in {"//y": "1.2", "//n:x": "1.1", "//@a": "1.0", "//y/text()": "1.2.0", "/": "1"}.items():
        (row,) = console.call("nodes", document="doc.xml", subject="reader", xpath=xpath)["items"]
        assert row["address"] == address


def test_subjects_who_see_alike_share_a_column(world):
    console = with_patients(world)
    for name in ("yves", "zoe"):
        world.subscribe(name, ["patient"])
    columns = [each["names"] for each in console.call("audiences", **PATIENTS)["items"]]
    assert columns == [["beaufort"], ["laporte"], ["richard"], ["yves", "zoe"], ["franck"], ["robert"]]
    assert console.call("audiences", **PATIENTS, filter="DOCTOR")["total"] == 1


def test_a_column_is_named_by_what_its_subjects_share(world):
    console = with_hospital(world)
    columns = console.call("audiences", document="hospital.xml")["items"]
    assert [(each["title"], each["attributes"], each["count"]) for each in columns] == [
        ("clinician", ["org: north"], 3),
        ("clinician", ["org: south"], 2),
        ("clinician", ["other org"], 2),
        ("clerk", [], 2),
        ("payroll", [], 1),
    ]
    assert console.call("audiences", document="hospital.xml", filter="south")["total"] == 1


@pytest.mark.parametrize(
    "subjects", [["beaufort", "laporte"], ["laporte", "richard"], ["franck", "robert"], ["franck"]]
)
def test_the_differing_rows_are_exactly_those_on_the_way_to_a_difference(shared, subjects):
    def rows(address, **fields):
        for row in shared.call("nodes", **PATIENTS, subject=subjects, address=address, **fields)["items"]:
            yield row["address"], len(set(row["outcomes"])) > 1
            yield from rows(row["address"], **fields) if row["children"] else ()

    every = dict(rows(""))
    wanted = [at for at in every if any(differs and f"{each}.".startswith(f"{at}.") for each, differs in every.items())]
    assert list(dict(rows("", differing="yes"))) == wanted
    assert bool(wanted) == (len(subjects) > 1)


def test_rows_of_two_versions_or_two_policies_are_never_mixed(world):
    console, folder = with_patients(world), EXAMPLES / "patients"
    for change, file in ((world.owner.add, "patients.xml"), (world.owner.set_policy, "policy.xml")):
        asked = {**PATIENTS, "subject": "robert", "stamp": console.call("document", **PATIENTS)["stamp"]}
        console.call("nodes", **asked)
        change(folder / file)
        assert "has changed" in console.call("nodes", 409, **asked)["message"]


def test_the_summary_counts_what_waits_to_be_published(world):
    console = with_patients(world)
    assert console.call("summary")["unpublished"] == 0
    world.owner.add(b"<a/>", "new.xml")
    world.owner.remove("patients.xml")
    assert console.call("summary")["unpublished"] == 2
    console.call("publish")
    assert console.call("summary")["unpublished"] == 0


def test_a_preview_changes_nothing_and_only_the_latest_can_be_applied(world):
    console, before = with_patients(world), world.owner.policy()
    stale, latest = preview(console, new='path="/" sign="-"'), preview(console)
    (difference,) = console.call("differences", ticket=latest["ticket"])["items"]
    assert (difference["subscribers"], difference["gained"], difference["lost"]) == (["beaufort"], 2, 2)
    for ticket in (stale["ticket"], ""):
        console.call("apply", 409, ticket=ticket)
    assert world.owner.policy() == before

    console.call("apply", ticket=latest["ticket"], text="<policy_base/>")
    assert canonical(world.owner.policy()) == canonical(before.replace(b"//diagnosis/", b"//service/", 1))
    console.call("apply", 400, ticket=latest["ticket"])


def test_a_policy_that_changed_underneath_is_not_overwritten(world):
    console = with_patients(world)
    read, previewed = console.call("policy"), preview(console)
    world.owner.set_policy(b"<policy_base/>")
    assert "has changed" in console.call("apply", 400, ticket=previewed["ticket"])["message"]
    assert "has changed" in console.call("preview", 409, **read)["message"]
    assert world.owner.policy() == b"<policy_base/>"


def test_a_change_that_no_view_shows_is_still_listed(shared):
    previewed = preview(shared, 'subject="doctor" priv="delete"', 'subject="staff" priv="delete"')
    assert (previewed["edits"], previewed["gaining"], previewed["losing"]) == (["Changes rule 12"], 0, 0)
    assert preview(shared, 'remove="root"', 'searchable="*"')["edits"] == [
        "Changes the setting remove",
        "Changes the setting searchable",
    ]


@pytest.mark.parametrize(
    "policy",
    [
        (EXAMPLES / "annual-report" / "policy.xml").read_bytes(),
        b'<!-- <a b="c"\n> -->\n<policy_base\n xmlns:h="urn:h">\n<role\n\n\n name="a=\'b\' >"/></policy_base>',
    ],
    ids=["example", "odd"],
)
def test_the_editor_gets_the_same_policy_on_the_same_lines(world, policy):
    world.owner.set_policy(policy)
    text = start_console(world).call("policy")["text"]
    shown, given = parse_own(text.encode()), parse_own(policy)
    assert canonical(shown) == canonical(given)
    assert [each.sourceline for each in shown.iter(etree.Element)] == [each.sourceline for each in given.iter("*")]
    assert "\n/>" not in text or b"\n\n" in policy


def test_publishing_keeps_the_checkpoints_lifetime(world):
    console = with_patients(world)
    world.publish(valid_for=600)
    assert console.call("publish")["delivered"] == 1
    assert console.call("summary")["lifetime"] == 600


def test_the_command_prints_an_address_that_works_and_stops_cleanly(world):
    with start("owner", "--dir", world.folder / "owner", "console") as process:
        try:
            printed = re.fullmatch(r"(http://127\.0\.0\.1:\d+)/#token=(\S{43})\n", process.stdout.readline().decode())
            assert Console(*printed.groups()).call("summary")["documents"] == 0
            Console(printed[1]).call("summary", 401)
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
        assert printed[2].encode() not in process.stderr.read()
