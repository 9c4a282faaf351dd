"""Functions that read and write JSON (sections 17.4 and 17.5), and `serialize`, which writes XML or JSON."""

import json
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from lxml import etree

from ...syntax import NOT_XML
from ..atomics import cast, text_of
from ..errors import XPathError
from ..items import ArrayItem, FunctionItem, Items, MapItem, described, is_number
from ..nodes import TreeNode, wrap
from ..sequence_types import call
from .registry import FUNCTIONS_NAMESPACE, function, option
from .trees import serialized

_SPECIAL = re.compile(r"[\x00-\x1f\x7f-\x9f\\\ud800-\udfff\ufffe\uffff]")
_SHORT_ESCAPES = dict(zip('\b\f\n\r\t\\"/', 'bfnrt\\"/', strict=True))
_ESCAPE = r'\\(?:[bfnrt\\"/]|u[0-9a-fA-F]{4})'
_SERIALIZATION_PARAMETERS = frozenset(
    "method item-separator indent omit-xml-declaration encoding allow-duplicate-names media-type".split()
)


class _JsonNumber(str):
    """A number, as it was written."""


def _loaded(text: str, options: MapItem | None) -> Any:
    """An object comes as a tuple of pairs, since it may repeat a key."""

    def refuse(word: str) -> NoReturn:
        raise ValueError(f"{word} is not a value")

    try:
        return json.loads(
            text.removeprefix("\ufeff"),
            strict=not option(options, "liberal", "boolean", False),
            object_pairs_hook=tuple,
            parse_int=_JsonNumber,
            parse_float=_JsonNumber,
            parse_constant=refuse,
        )
    except ValueError as error:
        raise XPathError("FOJS0001", f"the text is not JSON: {error}") from None


def _escape(match: re.Match[str]) -> str:
    return "\\" + _SHORT_ESCAPES.get(match[0], f"u{ord(match[0]):04X}")


def _string_reader(options: MapItem | None) -> Callable[[str], str]:
    """What becomes of the characters of a JSON string that XML cannot hold."""
    fallback = option(options, "fallback", "function(string) as string", None)
    if option(options, "escape", "boolean", False):
        if fallback:
            raise XPathError("FOJS0005", "the options 'escape' and 'fallback' do not go together")
        return lambda text: _SPECIAL.sub(_escape, text)
    return lambda text: NOT_XML.sub(lambda match: call(fallback, [_escape(match)])[0] if fallback else "\ufffd", text)


@function("parse-json(string?; map(*)=) item()?")
def _parse_json(text: str, options: MapItem | None = None) -> Items:
    duplicates = option(options, "duplicates", "string", "use-first", ("reject", "use-first", "use-last"))
    string = _string_reader(options)

    def items(value: Any) -> Items:
        match value:
            case tuple():
                return [MapItem.of([(string(key), items(inner)) for key, inner in value], duplicates)]
            case list():
                return [ArrayItem([items(member) for member in value])]
            case str():
                return [float(value) if isinstance(value, _JsonNumber) else string(value)]
        return [] if value is None else [value]

    return items(_loaded(text, options))


@function("json-to-xml(string?; map(*)=) document-node()?")
def _json_to_xml(text: str, options: MapItem | None = None) -> TreeNode:
    duplicates = option(options, "duplicates", "string", "retain", ("reject", "use-first", "retain"))
    option(options, "validate", "boolean", False, (False,))
    string, escaping = _string_reader(options), option(options, "escape", "boolean", False)
    kinds = {tuple: "map", list: "array", _JsonNumber: "number", str: "string", bool: "boolean", type(None): "null"}

    def element(value: Any, key: str | None = None) -> etree._Element:
        made = etree.Element(f"{{{FUNCTIONS_NAMESPACE}}}{kinds[type(value)]}", nsmap={None: FUNCTIONS_NAMESPACE})
        if key is not None:
            made.set("key", key)
            if escaping and "\\" in key:
                made.set("escaped-key", "true")
        if isinstance(value, tuple):
            pairs = [(string(name), inner) for name, inner in value]
            if duplicates != "retain":
                pairs = list(MapItem.of(pairs, duplicates).entries.values())
            made.extend([element(inner, name) for name, inner in pairs])
        elif isinstance(value, list):
            made.extend([element(member) for member in value])
        elif value is not None:
            made.text = (content := string(value) if isinstance(value, str) else text_of(value)) or None
            if escaping and "\\" in content:
                made.set("escaped", "true")
        return made

    return wrap(element(_loaded(text, options)).getroottree())


