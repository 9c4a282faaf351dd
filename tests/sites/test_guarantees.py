"""Each of a site's five guarantees, tried by someone who has every file."""

import re
from collections import Counter
from contextlib import suppress
from xml.etree.ElementTree import fromstring

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from proofpress.common.proof.statements import Sign, SiteSign, check, sign
from proofpress.common.sites.blobs import blob_path
from proofpress.common.xml.wire import encode
from proofpress.owner.sites import trees
from proofpress.subject import NoSuchDocumentError, RevokedError, TamperedError, verify
from proofpress.subject.sites import snapshot
from tests.sites.clinic import DOCUMENT, POLICY, ROLES, as_reader, of_patient, seed_of, setting
from tests.sites.reference_reader import ReferenceReader, decrypted, hpke_open, next_key
from tests.support.results import comparable
from tests.support.sites import SiteWorld
from tests.support.world import canonical

pytestmark = pytest.mark.slow

NAMESPACES = {"c": "urn:clinic", "x": "urn:codes"}


def outcome(client, document, xpath, **options):
    with suppress(NoSuchDocumentError):
        return comparable(client.query(document, xpath, namespaces=NAMESPACES, **options).result)
    return "absent"


# 1. The same answers


def test_a_site_and_a_publisher_give_the_same_answers(clinic):
    clinic.owner.add_index("c:name", namespaces=NAMESPACES)
    clinic.publish(publisher := clinic.start_publisher("beside"))
    queries = [
        "/",
        "//c:patient[@id='patient-011']",
        "//c:patient[@ward='RESTRICTED'][last()]/c:name",
        "count(//c:diagnosis[@x:code='code-3'])",
        "//c:patient[starts-with(c:name, 'Surname 7')]/@id",
        "//c:patient[@id='nobody']",
    ]
    pairs = [(clinic.client(name), clinic.open_client(name, publisher)) for name in ROLES]
    for site, other in [*pairs, (clinic.anonymous(), clinic.anonymous(publisher))]:
        assert site.documents() == other.documents()
        for document, xpath in [*((DOCUMENT, xpath) for xpath in queries), ("clinic/rota.xml", "/"), ("none.xml", "/")]:
            assert outcome(site, document, xpath) == outcome(other, document, xpath), xpath


def test_a_revocation_is_proved(clinic):
    clinic.owner.revoke("nurse-nina")
    clinic.publish()
    with pytest.raises(RevokedError):
        clinic.client("nurse-nina").documents()


# 2. The host learns nothing of the content


def test_the_host_finds_no_word_of_the_clinic_in_its_files_or_its_log(clinic):
    for name in ROLES:
        outcome(clinic.client(name), DOCUMENT, "//c:patient[c:name='Surname 1 & é']")
    files = clinic.files()
    public = ReferenceReader(files).enter("anonymous", None).open_everything()
    seen = b"".join([*files.values(), repr([list(files), clinic.host.requests, public.opened]).encode()])
    secrets = [*ROLES, "Surname", "Condition", "diagnosis", "ward-", "rota.xml", "night-shift", "-rule", "patient"]
    assert [word for word in secrets if word.encode() in seen] == []
    assert b"Closed on" in seen and b"Closed on" not in b"".join(files.values())
    assert {method for method, _ in clinic.host.requests} == {"GET"}
    assert {len(data) for path, data in files.items() if path != "site.xml"} <= {2048, 4096, 8192, 16384}
    boxes = [payload for payload in public.payloads(public.directory()) if isinstance(payload, bytes)]
    assert Counter(map(len, boxes)) == {768 + 48: len(ROLES), 768: 1}


def test_sizes_do_not_show_how_well_a_secret_would_compress(tmp_path):
    def sizes(name, text):
        with SiteWorld(tmp_path / name) as world:
            world.serve(b"<r>%s</r>" % text)
            return sorted(map(len, world.files().values()))

    assert sizes("alike", b"a" * 12_000) == sizes("varied", b"".join(b"%04x" % (i * 7919 % 65521) for i in range(3000)))


