"""The twin of `test_lies`: here the publisher is honest, and the subject who saves the reply lies to its checker.

Such a subject can ask with any anchors, and signs whatever question it likes over what it gets.
"""

import json
import random
from dataclasses import replace

import pytest

from proofpress.common.errors import IncompleteError, InputError, TamperedError
from proofpress.common.proof import directory
from proofpress.common.proof.statements import Question, sign
from proofpress.common.protocol import messages
from proofpress.common.xml import wire
from proofpress.common.xpath.query import PLANNINGS
from proofpress.common.xpath.results import to_plain
from proofpress.subject import verify
from proofpress.subject.saved import Asked
from proofpress.subject.state import SubjectFolder
from tests.services.tools import post
from tests.support.liar import Forgery, stubbed
from tests.support.queries import QueryMaker
from tests.support.world import parse
from tests.verifier import reference
from tests.verifier.clinic import CLINIC, NAMESPACES, source
from tests.verifier.random_worlds import seeds

THIRD, NOBODY, BY_NUMBER = "//patient[@id='p3']", "//patient[@id='p0']", "//patient[@ssn='300']/name"
NARROWED = ["count(//patient)", "count(//patient[@ward='east'])", "(//name)[2]", "/clinic/patient[last()]/name"]
NARROWED += ["//patient[*/@*='J45']", "/clinic[patient/name='Hal']/team", "count(//*[@ssn='300'])", "boolean(//note)"]
WHOLE = {"steps": [], "test": None, "take": "subtree", "attribute": None}


def plan(xpath, namespaces=NAMESPACES, planning="basic"):
    return json.loads(json.dumps(Asked(xpath, namespaces).compile(planning).anchors, default=vars))


def reply_to(clinic, name, anchors, document=CLINIC):
    folder = SubjectFolder(clinic.world.home(name), None)
    known_as = directory.subject_key(folder.trust().token)
    body = messages.encode(subject=known_as, document=document, anchors=anchors, have=[])
    status, reply = post(folder.key, clinic.world.url, messages.QUERY, body)
    return reply if status == 200 else None


def claim(clinic, name, xpath, anchors, *, reply=None, asked=(), signer=None, fields=()):
    """A saved reply in which `name` says that its reply to `anchors` answers `xpath`."""
    reply = reply or reply_to(clinic, name, anchors)
    checkpoint = reference.statement_digest(reference.parse(reply).find("Trust/Checkpoint"))
    query = json.dumps(vars(Asked(xpath, NAMESPACES)) | dict(asked))
    question = replace(Question(CLINIC, query, json.dumps(anchors), checkpoint), **dict(fields))
    signed = sign(question, SubjectFolder(clinic.world.home(signer or name), None).key)
    return f"{wire.envelope('SavedReply')}{signed.xml}".encode() + reply + b"</SavedReply>"


def check(clinic, saved):
    return verify(saved, clinic.world.owner_key)


def test_a_wider_reply_proves_a_narrower_query(clinic):
    for anchors in (plan("string(//name)"), [WHOLE], plan("//name | //team")):
        assert check(clinic, claim(clinic, "dora", "string(//name)", anchors)).result == "Ada"


@pytest.mark.parametrize(
    ("name", "xpath", "cut_for"),
    [
        ("dora", "//patient", NOBODY),
        ("dora", THIRD, NOBODY),
        ("dora", "/", "//patient"),
        ("dora", "//name", "/clinic/name"),
        ("dora", "string(//patient/note)", "//patient/name"),
        ("dora", THIRD, f"{THIRD}/@id"),
        ("dora", "//patient/@*", "//patient/@id"),
        ("dora", "//patient[name='Cy']", "//patient[note='Cy']"),
        ("nina", BY_NUMBER, "/"),  # the whole view, but not the search of a hidden attribute
        ("nina", BY_NUMBER, "//patient | //team[@ssn='300']"),
    ],
)
def test_a_reply_that_was_cut_for_another_query_is_refused(clinic, name, xpath, cut_for):
    with pytest.raises(IncompleteError, match="cut for another query"):
        check(clinic, claim(clinic, name, xpath, plan(cut_for)))


