"""The merge of subjects' writes into a draft, and the lineage of several updates."""

import random

import pytest

from proofpress.common.errors import InputError
from proofpress.owner.publishing.merging import merge
from proofpress.owner.store.lineage import Lineage

ONE = '<r><p id="1"><a>1</a></p></r>'
TWO = '<r><p id="1"><a>1</a><b>1</b></p><p id="2"><a>2</a></p></r>'


@pytest.mark.parametrize(
    ("base", "written", "draft", "merged"),
    [
        ("<r><a>1</a></r>", "<r><a>2</a></r>", "<r><a>1</a><b/></r>", "<r><a>2</a><b/></r>"),
        ('<r a="1" b="1"/>', '<r a="2" b="1"/>', '<r a="1" c="1"/>', '<r a="2" c="1"></r>'),
        ("<r><a>1</a></r>", "<r><a>2</a></r>", "<r><a>2</a><b/></r>", "<r><a>2</a><b/></r>"),
        ("<r><v>1</v><v>2</v></r>", "<r><v>1</v></r>", "<r><v>0</v><v>2</v></r>", "<r><v>0</v></r>"),
        ("<r><p/><a/></r>", "<r><a/></r>", "<r><a/><b/></r>", "<r><a/><b/></r>"),
        (ONE, ONE.replace("<a>1", "<a>9"), ONE.replace('"1"', '"1" b="2"'), '<r><p id="1" b="2"><a>9</a></p></r>'),
        ("<r>a<b/>c</r>", "<r>A<b/>c</r>", "<!--<x>--><r>a<b/>C</r>", "<!--<x>--><r>A<b/>C</r>"),
        (
            TWO,
            TWO.replace("<a>1", "<a>9"),
            TWO.replace("<b>1", "<b>8"),
            TWO.replace("<a>1", "<a>9").replace("<b>1", "<b>8"),
        ),
        (
            '<p:r xmlns:p="u" xmlns:q="u"><q:a/></p:r>',
            '<p:r xmlns:p="u" xmlns:q="u"><q:a>1</q:a></p:r>',
            '<p:r xmlns:p="u" xmlns:q="u"><q:a/><p:b/></p:r>',
            '<p:r xmlns:p="u" xmlns:q="u"><q:a>1</q:a><p:b/></p:r>',
        ),
    ],
)
def test_changes_to_different_nodes_are_both_kept(base, written, draft, merged):
    for sides in ((written, draft), (draft, written)):
        assert merge(base.encode(), *(side.encode() for side in sides), may_overlap=True).decode() == merged


def test_what_both_have_added_comes_twice_unless_the_draft_may_have_taken_it_in():
    texts = b"<r><a/></r>", b"<r><a/><w/></r>", b"<r><a/><w/></r>"
    assert merge(*texts, may_overlap=False) == b"<r><a/><w/><w/></r>"
    assert merge(*texts, may_overlap=True) == b"<r><a/><w/></r>"
    assert merge(texts[0], texts[1], b"<r><a/><d/></r>", may_overlap=True) == b"<r><a/><w/><d/></r>"


@pytest.mark.parametrize(
    ("base", "written", "draft", "place"),
    [
        ("<r><a>1</a></r>", "<r><a>2</a></r>", "<r><a>3</a></r>", "/r/a"),
        ("<r><a/></r>", "<r><a>2</a></r>", "<r><a>3</a></r>", "/r/a"),
        ('<r a="1"/>', '<r a="2"/>', "<r/>", "/r/@a"),
        ("<r><a>1</a></r>", "<r><a>2</a></r>", "<r/>", "/r"),
        ("<r><a/></r>", "<r><a>2</a></r>", '<r xmlns="u"><a/></r>', "/r"),
        ("<r><a/></r>", "<r><a>2</a></r>", "<s><a/></s>", "/"),
        ("<r><a/></r>", "<r><a/><w/></r>", "<r><w/><a/></r>", "/r"),
        # Another patient has taken the place of the one who was written to.
        (TWO, TWO.replace("<a>1", "<a>9"), TWO.replace('id="1"', 'id="3"'), "/r"),
        (ONE, ONE.replace("<a>1", "<a>9"), ONE.replace('id="1"', 'id="3"'), "/r/p"),
        # One side removes what the other moves.
        ('<r><p id="1"/><a/><b/></r>', "<r><a/><b/></r>", '<r><a/><b/><p id="1"/></r>', "//p"),
        ("<r><t><p>1</p></t><d/></r>", "<r><t/><d/></r>", "<r><t/><d><p>1</p></d></r>", "//p"),
        # The draft has taken in what was added, and edited it.
        ("<r><a/></r>", '<r><a/><p id="2">x</p></r>', '<r><a/><p id="2">y</p></r>', "/r"),
        ("<r><p><n>A</n></p><p/></r>", "<r><p><n>A</n><x/></p><p/></r>", "<r><p><n>B</n></p><p/></r>", "/r"),
    ],
)
def test_changes_that_may_be_to_one_node_are_a_conflict(base, written, draft, place):
    for sides in ((written, draft), (draft, written)):
        with pytest.raises(InputError, match=f"written at {place}, "):
            merge(base.encode(), *(side.encode() for side in sides), may_overlap=True)


@pytest.mark.parametrize("seed", range(50))
def test_two_lineages_make_one_that_traces_the_same_nodes(seed):
    rng = random.Random(seed)

    def update(size):
        origins = [old for index in range(size) for old in rng.choice([[], [index], [index], [index], [None, index]])]
        origins = origins or [None]
        touched = tuple((index, "text") for index in range(len(origins)) if rng.random() < 0.2)
        starts = [
            (index, old)
            for index, old in enumerate(origins)
            if not index or old != (None if origins[index - 1] is None else origins[index - 1] + 1)
        ]
        return origins, Lineage(tuple(starts), touched)

    first_origins, first = update(20)
    origins, second = update(len(first_origins))
    both = first.then(second)
    for index, middle in enumerate(origins):
        assert both.old_index(index) == (None if middle is None else first_origins[middle])
        assert ((index, "text") in both.touched) == (
            (index, "text") in second.touched or (middle, "text") in first.touched
        )
