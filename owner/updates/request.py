"""The grammar of the XUpdate working draft of 14 September 2000, checked before any of a request runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from lxml import etree

from ...common import limits
from ...common.errors import InputError, ProofpressError
from ...common.protocol.xupdate import INSERTIONS, NAMESPACE
from ...common.xpath.syntax import parse
from ..policy.model import XML_SPACE

OPERATIONS = (*INSERTIONS, "update", "rename", "remove")

_LITERAL = "literal"
_INSTRUCTIONS = (*OPERATIONS, "variable", "value-of", "if")
_STRING = ("text", "value-of", "if")
_CONTENT = (*_STRING, "element", "attribute", "comment", "processing-instruction", _LITERAL)
_XPATHS = ("select", "test", "child")


class _Form(NamedTuple):
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    children: tuple[str, ...] = ()


_FORMS = {
    "modifications": _Form((), ("version",), _INSTRUCTIONS),
    "insert-before": _Form(("select",), (), _CONTENT),
    "insert-after": _Form(("select",), (), _CONTENT),
    "append": _Form(("select",), ("child",), _CONTENT),
    "update": _Form(("select",), (), _STRING),
    "rename": _Form(("select",), (), _STRING),
    "remove": _Form(("select",)),
    "variable": _Form(("name", "select")),
    "value-of": _Form(("select",)),
    "if": _Form(("test",)),  # holds whatever may stand in its place
    "element": _Form(("name",), ("namespace",), _CONTENT),
    "attribute": _Form(("name",), ("namespace",), _STRING),
    "text": _Form((), (), _STRING),
    "comment": _Form((), (), _STRING),
    "processing-instruction": _Form(("name",), (), _STRING),
}


def kind_of(element: etree._Element) -> str:
    """An XUpdate element's local name, or "literal"."""
    name = etree.QName(element)
    return name.localname if name.namespace == NAMESPACE else _LITERAL


def is_literal(element: etree._Element) -> bool:
    return kind_of(element) == _LITERAL


def prefixes_at(element: etree._Element) -> dict[str, str]:
    return {prefix: uri for prefix, uri in element.nsmap.items() if prefix}


@contextmanager
def blaming(element: etree._Element) -> Iterator[None]:
    """Puts the element's line before the message of an error that does not yet have one."""
    try:
        yield
    except ProofpressError as error:
        if str(error).startswith("XUpdate line "):
            raise
        raise type(error)(f"XUpdate line {element.sourceline}: {error}") from None


def check_request(tree: etree._ElementTree) -> None:
    root = tree.getroot()
    with blaming(root):
        if kind_of(root) != "modifications":
            raise InputError(f"the root must be <modifications> in the namespace {NAMESPACE}")
        if root.get("version", "1.0") != "1.0":
            raise InputError(f"the XUpdate version must be 1.0, not {root.get('version')!r}")
    instructions = 0
    pending: list[tuple[etree._Element, tuple[str, ...]]] = [(root, ("modifications",))]
    while pending:
        element, allowed = pending.pop()
        with blaming(element):
            inside = _check_element(element, allowed)
            instructions += allowed == _INSTRUCTIONS
            if instructions > limits.UPDATE_INSTRUCTIONS:
                raise InputError(f"more than the limit of {limits.UPDATE_INSTRUCTIONS:,} instructions")
        pending += [(child, inside) for child in element.iterchildren(etree.Element, reversed=True)]


def _check_element(element: etree._Element, allowed: tuple[str, ...]) -> tuple[str, ...]:
    """Returns the kinds of children that the element may have."""
    kind, name = kind_of(element), etree.QName(element)
    if name.namespace == NAMESPACE and kind not in _FORMS:
        raise InputError(f"XUpdate has no instruction named {kind!r}")
    if kind not in allowed:
        expected = ", ".join(allowed) or "nothing"
        raise InputError(
            f"<{name.localname}> cannot stand here; XUpdate's namespace is {NAMESPACE}, and it expects: {expected}"
        )
    if kind == _LITERAL:
        return _CONTENT
    form = _FORMS[kind]
    for attribute, value in element.items():
        if attribute[0] != "{" and attribute not in form.required + form.optional:
            raise InputError(f"<{kind}> has no attribute {attribute!r}")
        if attribute in _XPATHS:
            parse(value)
    for attribute in form.required:
        if element.get(attribute) is None:
            raise InputError(f"<{kind}> needs the attribute {attribute!r}")
    inside = allowed if kind == "if" else form.children
    texts = (element.text, *(child.tail for child in element))
    if "text" not in inside and any(text and text.strip(XML_SPACE) for text in texts):
        raise InputError(f"<{kind}> takes no text")
    return inside