def test_the_right_anchors_over_a_narrower_reply_are_refused(clinic):
    with pytest.raises(IncompleteError):
        check(clinic, claim(clinic, "dora", "//patient", plan("//patient"), reply=reply_to(clinic, "dora", plan("1"))))


@pytest.mark.parametrize(
    "lookalike", [{"attribute": "id"}, {"take": "name"}, {"test": {"on": "self", "name": "", "value": "x"}}]
)
def test_an_anchor_that_only_looks_like_the_whole_view_covers_nothing(clinic, lookalike):
    reply = reply_to(clinic, "dora", plan("1"))
    with pytest.raises((IncompleteError, TamperedError), match=r"another query|cannot be read"):
        check(clinic, claim(clinic, "dora", "//patient", [WHOLE | lookalike], reply=reply))


def test_a_search_that_the_query_does_not_make_is_refused(clinic):
    with pytest.raises(IncompleteError, match="cut for another query"):
        check(clinic, claim(clinic, "nina", "//patient", plan("//patient") + plan(BY_NUMBER)))


@pytest.mark.parametrize(
    ("xpath", "cut_for", "asked"),
    [
        ("//patient[@id=$id]", NOBODY, {"variables": {"id": "p3"}}),
        ("//c:room", "//c:room", {"namespaces": {"c": "urn:rooms"}}),
        ("//room", "//room", {"default_namespace": "urn:rooms"}),
    ],
)
def test_bindings_are_part_of_the_query(clinic, xpath, cut_for, asked):
    with pytest.raises(IncompleteError, match="cut for another query"):
        check(clinic, claim(clinic, "dora", xpath, plan(cut_for), asked=asked))


def test_a_narrow_view_cannot_pass_for_anothers(clinic):
    own = reply_to(clinic, "p3", [WHOLE])
    assert check(clinic, claim(clinic, "p3", "count(//patient)", [WHOLE])).subject == "p3"
    with pytest.raises(TamperedError, match="not one that this subject asked"):
        check(clinic, claim(clinic, "p3", "/", [WHOLE], signer="p4"))
    with pytest.raises(TamperedError, match="signature on the Configuration"):
        check(clinic, claim(clinic, "p3", "/", [WHOLE], reply=own.replace(b'subject="p3"', b'subject="p4"')))
    for stolen, signer in ((("Trust/Configuration",), "p4"), (("Trust",), "p4"), (("Users",), "p3")):
        mixed = clinic.reply("p3").borrow(clinic.reply("p4"), *stolen).done().reply
        with pytest.raises((TamperedError, IncompleteError)):
            check(clinic, claim(clinic, "p3", "/", [WHOLE], reply=mixed, signer=signer))


def test_a_former_configuration_cannot_be_used_under_a_later_checkpoint(clinic):
    as_doctor = clinic.reply("dora").borrow(clinic.reply("nina", url=clinic.stale), "Trust/Configuration")
    with pytest.raises(TamperedError):
        check(clinic, claim(clinic, "nina", "/", [WHOLE], reply=as_doctor.done().reply))


def test_a_subscribers_question_cannot_go_unsigned(clinic):
    saved = Forgery(clinic.saved("dora", THIRD))
    del saved["Question"].attrib["key"], saved["Question"].attrib["signature"]
    with pytest.raises(TamperedError, match="not one that this subject asked"):
        check(clinic, saved.done().reply)


def test_a_reply_is_about_its_own_document_and_holds_an_answer(clinic):
    with pytest.raises(TamperedError, match="about the document"):
        check(clinic, claim(clinic, "dora", "/", [WHOLE], fields={"document": "board.xml"}))
    absent = reply_to(clinic, "nina", [WHOLE], "board.xml")
    with pytest.raises(TamperedError, match="holds no answer"):
        check(clinic, claim(clinic, "nina", "/", [WHOLE], reply=absent, fields={"document": "board.xml"}))
    with pytest.raises(TamperedError, match="whose view"):
        check(clinic, claim(clinic, "olaf", "/", [WHOLE]))


def test_a_subject_cannot_make_a_visible_part_seem_withheld(clinic):
    saved = Forgery(clinic.saved("dora", THIRD)).change("//e[@n='c:diagnosis']", stubbed)
    with pytest.raises(IncompleteError):
        check(clinic, saved.done().reply)


