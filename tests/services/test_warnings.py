"""`publish` gives the warnings of `policy check`, examines only what changed, and with `--strict` stops on them."""

import time

import pytest

from proofpress.owner.publishing import examinations
from proofpress.subject import InputError, NoSuchDocumentError, RevokedError
from tests.services.test_expectations import owner_command, policy, text
from tests.services.tools import xupdate

pytestmark = pytest.mark.slow

RULES = """
<policy_spec Id="names" subject="clerk" priv="read" path="//name"/>
<policy_spec Id="hiv" subject="specialist" priv="read" path="//patient[diagnosis='HIV']"/>
"""
ACCEPTED = RULES.replace('Id="hiv"', 'Id="hiv" accept="hidden-test"')
CLINIC = b'<clinic><patient id="ada"><name>Ada</name><diagnosis>HIV</diagnosis></patient></clinic>'


@pytest.fixture
def clinic(world):
    world.owner.set_policy(policy(RULES))
    world.owner.add(CLINIC, "a.xml")
    world.subscribe("cleo", ["clerk"])
    world.subscribe("sam", ["specialist"])
    return world


@pytest.fixture
def examined(monkeypatch):
    ids, real = [], examinations.examine
    monkeypatch.setattr(examinations, "examine", lambda readers, each: ids.append(each.id) or real(readers, each))
    return ids


def test_every_publish_tells_what_marks_give_away_until_the_policy_accepts_it(clinic):
    (finding,) = clinic.owner.check_policy().warnings
    for _ in range(2):
        (warning,) = clinic.publish().warnings
        assert warning.startswith(f"rule hiv (line 3) {finding.message}") and "hidden from cleo" in warning
        assert "--site" in warning and warning.endswith("[hidden-test]")
    clinic.owner.set_policy(policy(RULES.replace('Id="hiv"', 'Id="hiv" accept="no-node"')))
    assert clinic.publish().warnings == [warning]
    clinic.owner.set_policy(policy(ACCEPTED))
    assert clinic.publish(strict=True).warnings == clinic.owner.check_policy().warnings == []


def test_an_owner_with_only_sites_is_not_warned_of_marks(clinic):
    assert clinic.owner.publish(sites=[clinic.folder / "www"], strict=True).warnings == []
    assert clinic.owner.check_policy().warnings == []
    assert any("[hidden-test]" in warning for warning in clinic.publish().warnings)


def test_warnings_that_differ_only_in_a_name_share_a_line(clinic):
    rules = "".join(
        f'<policy_spec Id="d{n}" subject="team{n}" priv="read" path="//patient[diagnosis!=\'D{n}\']"/>'
        for n in range(9)
    )
    clinic.owner.set_policy(policy(RULES + rules))
    warnings = clinic.publish().warnings
    assert len(warnings) == len(clinic.owner.check_policy().summary) == 3
    assert (
        "rule d0 (line 4) matches no subscriber; likewise rules d1, d2, d3, d4, d5 and 3 more [no-subscriber]"
        in warnings
    )
    assert len(clinic.owner.check_policy().warnings) == 19


def test_only_what_changed_is_examined_and_no_warning_goes_stale(clinic, examined):
    def publish():
        examined.clear()
        return " ".join(clinic.publish().warnings), examined

    clinic.owner.add(CLINIC, "b.xml")
    assert publish()[1] == ["a.xml", "b.xml"]
    clinic.subscribe("cora", ["clerk"])
    assert "hidden from cleo" in publish()[0] and examined == []
    clinic.owner.revoke("cleo")
    assert "hidden from cora" in publish()[0] and examined == ["a.xml"]
    clinic.subscribe("carl", ["clerk"])
    assert "hidden from carl" in publish()[0] and examined == ["a.xml"]
    clinic.owner.revoke("cora")
    clinic.owner.add(CLINIC.replace(b"HIV", b"flu"), "a.xml")
    assert "b.xml, which is hidden from carl" in publish()[0]
    clinic.owner.revoke("carl")
    assert "[hidden-test]" not in publish()[0]


@pytest.mark.parametrize(
    ("operation", "is_examined"),
    [
        (("update", "//@id", "eve"), False),
        (("update", "//diagnosis", "flu"), True),
        (("update", "//diagnosis", ""), True),
        (("rename", "//@id", "key"), True),
        (("rename", "//diagnosis", "note"), True),
        (("remove", "//@id"), True),
    ],
)
def test_a_new_value_that_no_path_reads_needs_no_examination(clinic, examined, operation, is_examined):
    clinic.publish()
    clinic.owner.update("a.xml", xupdate(*operation))
    examined.clear()
    assert len(clinic.publish().warnings) == len(clinic.owner.check_policy().warnings)
    assert bool(examined) == is_examined


def test_a_document_is_examined_again_for_a_user_whom_it_names(clinic):
    own = '<policy_spec Id="own" subject="patient" priv="read" path="//patient[@id=$USER]/name" '
    own += 'accept="untestable-attribute"/>'
    clinic.owner.set_policy(policy(RULES.replace("clerk", "specialist") + own))
    clinic.subscribe("abe", ["patient"])
    assert clinic.publish().warnings == []
    clinic.subscribe("ada", ["patient"])
    (warning,) = clinic.publish().warnings
    assert "hidden from ada" in warning


def test_strict_stops_on_a_warning_and_changes_nothing(clinic):
    before = clinic.owner.status()
    stopped = owner_command(clinic, "publish", clinic.url, "--strict", status=1).err
    assert "warning: rule hiv" in stopped and "nothing was changed" in stopped
    assert clinic.owner.status() == before
    clinic.publish()
    clinic.owner.add(CLINIC.replace(b"Ada", b"Eve"), "a.xml")
    before = clinic.owner.status()
    with pytest.raises(InputError, match="nothing was changed"):
        clinic.owner.publish(strict=True)
    assert (clinic.owner.status(), text(clinic, "cleo")) == (before, "Ada")


def test_strict_stops_no_loss(clinic):
    clinic.owner.add(CLINIC, "b.xml")
    clinic.subscribe("carl", ["clerk"])
    clinic.subscribe("sue", ["specialist", "clerk"])
    clinic.publish()
    clinic.owner.revoke("cleo")
    clinic.owner.remove("b.xml")
    clinic.subscribe("sue", ["clerk"])
    clinic.subscribe("carl", ["clerk", "specialist"])
    clinic.subscribe("cora", ["clerk"])
    clinic.owner.add(CLINIC.replace(b"Ada", b"Eve"), "a.xml")
    with pytest.raises(InputError, match="only removals, losses of rights and renewal went out"):
        clinic.owner.publish(strict=True)
    assert text(clinic, "sue") == text(clinic, "carl") == "Ada"
    with pytest.raises(RevokedError):
        text(clinic, "cleo")
    with pytest.raises(NoSuchDocumentError):
        text(clinic, "sam", "b.xml")
    clinic.publish()
    assert (text(clinic, "carl"), text(clinic, "cora")) == ("EveHIV", "Eve")


def test_strict_lets_no_checkpoint_run_out(clinic, monkeypatch):
    first = clinic.publish(valid_for=100)
    monkeypatch.setattr(time, "time", lambda real=time.time: real() + 60)
    with pytest.raises(InputError, match="renewal went out"):
        clinic.owner.publish(strict=True, valid_for=100)
    assert clinic.owner.status().expires > first.expires
