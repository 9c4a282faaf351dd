"""Whoever saves a reply chooses its query and its anchors, and can prove nothing false with narrowing ones."""

import json
from dataclasses import replace

import pytest
from lxml import etree

from proofpress.common.proof.anchors import WHOLE_VIEW, Choice, CountOf, Step
from proofpress.common.proof.statements import Question
from proofpress.subject import IncompleteError, TamperedError
from proofpress.subject.state import SubjectFolder
from tests.support.liar import Forgery, ask_and_save
from tests.verifier.lies.narrowing import BOTH, FIRST, IN_RANGE, LAST, ON_SHELF
from tests.verifier.lies.trust import signed_again
from tests.verifier.pharmacy import STOCK


def claiming(pharmacy, saved, xpath, anchors=None, name="cora"):
    saved = Forgery(saved)
    changes = {"query": json.dumps(json.loads(saved["Question"].get("query")) | {"xpath": xpath})}
    if anchors:
        changes["anchors"] = json.dumps(anchors, default=vars)
    return signed_again(saved, Question, SubjectFolder(pharmacy.world.home(name), None).key, **changes).done()


@pytest.mark.parametrize(
    ("asked", "claimed"),
    [
        (ON_SHELF, ON_SHELF.replace("s1", "s2")),
        (ON_SHELF, "//drug[@shelf = 's1']"),
        ("count(//drug)", "//drug"),
        (FIRST, "/stock/drug[position() <= 2]/name"),
        (FIRST, LAST),
        ("name(/stock/drug[1])", "/stock/drug[1]"),
        (IN_RANGE, IN_RANGE.replace("69", "72")),
        (BOTH, "//drug[@shelf = 's1']/name"),
    ],
)
def test_a_narrow_reply_does_not_answer_a_wider_query(clinic, asked, claimed):
    pharmacy = clinic.pharmacy
    saved = pharmacy.saved("cora", asked)
    assert claiming(pharmacy, saved, asked).outcome() == saved.outcome() != {"error": "incomplete"}
    with pytest.raises(IncompleteError, match="cut for another query"):
        claiming(pharmacy, saved, claimed).verify()


def test_a_saver_cannot_add_an_option_to_a_choice(clinic):
    pharmacy, absent = clinic.pharmacy, BOTH.replace("d7", "d0")
    (none, *_), (choice, *searches) = (pharmacy.ask("cora", each).query.anchors for each in (absent, BOTH))
    anchors = [Choice((*none.options, *choice.options)), *searches]
    with pytest.raises(IncompleteError, match="cut for another query"):
        claiming(pharmacy, pharmacy.saved("cora", absent), BOTH, anchors).verify()


def test_the_whole_view_does_not_stand_in_for_a_count_of_hidden_matches(clinic):
    pharmacy, xpath = clinic.pharmacy, "count(//pack[@code = '700'])"
    assert pharmacy.saved("tim", xpath).outcome()["result"] == 1
    with pytest.raises(IncompleteError, match="cut for another query"):
        claiming(pharmacy, pharmacy.saved("tim", "/"), xpath, [WHOLE_VIEW], "tim").verify()


def test_a_count_alone_does_not_let_the_whole_view_come_without_its_searches(clinic):
    pharmacy, xpath = clinic.pharmacy, "count(//pack[@code = '700'])"
    count = pharmacy.ask("tim", xpath).query.anchors[0].options[0]
    saved = Forgery(pharmacy.saved("tim", "/"))
    saved["//Values"].addprevious(etree.Element("Narrowing", choices="whole"))
    assert isinstance(count, CountOf)
    assert claiming(pharmacy, saved.done(), xpath, [count], "tim").outcome() == {"error": "incomplete"}


def test_a_reply_to_a_basic_plan_still_verifies(clinic):
    assert ask_and_save(clinic.pharmacy.world, "cora", STOCK, ON_SHELF, planning="basic").outcome()["result"] == 12


def test_malformed_narrowing_anchors_are_refused(clinic):
    pharmacy = clinic.pharmacy
    few, passing = (pharmacy.ask("cora", each).query.anchors[0].options[0] for each in (FIRST, IN_RANGE))
    spans = (replace(passing.test.span, low=low) for low in ("", "0", "1x", "1" * 200))
    tests = [replace(passing.test, value="1"), *(replace(passing.test, span=span) for span in spans)]
    for anchor in (
        Choice(()),
        Choice((Choice((few,)),)),
        CountOf(()),
        CountOf((Step("\0"),)),
        replace(few, count=0),
        *(replace(passing, test=test) for test in tests),
    ):
        with pytest.raises(TamperedError, match="the saved question cannot be read"):
            claiming(pharmacy, pharmacy.saved("cora", FIRST), FIRST, [anchor]).verify()