MALFORMED = ["", "null", "[]", "{}", "[null]", '"/"', "[" * 100_000, '{"xpath": 1}', '{"xpath": "/", "more": 1}']
MALFORMED += ['{"xpath": "/", "variables": {"v": [1]}}', '{"xpath": "/", "namespaces": {"\\ud800": "u"}}', "9" * 5000]
MALFORMED_ANCHORS = [[WHOLE | {"take": "all"}], [WHOLE] * 300, [WHOLE | {"steps": [{"name": "\0"}]}], [{"steps": 1}]]


@pytest.mark.parametrize(
    "fields",
    [{field: text} for field in ("query", "anchors") for text in MALFORMED]
    + [{"anchors": json.dumps(anchors)} for anchors in MALFORMED_ANCHORS],
    ids=lambda fields: str(fields)[:50],
)
def test_a_malformed_question_fails_verification(clinic, fields):
    with pytest.raises((TamperedError, IncompleteError), match=r"cannot be read|another query"):
        check(clinic, claim(clinic, "dora", "/", [WHOLE], reply=clinic.ask("dora").reply, fields=fields))


@pytest.mark.parametrize(
    "asked",
    [{"xpath": "//["}, {"version": "9"}, {"xpath": "$v", "variables": {"v": 10**400}}, {"namespaces": {"": ""}}],
    ids=["syntax", "version", "number", "prefix"],
)
def test_a_query_that_cannot_be_evaluated_has_no_result(clinic, asked):
    with pytest.raises(InputError):
        check(clinic, claim(clinic, "dora", "/", [WHOLE], asked=asked))


def altered(rng, anchors, others):
    """The anchors with one of them dropped, swapped, widened or narrowed, or with more."""
    anchors = json.loads(json.dumps(anchors))
    place = rng.randrange(len(anchors))
    if options := anchors[place].get("options"):  # the saver may pick an option itself, as it is or altered
        anchors[place] = rng.choice(options)
    chosen = anchors[place]
    test = chosen.get("test") or {}
    steps = chosen.get("steps") or [{}]
    rng.choice(
        [
            lambda: None,
            lambda: anchors.remove(chosen),
            lambda: chosen.update(count=1, siblings=False, whole=False),
            lambda: test.update(value="Cy", single=False, numbers=False),
            lambda: anchors.extend(others),
            lambda: chosen.update(rng.choice(others)),
            lambda: chosen.update(take=rng.choice(["subtree", "name", "attribute", "search"])),
            lambda: chosen.update(test=None, take="subtree", attribute=None),
            lambda: chosen.update(WHOLE, steps=chosen.get("steps", [])[:-1]),
            lambda: rng.choice(steps).update(name=None),
            lambda: rng.choice(steps).update(descendant=rng.random() < 0.5),
        ]
    )()
    return anchors


@pytest.mark.parametrize("seed", seeds(3))
def test_whatever_anchors_pass_give_the_true_answer(clinic, seed):
    rng, passed, refused = random.Random(seed), 0, 0
    maker = QueryMaker(rng, parse(source()))

    def told(name, xpath, namespaces, anchors):
        answer = check(clinic, claim(clinic, name, xpath, anchors, asked={"namespaces": namespaces}))
        return repr(to_plain(answer.result))

    for _ in range(30):
        name, (xpath, namespaces) = rng.choice(["dora", "nina", "nina", "p3"]), maker.query()
        if rng.random() < 0.3:
            xpath = rng.choice(NARROWED)
        honest, start = (plan(xpath, namespaces, planning) for planning in ("basic", rng.choice(PLANNINGS)))
        anchors = altered(rng, start, plan(rng.choice([THIRD, BY_NUMBER, "//name", "//@ward", "//*[.='Cy']"])))
        if reply_to(clinic, name, anchors) is None:
            continue
        try:
            result = told(name, xpath, namespaces, anchors)
        except (IncompleteError, TamperedError):
            refused += 1
        else:
            passed += 1
            assert result == told(name, xpath, namespaces, honest), (xpath, anchors)
    assert passed and refused
