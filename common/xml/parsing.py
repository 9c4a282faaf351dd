"""libxml2's parser as Proofpress sets it up, and its errors in words that a user can act on."""

import re
import threading
from contextlib import suppress
from functools import cache

from lxml import etree

from .. import limits
from ..errors import InputError
from .encoding import NOT_UTF8, line_at

TOO_DEEP = f"elements nest deeper than the limit of {limits.DOCUMENT_DEPTH:,}"
AMPLIFIED = "Maximum entity amplification"

_BEFORE_DOCTYPE = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s++|<!--.*?-->|<\?.*?\?>)*+", re.DOTALL)
_REWORDED = {
    "Excessive depth": TOO_DEEP,
    AMPLIFIED: "entities or default attributes expand past the limit for a file of this size",
    "Maximum entity nesting": "entities nest too deeply",
    "Invalid bytes in character encoding": f"these bytes are not UTF-8; {NOT_UTF8}",
    "Content error in the internal subset": "a DTD's declaration was expected",
    "Document is empty": "the file is empty",
    "Start tag expected": "this is not XML: a start tag was expected",
    "xmlParseEntityRef: no name": "a bare & must be written &amp;",
    "EntityRef: expecting ';'": "an entity reference lacks its ; (a bare & must be written &amp;)",
    "AttValue: \" or ' expected": "an attribute's value must stand between straight quotes, \" or '",
    "StartTag: invalid element name": "a name must follow <: write a bare < as &lt;, and one DOCTYPE, in capitals",
    "Unregistered error message": "a CDATA section holds a character that XML cannot, such as a control character",
    "CData section not finished": "a CDATA section is never closed with ]]>",
}
_FORBIDDEN_CHARACTER = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]|\xef\xbf[\xbe\xbf]")
_FORBIDDEN_REFERENCE = re.compile(r"CharRef: (?P<words>invalid xmlChar value (?P<code>\d+))")

_per_thread = threading.local()


def new_parser(*, with_dtd: bool = False, huge: bool = True) -> "etree.XMLParser[etree._Element]":
    """A parser of UTF-8. One `with_dtd` must be given a resolver, and its log must be read: it does not raise."""
    return etree.XMLParser(
        encoding="utf-8",
        huge_tree=huge,
        ns_clean=True,
        collect_ids=False,
        resolve_entities=True if with_dtd else "internal",
        load_dtd=with_dtd,
        attribute_defaults=with_dtd,
        recover=with_dtd,
    )


def prolog_end(data: bytes) -> int:
    """Where the DOCTYPE starts, or else the root element."""
    prolog = _BEFORE_DOCTYPE.match(data)
    return prolog.end() if prolog else 0


def has_doctype(data: bytes) -> bool:
    return data.startswith(b"<!DOCTYPE", prolog_end(data))


def parse_plain(data: bytes, name: str, *, huge: bool = True) -> etree._ElementTree:
    """Parse UTF-8 that has no DOCTYPE. Unless `huge`, libxml2 refuses a depth over 256 and a text over 10 MB."""
    if has_doctype(data):
        raise InputError(f"{name}, line {line_at(data, prolog_end(data))}: a DOCTYPE is not allowed here")
    if not hasattr(_per_thread, "parsers"):
        _per_thread.parsers = {each: new_parser(huge=each) for each in (True, False)}
    parser = _per_thread.parsers[huge]
    try:
        root = etree.fromstring(data, parser)
    except etree.XMLSyntaxError as error:
        errors = parser.error_log.filter_from_errors()
        raise InputError(describe(errors[0], name, data) if errors else f"{name}: {error.msg}") from None
    # lxml overlooks an error, such as an undeclared prefix, when a warning follows it.
    if errors := parser.error_log.filter_from_errors():
        raise InputError(describe(errors[0], name, data))
    return tidy_tree(root, data)


def parse_within_depth(data: bytes, name: str) -> etree._ElementTree:
    """As `parse_plain` and `check_depth`. Most documents keep to libxml2's lower limits, and so need no check."""
    with suppress(InputError):
        return parse_plain(data, name, huge=False)
    check_depth(tree := parse_plain(data, name), name)
    return tree


def tidy_tree(root: etree._Element, data: bytes) -> etree._ElementTree:
    """The tree of `root`, without the empty text nodes that libxml2 makes of empty CDATA sections in `data`."""
    if b"<![CDATA[]]>" in data:
        for node in root.iter():
            if node.text == "" and isinstance(node.tag, str):
                node.text = None
            if node.tail == "":
                node.tail = None
    return root.getroottree()


def describe(error: etree._LogEntry, name: str, data: bytes = b"") -> str:
    """Given the `data` that was parsed, this names a forbidden character, which libxml2 blames on what surrounds it."""
    if (found := _FORBIDDEN_CHARACTER.search(data)) and (line := line_at(data, found.start())) <= error.line:
        where = " in a CDATA section" if error.type_name == "ERR_CDATA_NOT_FINISHED" else ""
        return f"{name}, line {line}: {_forbidden(ord(found[0].decode()), where)}"
    message = " ".join(error.message.split())
    cause = next((words for start, words in _REWORDED.items() if message.startswith(start)), message)
    if reference := _FORBIDDEN_REFERENCE.search(message):
        cause = f"{reference['words']}: {_forbidden(int(reference['code']), ', even as a reference')}"
    elif message.endswith("Empty XML namespace is not allowed"):
        cause = f"{message}; only XML 1.1 can undeclare a prefix, and Proofpress signs XML 1.0, so remove this"
    return f"{name}, line {error.line}: {cause}"


def check_characters(data: bytes, name: str) -> None:
    """For text that libxml2 would not check."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"{name}, line {line_at(data, error.start)}: these bytes are not UTF-8; {NOT_UTF8}") from None
    if found := _FORBIDDEN_CHARACTER.search(data):
        raise InputError(f"{name}, line {line_at(data, found.start())}: {_forbidden(ord(found[0].decode()), '')}")


def _forbidden(code: int, where: str) -> str:
    if 0 < code < ord(" "):
        return (
            f"XML 1.0 cannot hold the control character U+{code:04X}{where}, and XML 1.1 is read as 1.0; "
            "remove it, or write the value in Base64"
        )
    return f"XML cannot hold the character U+{code:04X}{where}; remove it, or write the value in Base64"


def check_depth(tree: etree._ElementTree, name: str) -> None:
    """libxml2 stops at a depth of its own, a little past ours."""
    try:
        too_deep = _elements_at_depth(limits.DOCUMENT_DEPTH + 1)(tree)
    except etree.XPathEvalError:
        raise InputError(f"{name}: over ten million elements at one depth, which is more than XPath can hold") from None
    if too_deep:
        raise InputError(f"{name}, line {too_deep[0].sourceline}: {TOO_DEEP}")


@cache
def _elements_at_depth(depth: int) -> etree.XPath:
    return etree.XPath("/*" * depth)
