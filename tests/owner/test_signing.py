"""Forms and copies make signing quicker, and must change nothing that is signed."""

import copy
import os
import random
from collections import Counter

import pytest
from lxml import etree

from proofpress.common.pages import maps
from proofpress.common.pages.page import Record
from proofpress.owner.policy.numbered import NumberedBase
from proofpress.owner.signing import forms, outline, postings, record_pages
from proofpress.owner.signing.document import LastEdition, SourceVersion, make_edition
from proofpress.owner.store.pages import Pages
from tests.owner.test_policy_language import load, policy
from tests.owner.test_policy_views import document
from tests.support.generators import random_document, random_policy, random_value

SEEDS = range(int(os.environ.get("PROOFPRESS_FIRST_SEED", 0)), int(os.environ.get("PROOFPRESS_LAST_SEED", 17)) + 1)
BY_VALUE = b"""<policy_spec Id="x" subject="guest" priv="read" path="//@*[. = 'x'] | //text()[. = 'x']"/>
    <policy_spec Id="own" subject="guest" priv="read" path="//*[@* = $USER]"/></policy_base>"""


def sign(base, xml, store=None, last=None):
    numbered = NumberedBase(base, {rule.id: number for number, rule in enumerate(base.rules, 1)})
    source = SourceVersion("d", 1, document(xml).selections, [rule for rule in base.rules if not rule.variables])
    store = store or Pages("d")
    return make_edition(source, numbered, store, last, str, lambda *_: None), store


def signed(base, xml):
    """All that a subject or a publisher can tell of an edition, whatever numbers its marks and path nodes got."""
    edition, store = sign(base, xml)
    head, names = edition.head, {0: ()}
    for row in head.paths:
        names[row.id] = (*names[row.parent], row.kind, row.name, head.marks[row.marks])

    def entries(root):
        return {(key, value): sorted(found) for key, value, found in maps.entries(store.read, root)}

    structure = {names[row.id]: (row.instances, row.values_root, entries(row.values_page)) for row in head.paths}
    return edition.sign.content, edition.sign.users, structure, entries(head.users_page)


def repetitive_document(rng):
    """A few random records, each many times with other strings, under two parents that declare namespaces."""

    def string(*awkward):
        return rng.choice(["x", "y", "ann", "bob"] if rng.random() < 0.9 else [random_value(rng), *awkward])

    kinds = [etree.fromstring(random_document(rng, rng.randint(1, 6))) for _ in range(4)]
    root = etree.fromstring('<a><b xmlns:p="urn:one"/><c xmlns="urn:two"/></a>')
    for _ in range(80):
        rng.choice([root, *root[:2]]).append(record := copy.deepcopy(rng.choice(kinds)))
        record.tail = rng.choice([None, "\n", "x"])
        for element in record.iter(etree.Element):
            if element.text:
                element.text = string('k="x"', '"', "7;", "xmlns")
            for name in element.attrib:
                element.set(name, string("", "="))
    return etree.tostring(root, encoding="utf-8")


@pytest.fixture
def fixed_salts(monkeypatch):
    monkeypatch.setattr(os, "urandom", bytes)


def share_everything(monkeypatch):
    monkeypatch.setenv("PROOFPRESS_CORES", "2")
    monkeypatch.setattr(record_pages, "_RECORDS_WORTH_SHARING", 1)
    monkeypatch.setattr(record_pages, "_RECORDS_PER_TASK", 40)
    monkeypatch.setattr(record_pages, "_SAMPLE_STEP", 3)
    monkeypatch.setattr(postings, "_NODES_WORTH_SHARING", 0)
    monkeypatch.setattr(outline, "_UNITS_PER_TASK", 40)


def differences(monkeypatch, seeds):
    found = []
    for seed in seeds:
        rng = random.Random(seed)
        base = load(random_policy(rng).replace(b"</policy_base>", BY_VALUE))
        xml = repetitive_document(rng) if seed % 3 else random_document(rng, 120)
        with monkeypatch.context() as changed:
            changed.setattr(record_pages, "split", lambda *_: None)
            plain = signed(base, xml)
            changed.undo()
            changed.setattr(forms, "FEWEST_ALIKE", 1 + seed % 2)
            if seed % 2:
                share_everything(changed)
            if signed(base, xml) != plain:
                found.append(seed)
    return found


def test_records_are_signed_alike_with_forms_and_copies_and_without(monkeypatch, fixed_salts):
    assert differences(monkeypatch, SEEDS) == []


def test_that_comparison_catches_forms_that_overlook_notes(monkeypatch, fixed_salts):
    firsts = {}

    def careless(*arguments):
        found = forms.split(*arguments)
        return found and (firsts.setdefault(found[0]._replace(notes=None), found[0]), found[1])

    monkeypatch.setattr(record_pages, "split", careless)
    assert differences(monkeypatch, [2, 4])


@pytest.mark.parametrize(
    "pair",
    [
        ("<a>x<d/>y</a>", '<a>x"d/"y</a>'),
        ('<a k="">x</a>', '<a k="v"/>'),
        ("<a/>x", "<a/>"),
        ("<a>x</a>", "<a/>"),
        ('<a xmlns="urn:one"/>', '<a xmlns="urn:two"/>'),
        ("<a>1</a>", "<a>&amp;0;</a>"),
        ("<xmlns>1</xmlns>", "<xmlns>2</xmlns>"),
    ],
)
def test_records_that_only_look_alike_are_kept_apart(pair, monkeypatch, fixed_salts):
    base, xml = policy('priv="r" path="/"'), f"<r>{''.join(pair) * 40}</r>"
    with_forms = signed(base, xml)
    monkeypatch.setattr(record_pages, "split", lambda *_: None)
    assert with_forms == signed(base, xml)


def test_a_users_trails_come_in_document_order_whatever_is_hidden_in_them(fixed_salts):
    records = "".join(f'<p id="ann"><{"ab"[number % 2]}/></p>' for number in range(40))
    edition, store = sign(policy('priv="r" path="//p[@id=$USER]"'), f"<r>{records}</r>")
    [(_, _, trails)] = maps.entries(store.read, edition.head.users_page)
    assert [position for _, position in trails] == list(range(2, 42))


def test_no_two_copies_draw_the_same_seed(monkeypatch):
    share_everything(monkeypatch)
    _, store = sign(policy('priv="r" path="/"'), f"<r>{'<a>x</a>' * 400}</r>")
    bodies = [page.body for page in store.read([page_id for page_id, *_ in store.changes.new])]
    assert Counter(Counter(body.seed for body in bodies if isinstance(body, Record)).values()) == {1: 400}


def test_copies_find_the_records_that_have_not_changed(monkeypatch):
    share_everything(monkeypatch)
    base, records = policy('priv="r" path="/"'), "".join(f"<a>{number}</a>" for number in range(400))
    first, store = sign(base, f"<r>{records}</r>")
    last, store = LastEdition(first.head, first.memory, None), Pages("d", store.changes.new)
    sign(base, f"<r>{records.replace('>200<', '>x<')}</r>", store, last)
    bodies = [page.body for page in store.read([page_id for page_id, *_ in store.changes.new])]
    assert [body.item.xml for body in bodies if isinstance(body, Record)] == ["<a>x</a>"]
