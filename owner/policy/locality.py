"""Tells, from a path alone, whether an excerpt of a document is enough to evaluate it.

An excerpt holds some subtrees whole, and the *open* elements above them with their attributes but only some of their
children. A path is *local* if it selects just those nodes of the excerpt that it selects in the whole document. When
in doubt, the answer here is no.
"""

from collections.abc import Collection
from functools import lru_cache

from ...common.xpath.expressions import is_positional, takes_context, walk
from ...common.xpath.syntax import Call, Expression, NameTest, Origin, Path, Step
from .paths import path_branches

WHOLE_NODES = 500  # an element with more elements, comments and instructions than this is never in an excerpt whole
LEAST_BYTES = 50_000  # a smaller document is written as quickly without an excerpt

_DOWNWARD = frozenset({"child", "descendant", "descendant-or-self", "attribute", "self"})
_NAMING = frozenset({"name", "local-name", "namespace-uri"})


@lru_cache(maxsize=8192)
def is_local(path: str, open_names: frozenset[str]) -> bool:
    """`open_names` are the local names of the open elements."""
    return all(_is_local_branch(branch, open_names) for branch in path_branches(path))


def _is_local_branch(path: Expression, open_names: Collection[str]) -> bool:
    if not (isinstance(path, Path) and isinstance(path.start, Origin)):
        return False
    inside = False  # whether the steps so far lead only into subtrees that are there whole
    for step in path.steps:
        if step.axis not in _DOWNWARD or not all(map(_looks_down, step.predicates)):
            return False
        if not inside and any(map(is_positional, step.predicates)):
            return False
        inside = inside or _avoids(step, open_names)
        if not inside and not all(map(_reads_only_start_tag, step.predicates)):
            return False
    return True


def _avoids(step: Step, open_names: Collection[str]) -> bool:
    name = step.test.local if isinstance(step.test, NameTest) else None
    return step.axis == "attribute" or (name is not None and name not in open_names)


def _looks_down(predicate: Expression) -> bool:
    for part in walk(predicate):
        match part:
            case Call("id") | Path(Origin.DOCUMENT):
                return False
            case Path(_, steps) if any(step.axis not in _DOWNWARD for step in steps):
                return False
    return True


def _reads_only_start_tag(predicate: Expression) -> bool:
    for part in walk(predicate):
        match part:
            case Path(Origin.CONTEXT, (Step("attribute", _, ()),)):
                pass
            case Path():
                return False
            case Call(name) if takes_context(part) and name not in _NAMING:
                return False
    return True
