"""Policies that would fail open in silence. Each slip is told when typed, and by `policy check` and `publish`."""

import unicodedata

import pytest
import sqlalchemy as sa

from proofpress.common.xml.reading import parse_own
from proofpress.owner import InputError, Owner
from proofpress.owner.policy import near_misses
from proofpress.owner.policy.families import Members
from proofpress.owner.policy.likeness import appearance
from proofpress.owner.policy.model import Subscriber
from proofpress.owner.policy.parse import parse_policy
from proofpress.owner.policy.variables import attributes_credential
from proofpress.owner.store.schema import subjects
from tests.owner.test_policy_variables import document

STAFF = b"<staff><person><name>Ada</name><salary>91000</salary></person></staff>"


def nfd(text):
    return unicodedata.normalize("NFD", text)


def policy(rule, more=""):
    terms = {"subject": "contractor", "priv": "read", "sign": "-", "path": "//salary"} | rule
    spec = " ".join(f'{name}="{value}"' for name, value in terms.items())
    everything = '<policy_spec Id="all" subject="staff" priv="read" path="/"/>'
    return f'<policy_base><variable name="org"/>{everything}<policy_spec Id="R" {spec}/>{more}</policy_base>'.encode()


def load(rule, more=""):
    return parse_policy(parse_own(policy(rule, more)), "policy")


def kinds(misses):
    return [(miss.rule and miss.rule.id, miss.kind) for miss in misses]


def holder(*values, key="org"):
    return Subscriber("u", ("contractor",), (attributes_credential({key: values}),))


def in_document(rule, xml, *holders):
    base = load(rule)
    members = Members.among(rule for each in holders for rule in base.rules_for(each))
    return list(near_misses.in_document(base, document(xml.encode()), members))


@pytest.fixture
def owner(tmp_path):
    with Owner.create(tmp_path) as made:
        made.key = tmp_path / "owner.pub"
        yield made


SLIPS = {
    "unknown-role": (policy({}), STAFF, "doc.xml", {"roles": ["staff", "Contractor"]}),
    "split-role": (policy({"subject": "night nurse"}, '<role name="temp" isa="night nurse"/>'), STAFF, "doc.xml", {}),
    "near-subject": (policy({"subject": nfd("Renée")}), STAFF, "doc.xml", {}),
    "near-target": (policy({"target": "Zürich-*"}), STAFF, nfd("Zürich-2.xml"), {}),
    "near-name": (policy({"path": "//Salary"}), STAFF, "doc.xml", {}),
    "near-value": (policy({"path": "//a[b='sealed']"}), b"<a><b>\n sealed\n</b></a>", "doc.xml", {}),
    "no-value": (policy({"path": "//a[@org=$org]"}), STAFF, "doc.xml", {"roles": ["contractor"]}),
}


@pytest.mark.parametrize("policy_first", [True, False])
@pytest.mark.parametrize("kind", SLIPS)
def test_a_slip_is_told_when_typed_and_again_by_check_and_publish(owner, caplog, kind, policy_first):
    rules, xml, document_id, terms = SLIPS[kind]
    for step in ("policy", "rest") if policy_first else ("rest", "policy"):
        if step == "policy":
            owner.set_policy(rules)
        else:
            owner.add(xml, document_id)
            owner.subscribe("Renée", owner.key, **{"roles": ["staff"]} | terms)
    (finding,) = (each for each in owner.check_policy().warnings if each.kind == kind)
    assert finding.rule == "R" and finding.message in caplog.text
    for _ in range(2):  # the second signs nothing
        assert any(finding.message in warning for warning in owner.publish().warnings)


def test_a_new_holders_value_is_compared_with_documents_that_are_not_signed_again(owner):
    owner.set_policy(policy({"path": "//a[@org=$org]"}))
    owner.add(b'<a org="North"/>', "doc.xml")
    owner.publish()
    owner.subscribe("u", owner.key, roles=["staff", "contractor"], attributes={"org": "north"})
    assert any("'North' only nearly matches 'north'" in warning for warning in owner.publish().warnings)


def test_a_warning_can_be_accepted(owner, caplog):
    owner.set_policy(policy({"path": "//Salary", "accept": "near-name"}))
    owner.add(STAFF, "doc.xml")
    assert "near-name" not in [finding.kind for finding in owner.check_policy().warnings] and not caplog.text


@pytest.mark.parametrize(
    "role",
    ["Contractor", "contractor ", "contractor\xa0", "contrac\u200btor", "соntractor", "contracter", "staff,contractor"],
)
def test_a_role_that_is_nearly_a_denys(role):
    (miss,) = near_misses.in_subscribers(load({}), [Subscriber("u", ("staff", role))])
    assert (miss.rule.id, miss.kind) == ("R", "unknown-role") and "did you mean 'contractor'" in miss.message


@pytest.mark.parametrize(
    ("more", "roles", "found"),
    [
        ("", ["staff", "contractor"], []),
        ("", ["locum"], [(None, "unknown-role")]),
        ('<role name="locum"/>', ["locum"], []),
        ('<role name="temp" isa="staff contracter"/>', [], [("R", "unknown-role")]),
        ('<role name="temp" isa="contractor"/>', ["Temp"], [("R", "unknown-role")]),
        ('<role name="Contractor" isa="staff"/>', ["Contractor"], [("R", "near-subject")]),
        ('<role name="Contractor" isa="contractor"/>', ["Contractor"], []),
    ],
)
def test_roles_in_the_policy_itself(more, roles, found):
    assert kinds(near_misses.in_subscribers(load({}, more), [Subscriber("u", tuple(roles))])) == found