# 3. A subject learns its view and no more

HIDING = b"""<policy_base xmlns:n="urn:n">
  <policy_spec Id="staff" subject="reader" priv="read" path="/r"/>
  <policy_spec Id="hide" subject="reader" priv="read" sign="-" path="//secret | //@secret | //comment()"/>
  <policy_spec Id="mask" subject="reader" priv="read" sign="-" path="//@pay"/>
  <policy_spec Id="shape" subject="reader" priv="position" path="//@pay"/>
  <policy_spec Id="own" subject="reader" priv="read" path="//secret/mine[@for=$USER]"/>
  <policy_spec Id="others" subject="other" priv="read" path="//item[secret='HIV']"/>
</policy_base>"""
ATTRIBUTE, MINE = ' secret="s"', '<mine for="reader"/>'


def items(hidden, visible="same"):
    """`hidden` gives what goes where the reader cannot see, for each item's number."""
    each = (
        f'<item id="{i}" pay="{len(hidden(i)) * 1000}"{ATTRIBUTE * bool(hidden(i))}>a{hidden(i)}b'
        f'<n:part xmlns:n="urn:n" xmlns="urn:d"><n:in xmlns:n="urn:n" xmlns="">{hidden(i)}</n:in></n:part>'
        f"<v>{visible if i == 7 else i}</v></item>{hidden(i)}"
        for i in range(50)
    )
    return f"<r>{''.join(each)}</r>".encode()


def nothing_hidden(_):
    return ""


def much_hidden(i):
    return ["<secret>HIV</secret>", "<!--x-->", f"<secret>{MINE * 40}</secret>", ""][i % 4]


def all_that_opens(world):
    """Every blob that the reader can decrypt, without its keys, salts, hashes, page ids and version numbers."""

    def blank(value):
        match value:
            case bytes():
                return len(value)
            case str():
                return (
                    re.sub(r'[A-Za-z0-9+/]{22,}|version="\d+"', "", value)
                    if "<Site" in value or " " not in value
                    else value
                )
            case int():
                return value if value < 2**30 else "id"
            case list():
                return [blank(each) for each in value]
        return value

    reader = as_reader(world, "reader").open_everything()
    opened = [[size, blank(blob)] for (_, key, size), blob in reader.opened.values() if key]
    return re.sub(r'(issued|serial)="\d+"', "", blank(reader.configuration)), opened


def test_two_owners_who_differ_only_in_what_is_hidden_give_a_subject_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(trees, "CAPACITY", 3000)

    def history(name, versions, more_documents=()):
        with SiteWorld(tmp_path / name) as world:
            world.subscribe("reader")
            world.subscribe("other")
            world.owner.set_policy(HIDING)
            for document_id in more_documents:
                world.owner.add(b"<secret><item><secret>HIV</secret></item></secret>", document_id)
            seen, editions = [], []
            for source in versions:
                world.owner.add(source, "doc.xml")
                world.publish()
                seen.append(all_that_opens(world))
                editions.append(
                    {ref[0] for ref, _ in as_reader(world, "reader").open_everything().opened.values() if ref[1]}
                )
            assert editions[0] == editions[1] != editions[2]  # a hidden change leaves every file of the view as it was
            return seen

    plain = history("plain", [items(nothing_hidden)] * 2 + [items(nothing_hidden, "changed")])
    hidden = history("hiding", [items(much_hidden), items(nothing_hidden), items(much_hidden, "changed")], ["a", "b"])
    assert plain == hidden
    assert plain[0] != plain[2] and "changed" in repr(plain[2]) and len(plain[0][1]) > 5


