"""Reads from a request alone where it may write."""

from dataclasses import dataclass

from lxml import etree

from ...common.proof.marks import RESTRICTED
from ...common.protocol.xupdate import INSERTIONS
from ...common.xpath.binding import checked_namespaces
from ...common.xpath.expressions import branches, expanded_name
from ...common.xpath.syntax import Expression, Literal, NameTest, Operation, Origin, Path, Step, parse
from ..policy.locality import is_local
from ..policy.paths import USER
from ..updates.request import OPERATIONS, check_request, kind_of, prefixes_at
from . import NotLocalError

_MOST_PLACES = 200


@dataclass(frozen=True)
class Keyed:
    """All that is selected lies in elements that have this attribute, with this value."""

    attribute: str  # expanded
    value: str
    only_appends: bool  # and to those very elements, so what they hold does not matter


@dataclass(frozen=True)
class Named:
    """Content is appended to the element that these expanded names lead to from the top."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class Targets:
    places: list[Keyed | Named]
    selects: list[str]
    inserts: bool


def targets_of(request: etree._ElementTree, user: str) -> Targets:
    check_request(request)
    for element in request.iter(etree.Element):
        kind = kind_of(element)
        reads_view = kind in ("variable", "if") or (kind == "value-of" and parse(element.attrib["select"]) != USER)
        if reads_view or (kind == "append" and "child" in element.attrib):
            raise NotLocalError("the request reads the view")
    operations = [each for each in request.getroot().iterchildren(etree.Element) if kind_of(each) in OPERATIONS]
    if len(operations) > _MOST_PLACES:
        raise NotLocalError("there are too many operations")
    places = [place for operation in operations for place in _places(operation, user)]
    if len(places) > _MOST_PLACES:
        raise NotLocalError("there are too many places to look up")
    selects = [operation.attrib["select"] for operation in operations]
    return Targets(places, selects, any(kind_of(operation) in INSERTIONS for operation in operations))


def _places(operation: etree._Element, user: str) -> list[Keyed | Named]:
    select, prefixes = operation.attrib["select"], checked_namespaces(prefixes_at(operation), None)
    # The view has names and values that the source has not, and no lookup would find them.
    if RESTRICTED in select or user == RESTRICTED or not is_local(select, frozenset()):
        raise NotLocalError("a selection is not local")
    appends = kind_of(operation) == "append" and all(
        kind_of(child) != "attribute" for child in operation.iterchildren(etree.Element)
    )
    return [_place(branch, appends, prefixes, user) for branch in branches(parse(select))]


def _place(path: Expression, appends: bool, prefixes: dict[str, str], user: str) -> Keyed | Named:
    steps = path.steps if isinstance(path, Path) else ()
    for step in reversed(steps):
        for test in (each for predicate in step.predicates for each in branches(predicate, ("and",))):
            match test:
                case Operation("=", (Path() as key, value) | (value, Path() as key)) if (
                    name := _attribute(key, prefixes)
                ) and (isinstance(value, Literal) or value == USER):
                    return Keyed(
                        name, value.value if isinstance(value, Literal) else user, appends and step is steps[-1]
                    )
    names = [_name(step, "child", prefixes) for step in steps]
    if not (appends and names and all(names)):
        raise NotLocalError("a selection names no attribute's value")
    return Named(tuple(filter(None, names)))


def _attribute(path: Path, prefixes: dict[str, str]) -> str | None:
    return _name(path.steps[0], "attribute", prefixes) if path.start is Origin.CONTEXT and not path.steps[1:] else None


def _name(step: Step, axis: str, prefixes: dict[str, str]) -> str | None:
    test = step.test
    if step.axis == axis and not step.predicates and isinstance(test, NameTest) and test.prefix in (None, *prefixes):
        return expanded_name(test, prefixes)
    return None