def test_a_credential_that_a_deny_nearly_asks_for():
    base = load({"cred_expr": "//level='junior'"})
    for level, found in ((b"Junior", [("R", "near-value")]), (b" junior ", []), (b"senior", [])):
        subscriber = Subscriber("u", ("contractor",), (b"<level>%s</level>" % level,))
        assert kinds(near_misses.in_subscribers(base, [subscriber])) == found


def test_no_value_is_told_only_where_the_deny_then_hides_less():
    (miss,) = near_misses.in_subscribers(load({"path": "//a[@org=$org]"}), [holder("north", key="Org")])
    assert miss.kind == "no-value" and "has the attribute 'Org' instead" in miss.message
    assert not list(near_misses.in_subscribers(load({"path": "//a[not(b[@org=$org])]"}), [holder()]))
    assert not list(near_misses.in_subscribers(load({"path": "//a[@org=$org]"}), [holder("north")]))


@pytest.mark.parametrize(
    ("sign", "test", "value", "warns"),
    [
        ("-", "b='sealed'", "sealed", False),
        ("-", "b='sealed'", "unsealed", False),
        ("-", "b='sealed'", "Sealed", True),
        ("-", "b='sealed'", "sealed\xa0", True),
        ("-", "'scellé'=b", nfd("scellé"), True),
        ("-", "b='top secret'", "top\n  secret", True),
        ("-", "normalize-space(b)='sealed'", " sealed ", False),
        ("-", "normalize-space(b)='sealed'", " SEALED ", True),
        ("-", "b='sealed' or b='Sealed'", "Sealed", False),
        ("-", "starts-with(b, 'sealed')", " sealed until May", True),
        ("-", "contains(b, 'HIV')", "hiv+", True),
        ("-", "b='7'", "07", True),
        ("-", "b=7", " 07 ", False),
        ("-", "b > 100", "1e+21", True),
        ("-", "100 &lt; number(b)", "$91,000", True),
        ("-", "b > 100", "1e1", False),
        ("-", "b!='open'", "Open", False),
        ("-", "b=$org", " north", True),
        ("-", "b=$org", "north", False),
        ("-", "not(b=$org)", "North", False),
        ("+", "b='open'", "Open", False),
        ("+", "b!='sealed'", "Sealed", True),
        ("+", "not(b=$org)", "North", True),
    ],
)
def test_a_near_value_is_told_only_where_more_is_shown(sign, test, value, warns):
    found = in_document({"sign": sign, "path": f"//a[{test}]"}, f"<r><a><b>{value}</b></a></r>", holder("north"))
    assert kinds(found) == [("R", "near-value")] * warns


@pytest.mark.parametrize(
    ("rule", "xml", "kind"),
    [
        ({"target": "DOC.*"}, "<a/>", "near-target"),
        ({"target": "other.xml"}, "<a/>", None),
        ({"doctype": "urn:Case"}, '<a xmlns="urn:case"/>', "near-target"),
        ({"path": "//salarié"}, nfd("<salarié/>"), "near-name"),
        ({"path": "//a[@sealed]"}, '<a Sealed=""/>', "near-name"),
        ({"path": "//a | //A"}, "<A/>", None),
    ],
)
def test_ids_types_and_names(rule, xml, kind):
    assert kinds(in_document(rule, xml)) == ([("R", kind)] if kind else [])


@pytest.mark.parametrize("twin", [nfd("Renée Ito"), "Renée Ito ", "Renée\xa0Ito", "Re\u200dnée Ito", "Rеnée Іto"])
def test_names_that_look_the_same_cannot_both_be_subscribed(owner, twin):
    owner.invite("Renée Ito")
    with pytest.raises(InputError, match="looks the same"):
        owner.subscribe(twin, owner.key)
    owner.subscribe("Renée Ito", owner.key)
    with pytest.raises(InputError, match="looks the same"):
        owner.invite(twin)
    owner.revoke("Renée Ito")
    owner.subscribe(twin, owner.key)


def test_names_that_a_reader_can_tell_apart_stay_apart():
    names = ["user1", "userl", "userI", "Renée", "Renee", "renée", "Sila", "Sıla", "Sæther", "Saether", "rn", "m"]
    assert len(set(map(appearance, names))) == len(names)


def test_twins_that_were_stored_before_still_work_and_are_warned_of(owner, caplog):
    owner.set_policy(policy({}))
    owner.subscribe("Renée", owner.key, roles=["staff"])
    with owner._core.database.writing() as db:
        db.execute(subjects.insert(), {**db.execute(sa.select(subjects)).one()._asdict(), "name": nfd("Renée")})
    owner.subscribe(nfd("Renée"), owner.key, roles=["staff", "contractor"])
    owner.add(STAFF, "é.xml")
    owner.add(STAFF, nfd("é.xml"))
    assert "have ids that look the same" in caplog.text
    for told in (" ".join(owner.publish().warnings), " ".join(map(str, owner.check_policy().warnings))):
        assert "revoke one of them" in told and "have ids that look the same" in told