def test_layout_and_declarations_around_what_is_hidden_are_part_of_the_view(world):
    """So they can give it away, as docs/security.md warns."""
    world.subscribe("reader")
    world.owner.set_policy(HIDING)
    world.owner.add(b'<r xmlns:hiv="urn:hiv">\n <secret><hiv:test/></secret>\n <secret/>\n</r>', "doc.xml")
    world.publish()
    assert as_reader(world, "reader").view("doc.xml") == '<r xmlns:hiv="urn:hiv">\n \n \n</r>'


# 4. Leaving and joining


def opened_with(files, keys, seeds):
    """Tries each key and its next few hashes on every blob and lock, and each seed on every box."""
    for _ in range(3):
        keys = keys | set(map(next_key, keys))
    found = [path for path, data in files.items() for key in keys if decrypted(key, bytes(12), data)]
    reader = ReferenceReader(files)
    for payload in reader.payloads(reader.directory()):
        if isinstance(payload, bytes):
            found += [payload for seed in seeds if hpke_open(payload, seed)]
        else:
            found += [payload[1] for key in keys if decrypted(key, payload[1][:12], payload[1][12:])]
    return set(found)


def new_key(world, name):
    for file in ("subject.key", "trust.json"):
        (world.home(name) / file).unlink()
    world.home(name).rename(world.home(name + " before"))
    world.subscribe(name, [ROLES[name]])


def lose_role_under_a_policy_that_waits(world):
    searchable = POLICY.replace(b"<policy_base ", b'<policy_base searchable="policy" ')
    world.owner.set_policy(searchable.replace(b"everyone", b"subscribers"))
    world.subscribe("doctor-dora", [])


LEAVINGS = {
    "no role, while the policy is held back": ("doctor-dora", lose_role_under_a_policy_that_waits),
    "revoked": ("doctor-dora", lambda world: world.owner.revoke("doctor-dora")),
    "a new key": ("doctor-dora", lambda world: new_key(world, "doctor-dora")),
    "a new key to a shelf of its own": ("patient-001", lambda world: new_key(world, "patient-001")),
    "another role": ("doctor-dora", lambda world: world.subscribe("doctor-dora", ["nurse"])),
    "a new policy": (
        "doctor-dora",
        lambda world: world.owner.set_policy(
            POLICY.replace(
                b"</policy_base>",
                b'<policy_spec Id="x" subject="doctor-dora" priv="read" sign="-" path="//c:name"/></policy_base>',
            )
        ),
    ),
}


@pytest.mark.parametrize("how", LEAVINGS)
def test_a_leaver_opens_nothing_later_with_any_key_that_it_ever_had(clinic, how):
    (name, leave), keys = LEAVINGS[how], set()
    for step in (lambda: None, lambda: clinic.subscribe("doctor-new", ["doctor"])):
        step()
        clinic.publish()
        keys |= as_reader(clinic, name).open_everything().keys
    # One who stays enrolled rightly opens its new box, so only its old keys are tried.
    seeds, before = [seed_of(clinic, name)] * (how == "revoked" or "new key" in how), clinic.files()
    had, doctors = opened_with(before, keys, seeds), as_reader(clinic, "doctor-dana").open_everything()
    assert len(had) > 3

    leave(clinic)
    clinic.publish()
    unchanged = {digest for digest, (ref, _) in doctors.opened.items() if ref[1]}
    assert unchanged <= as_reader(clinic, "doctor-dana").open_everything().opened.keys()  # nothing is encrypted again
    for change in (
        lambda: None,
        lambda: clinic.owner.update(DOCUMENT, setting(of_patient(1, "c:name"), "Later")),
        lambda: clinic.subscribe("doctor-newer", ["doctor"]),
    ):
        change()
        clinic.publish()
        assert opened_with(clinic.files(), keys, seeds) <= {path for path in had if isinstance(path, str)}
    assert "Later" in as_reader(clinic, "doctor-dana").view(DOCUMENT)


