"""Proves that a reply holds every element that passes a test at the end of a path.

An element passes because of a *witness*: the attribute, text or element that the test's steps lead to. Witnesses are
counted, in the structure, a value tree or an index. So each is demanded, with a lift that reaches the element.

The invariant has two halves. An element that passes in the view is whole in the reply. An element that fails in the
view fails in the reply too, even if the reply shows part of it for another reason. Where the counts cannot promise
both, every element of that path node is demanded whole.
"""

from collections.abc import Iterator, Sequence

from .anchors import Passing, PathTest
from .demands import Demand, Demands
from .lifts import OWN_SUBTREE, subtree_above
from .marks import ELEMENT, RESTRICTED, TEXT, Sight
from .orders import Span, text_key
from .structure import PathNode
from .survey import CannotTellError, Obstacle, Survey, depth_of


def demand_passing(anchor: Passing, survey: Survey, demands: Demands) -> list[Obstacle]:
    """Adds to `demands`. Gives the reason wherever the test could not be used."""
    obstacles: list[Obstacle] = []
    for tested in survey.elements(survey.top, anchor.steps):
        try:
            found = witnesses(tested, anchor.test, survey)
        except CannotTellError as error:
            obstacles.append(error.obstacle)
            demands.add(Demand(tested), OWN_SUBTREE)
            continue
        # What $USER rules add is in no count, and may make any element above it pass. Those are on a trail.
        demands.whole_if_on_trail.add(tested)
        demands.keep_live(tested)
        for witness in found:
            demands.add(witness, subtree_above(depth_of(witness.path) - depth_of(tested)))
            if anchor.test.span and witness.path.kind == TEXT and witness.path.parent:
                demands.whole_if_shown.add(witness.path.parent)  # bare, it would read as '', which may be in the range
    return obstacles


def witnesses(tested: PathNode, test: PathTest, survey: Survey, *, exact: bool = False) -> list[Demand]:
    """Demands that every witness beneath `tested` meets, and with `exact` no other node. No node meets two."""
    holders = survey.elements(tested, test.steps, exact=exact)
    if test.attribute is not None:
        paths = [path for holder in holders for path in survey.descent.attributes(holder, test.attribute)]
    elif test.value is not None or test.span:
        paths = [path for holder in holders for path in _texts(holder, survey)]
    else:
        paths = holders
    found = [demand for path in paths for demand in _passing_at(path, test, survey)]
    if test.single:
        require_single(tested, test, found, survey)
    return found


def require_single(tested: PathNode, test: PathTest, found: Sequence[Demand], survey: Survey) -> None:
    """Proves that no tested element has two nodes at the end of the test's steps, whatever their values."""
    if not test.steps or not found:
        return  # an element has one string value, and one attribute of a name
    # An index speaks only for its own path node, or it would tell of nodes that its reader may not see.
    if len(found) > 1 or found[0].path.kind == ELEMENT or survey.index(found[0].path).shared_depth >= depth_of(tested):
        raise CannotTellError("repeated")


def _texts(holder: PathNode, survey: Survey) -> list[PathNode]:
    """Unless every holder is a leaf with readable text, some string value is one that no value tree holds."""
    texts = survey.descent.children(holder, TEXT)
    if sum(text.count for text in texts) != holder.count:
        raise CannotTellError("mixed")
    return texts


def _passing_at(path: PathNode, test: PathTest, survey: Survey) -> Iterator[Demand]:
    sight = survey.sight(path)
    if test.span:
        if sight != Sight.HIDDEN:
            yield _within(path, test.span, test.numbers, survey)
    elif test.value is None:
        if sight != Sight.HIDDEN:
            yield Demand(path)
    elif path.kind == TEXT and not test.value:
        raise CannotTellError("empty")
    elif sight == Sight.RESTRICTED and test.value == RESTRICTED:
        yield Demand(path)
    elif sight == Sight.READ or path.marks.searchable:
        yield Demand(path, test.value)
    elif test.single:
        raise CannotTellError("restricted")  # it is no witness, and yet it may be a second node


def _within(path: PathNode, span: Span, numbers: bool, survey: Survey) -> Demand:
    index = survey.index(path)
    if numbers and index.non_numbers:
        raise CannotTellError("non-number")
    if path.kind == TEXT and text_key("") in survey.evidence.within(index, span):
        raise CannotTellError("empty")  # an empty element has no text node, which could meet the demand
    return Demand(path, span)
