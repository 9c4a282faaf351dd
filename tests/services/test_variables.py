"""Rules with variables, from the owner through a publisher and the service to verified answers."""

import re

import pytest

from proofpress.owner import InputError, TransportError
from proofpress.owner.policy.variables import attributes_credential
from proofpress.owner.publishing import versions
from proofpress.subject import RefusedError, Subject
from tests.support.generators import XUPDATE

pytestmark = pytest.mark.slow

OWN = '<policy_spec Id="own" subject="clinician" priv="read" path="//patient[@org = $org]"/>'
ALL = '<policy_spec Id="all" subject="clinician" priv="read" path="/"/>'
BARRED = '<policy_spec Id="barred" subject="clinician" priv="read" sign="-" path="//patient[@org = $org]"/>'
ADMIT = '<policy_spec Id="admit" subject="clerk" priv="rw" path="/"/>'


def policy(*rules):
    return f'<policy_base><variable name="org"/>{"".join(rules)}</policy_base>'.encode()


def ward(*organisations):
    return f"<ward>{''.join(f'<patient org={org!r}>{org}</patient>' for org in organisations)}</ward>".encode()


def of(*organisations):
    return [attributes_credential({"org": organisations})]


def patients(client, *documents):
    documents = documents or client.documents()
    return {name: [str(text) for text in client.query(name, "//patient/text()").result] for name in documents}


def signed_rules(world, document):
    return re.search(r'policy="deny([^"]*)"', world.owner.export(document, "enhanced").decode())[1].split()


def appending(content):
    return f'<x:modifications version="1.0" xmlns:x="{XUPDATE}"><x:append select="/ward">{content}</x:append></x:modifications>'.encode()  # noqa: E501


def hospital(world, *rules):
    world.owner.set_policy(policy(*rules))
    for name, organisations in {"n": ["north"], "s": ["south"], "e": ["east"], "mixed": ["north", "east"]}.items():
        world.owner.add(ward(*organisations), name)
    world.subscribe("nina", ["clinician"], of("north"))
    world.subscribe("sam", ["clinician"], of("south"))
    world.publish()


def newcomer(world, name):
    Subject.create(world.home(name))
    return world.client(name)


def join(world, service, name, credentials):
    code = world.owner.invite(name, roles=["clinician"], credentials=credentials)
    newcomer(world, name).join(service, code)
    return world.client(name)


def test_each_reads_the_patients_of_its_own_organisations(world):
    hospital(world, OWN)
    world.subscribe("both", ["clinician"], of("east", "south"))
    world.subscribe("none", ["clinician"])
    world.publish()
    assert patients(world.client("nina")) == {"mixed": ["north"], "n": ["north"]}
    assert patients(world.client("both")) == {"e": ["east"], "mixed": ["east"], "s": ["south"]}
    assert patients(world.client("none")) == {}
    held = {subject.name: subject.rules for subject in world.owner.status().subjects}
    assert held == {"both": ("own",), "nina": ("own",), "none": (), "sam": ("own",)}


def test_a_document_carries_only_the_members_that_select_something_in_it(world):
    hospital(world, OWN)
    assert [len(signed_rules(world, name)) for name in ("n", "s", "e", "mixed")] == [1, 1, 0, 1]
    assert signed_rules(world, "n") == signed_rules(world, "mixed") != signed_rules(world, "s")


def test_a_change_of_attributes_opens_and_signs_only_the_documents_that_it_affects(world, monkeypatch):
    hospital(world, OWN)
    opened, make_edition = [], versions.make_edition

    def noting(source, *others):
        opened.append(source.id)
        return make_edition(source, *others)

    monkeypatch.setattr(versions, "make_edition", noting)
    world.subscribe("ned", ["clinician"], of("north"))
    assert world.publish().signed == []
    world.subscribe("ned", ["clinician"], of("east"))
    assert patients(world.client("nina"), "n") == {"n": ["north"]}
    assert world.publish().signed == ["e", "mixed"]
    assert patients(world.client("ned")) == {"e": ["east"], "mixed": ["east"]}
    world.owner.revoke("sam")
    assert world.publish().signed == ["s"]
    assert signed_rules(world, "s") == []
    assert opened == ["e", "mixed", "s"]


def test_numbers_say_nothing_of_values_or_of_who_came_first(world):
    organisations = [f"org{number:02}" for number in range(12)]
    world.owner.set_policy(policy(OWN))
    world.owner.add(ward(*organisations), "all")
    for org in organisations:
        world.owner.add(ward(org), org)
        world.owner.subscribe(f"of-{org}", world.owner_key, roles=["clinician"], credentials=of(org))
    world.publish()
    in_turn = [signed_rules(world, org)[0] for org in organisations]
    assert signed_rules(world, "all") == sorted(in_turn) != in_turn
    assert {len(rule) for rule in in_turn} == {len("123456789012345+r")}


def test_a_write_can_make_a_member_select_something(world):
    hospital(world, OWN, ADMIT)
    world.subscribe("clara", ["clerk"])
    world.publish()
    world.client("clara").update(world.start_service(), "n", appending('<patient org="south">new</patient>'))
    assert patients(world.client("sam")) == {"n": ["new"], "s": ["south"]}
    assert patients(world.client("nina"), "n") == {"n": ["north"]}


def test_writes_are_decided_with_the_writers_published_values(world):
    hospital(world, ALL, '<policy_spec Id="w" subject="clinician" priv="w" path="/ward[patient/@org = $org]"/>')
    nina, service = world.client("nina"), world.start_service()
    world.owner.subscribe("nina", world.home("nina") / "subject.pub", roles=["clinician"], credentials=of("south"))
    assert nina.update(service, "n", appending("<note/>")).changed == 1
    with pytest.raises(RefusedError):
        nina.update(service, "s", appending("<note/>"))
    world.publish()
    assert nina.update(service, "s", appending("<note/>")).changed == 1


@pytest.mark.parametrize(
    ("rules", "seen"),
    [
        ([OWN], {"e": ["east"], "mixed": ["east"]}),
        ([ALL, BARRED], {"e": [], "mixed": ["north"], "n": ["north"], "s": ["south"]}),
    ],
)
def test_an_enrolment_brings_new_values_and_publishes_no_draft(world, rules, seen):
    hospital(world, *rules)
    service = world.start_service()
    world.owner.add(ward("east", "east"), "mixed")
    world.owner.add(ward("east"), "draft")
    world.owner.set_policy(policy(ALL))
    world.subscribe("sam", ["clinician"], of("east", "south"))
    before = patients(world.client("sam"))
    assert patients(join(world, service, "eve", of("east"))) == seen
    assert patients(world.client("sam")) == before


def test_an_enrolment_whose_deny_cannot_be_signed_enrols_nobody(world, monkeypatch):
    hospital(world, ALL, BARRED)
    service, code = world.start_service(), world.owner.invite("eve", roles=["clinician"], credentials=of("east"))

    def fail(*_arguments):
        raise InputError("a secret about the document")

    with monkeypatch.context() as broken:
        broken.setattr(versions, "make_edition", fail)
        with pytest.raises(TransportError, match="its log says why"):
            newcomer(world, "eve").join(service, code)
    assert [subject.name for subject in world.owner.status().subjects] == ["nina", "sam"]
    world.client("eve").join(service, code)
    assert patients(world.client("eve"), "e") == {"e": []}