def test_a_newcomer_opens_nothing_that_was_replaced_before_it_joined(clinic):
    earlier = clinic.files()
    clinic.owner.update(DOCUMENT, setting(of_patient(41, "c:diagnosis"), "Corrected"))
    clinic.publish()
    last, doctors = clinic.files(), as_reader(clinic, "doctor-dana").open_everything()
    clinic.subscribe("doctor-new", ["doctor"])
    clinic.publish()
    newcomer = as_reader(clinic, "doctor-new").open_everything()
    secret = {digest for digest, (ref, _) in newcomer.opened.items() if ref[1]}
    assert secret == {digest for digest, (ref, _) in doctors.opened.items() if ref[1]}  # nothing is encrypted again
    assert "Corrected" in repr(newcomer.opened) and "Condition 41 " not in repr(newcomer.opened)
    for files in (earlier, last):
        assert opened_with(files, newcomer.keys, [seed_of(clinic, "doctor-new")]) <= set(map(blob_path, secret))
    assert canonical(as_reader(clinic, "doctor-dana").view(DOCUMENT).encode()) == clinic.view("doctor-new", DOCUMENT)


# 5. A saved reply


def test_a_saved_reply_verifies_for_anyone_and_holds_no_key(clinic, tmp_path):
    saved = tmp_path / "reply.xml"
    clinic.client("patient-003").query(DOCUMENT, "count(//c:patient)", namespaces=NAMESPACES, save=saved)
    answer = verify(saved, clinic.owner_key)
    assert (answer.subject, answer.result) == ("patient-003", 17)
    keys = as_reader(clinic, "patient-003").open_everything().keys
    spellings = [form for key in keys for form in (key, key.hex().encode(), encode(key).encode())]
    assert not any(form in saved.read_bytes() for form in spellings)


@pytest.mark.parametrize(("name", "lender"), [("doctor-dana", None), ("patient-003", "patient-002")])
def test_nobody_can_pass_off_another_edition_as_its_view(clinic, name, lender, monkeypatch):
    """The doctor takes the public edition, and the auditor its audience's though it has its own."""
    reader = as_reader(clinic, lender) if lender else ReferenceReader(clinic.files()).enter("anonymous", None)
    (borrowed,) = reader.payloads(reader.shelves[-1])
    convert = snapshot.convert
    monkeypatch.setattr(snapshot, "convert", lambda _own, kind: convert(borrowed, kind))
    with pytest.raises(TamperedError, match="does not hold version"):
        clinic.client(name).query(DOCUMENT, "count(//c:diagnosis)", namespaces=NAMESPACES)


@pytest.mark.parametrize("statement", ["Checkpoint", "Configuration", "Sign"])
@pytest.mark.parametrize("from_site", [True, False])
def test_a_sites_statement_is_not_a_publishers(clinic, tmp_path, statement, from_site):
    clinic.publish(publisher := clinic.start_publisher("beside"))
    texts = []
    for url in (clinic.url, publisher) if from_site else (publisher, clinic.url):
        clinic.open_client("doctor-dana", url).query(DOCUMENT, "1", save=tmp_path / "reply.xml")
        texts.append((tmp_path / "reply.xml").read_text())
    donor, host = (re.search(rf"<(Site)?{statement} [^>]*>", text)[0] for text in texts)
    renamed = host.partition(" ")[0] + " " + re.sub(r' top="[^"]*"', "", donor).partition(" ")[2]
    for replacement in (donor, renamed):
        with pytest.raises(TamperedError):
            verify(texts[1].replace(host, replacement).encode(), clinic.owner_key)


@pytest.mark.parametrize("pair", [(Sign, SiteSign), (SiteSign, Sign)])
def test_a_statements_name_is_signed(pair):
    """Above, the directory would refuse the swapped statement even if its signature held."""
    signed_as, shown_as = pair
    element = fromstring(sign(signed_as("doc.xml", 1, "deny 1+r", *[bytes(32)] * 3), Ed25519PrivateKey.generate()).xml)
    check(signed_as, element)
    element.tag = shown_as.__name__
    with pytest.raises(TamperedError, match="signature"):
        check(shown_as, element)