def _quoted(text: str, *, escaped: bool = False) -> str:
    """With `escaped`, the text's own escapes are kept."""
    if escaped and "\\" in re.sub(_ESCAPE, "", text):
        raise XPathError("FOJS0007", f"{text!r} has an escape that JSON does not")
    special = f'({_ESCAPE})|["/\\x00-\\x1f\\x7f-\\x9f]' if escaped else r'()["/\\\x00-\x1f\x7f-\x9f]'
    return '"' + re.sub(special, lambda match: match[1] or _escape(match), text) + '"'


def _number_text(number: Any) -> str:
    if isinstance(number, float) and not math.isfinite(number):
        raise XPathError("SERE0020", f"JSON has no number {text_of(number)}")
    return text_of(number)


def _object_text(pairs: list[tuple[str, str]], *, may_repeat: bool = False) -> str:
    if not may_repeat and len({json.loads(key) for key, _ in pairs}) < len(pairs):
        raise XPathError("SERE0022", "a JSON object would have one key twice")
    return "{" + ",".join(f"{key}:{value}" for key, value in pairs) + "}"


@function("xml-to-json(node()?; map(*)=) string?")
def _xml_to_json(node: TreeNode, options: MapItem | None = None) -> str:
    option(options, "indent", "boolean", False)  # the standard leaves the layout open
    elements = [child for child in node.children if child.kind == "element"]
    if node.kind == "document-node" and len(elements) == 1:
        return _xml_to_json(elements[0])
    kind = node.name.removeprefix(f"{{{FUNCTIONS_NAMESPACE}}}") if node.name.startswith("{") else ""
    has_text = any(child.kind == "text" and child.text.strip(" \t\r\n") for child in node.children)
    known = all(each.name in ("key", "escaped", "escaped-key") or each.name[0] == "{" for each in node.attributes)
    match kind if node.kind == "element" and known else "":
        case "string" if not elements:
            return _quoted(node.text, escaped=cast(node.source.get("escaped", "0"), "boolean"))
        case "number" if not elements:
            return _number_text(cast(node.text, "double"))
        case "boolean" if not elements:
            return text_of(cast(node.text, "boolean"))
        case "null" if not elements and not has_text:
            return "null"
        case "array" if not has_text:
            return f"[{','.join(map(_xml_to_json, elements))}]"
        case "map" if not has_text and all("key" in each.source.attrib for each in elements):
            return _object_text([(_key_text(each.source), _xml_to_json(each)) for each in elements])
    raise XPathError("FOJS0006", f"{node.name or 'the node'} is not JSON in the form that json-to-xml() gives")


def _key_text(element: etree._Element) -> str:
    return _quoted(element.get("key", ""), escaped=cast(element.get("escaped-key", "0"), "boolean"))


@function("serialize(item()*; item()?=) string")
def _serialize(items: Items, parameters: Any = None) -> str:
    if parameters is not None and not isinstance(parameters, MapItem):
        raise XPathError("SEPM0016", "serialize() takes its parameters only as a map")
    for name, _ in parameters.entries.values() if parameters else ():
        if name not in _SERIALIZATION_PARAMETERS:
            raise XPathError("SEPM0016", f"serialize() does not have the parameter {text_of(name)!r}")
    if option(parameters, "encoding", "string", "utf-8").lower() not in ("utf-8", "utf-16"):
        raise XPathError("SESU0007", "serialize() has only the encodings UTF-8 and UTF-16")
    method = option(parameters, "method", "string", "xml", ("xml", "text", "json"))
    if method == "json":
        return _json_text(items, option(parameters, "allow-duplicate-names", "boolean", False))
    option(parameters, "indent", "boolean", False, (False,))
    option(parameters, "omit-xml-declaration", "boolean", True, (True,))
    return serialized(items, method, option(parameters, "item-separator", "string", None))


def _json_text(items: Items, may_repeat: bool) -> str:
    match items:
        case []:
            return "null"
        case [MapItem(entries)]:
            pairs = [(_quoted(text_of(key)), _json_text(value, may_repeat)) for key, value in entries.values()]
            return _object_text(pairs, may_repeat=may_repeat)
        case [ArrayItem(members)]:
            return f"[{','.join([_json_text(member, may_repeat) for member in members])}]"
        case [TreeNode()]:
            return _quoted(serialized(items))
        case [item] if not isinstance(item, FunctionItem):
            return _number_text(item) if is_number(item) or isinstance(item, bool) else _quoted(text_of(item))
    raise XPathError("SERE0023", f"{described(items)} cannot be one JSON value")
