"""Reads the words, names and types of XPath 3.1. `grammar.py` adds expressions.

XPath reserves no words, so the text is not cut into tokens beforehand. Each rule asks for what may come next.
"""

import re
from collections.abc import Callable, Mapping
from typing import NoReturn, TypeVar

from ..syntax import NCNAME, syntax_error
from .atomics import BASE_TYPES, QName, collapsed
from .sequence_types import (
    ANY_ATOMIC,
    ANYTHING,
    ArrayType,
    AtomicType,
    FunctionType,
    ItemType,
    MapType,
    NodeType,
    SequenceType,
)

SCHEMA_NAMESPACE = "http://www.w3.org/2001/XMLSchema"
KIND_TESTS = frozenset(
    "node text comment namespace-node processing-instruction element attribute document-node schema-element "
    "schema-attribute".split()
)
LOCAL_NAME = re.compile(NCNAME)
STRING_LITERAL = re.compile(r"""(?:'[^']*')+|(?:"[^"]*")+""")
EQNAME = re.compile(rf"(?:Q\{{(?P<uri>[^{{}}]*)\}}|(?P<prefix>{NCNAME}):)?(?P<local>{NCNAME})")

_SYMBOL = re.compile(rf"{NCNAME}|!=|<=|>=|<<|>>|=>|:=|::|//|\.\.|\|\||.", re.DOTALL)
_SPACE = re.compile(r"[ \t\r\n]*")
_COMMENT_MARK = re.compile(r"\(:|:\)")
# A view has no schema, so these are the only types that its nodes have.
_ANNOTATIONS = {
    "element": ("untyped", "anyType"),
    "attribute": ("untypedAtomic", "anyAtomicType", "anySimpleType", "anyType"),
}
_NO_NODE = NodeType("none")

T = TypeVar("T")


class Scanner:
    def __init__(self, text: str, namespaces: Mapping[str, str]) -> None:
        """The empty prefix stands for the default namespace of elements and types."""
        self.text, self.namespaces = text, namespaces
        self.offset = self.after_space(0)

    def fail(self, cause: str | None = None, offset: int | None = None) -> NoReturn:
        unexpected = f"unexpected {self.peek()[:40]!r}" if self.peek() else "it ends too soon"
        raise syntax_error(self.text, self.offset if offset is None else offset, cause or unexpected)

    def after_space(self, offset: int) -> int:
        """Comments count as space, and nest."""
        while (space := _SPACE.match(self.text, offset)) and self.text.startswith("(:", offset := space.end()):
            depth = 0
            for mark in _COMMENT_MARK.finditer(self.text, offset):
                if not (depth := depth + (1 if mark[0] == "(:" else -1)):
                    offset = mark.end()
                    break
            else:
                raise syntax_error(self.text, offset, "this comment is never closed")
        return offset

    def peek(self, offset: int | None = None) -> str:
        match = _SYMBOL.match(self.text, self.offset if offset is None else offset)
        return match[0] if match else ""

    def peek_second(self) -> str:
        return self.peek(self.after_space(self.offset + len(self.peek())))

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self.text, self.offset):
            self.offset = self.after_space(match.end())
        return match

    def accept(self, *symbols: str) -> str:
        """The next symbol if it is one of these, and otherwise nothing."""
        if (symbol := self.peek()) not in symbols:
            return ""
        self.take(_SYMBOL)
        return symbol

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(f"expected {symbol!r}")

    def listed(self, part: Callable[[], T], closer: str) -> tuple[T, ...]:
        """Parts between commas, after the opening bracket."""
        parts = [] if self.peek() == closer else [part()]
        while self.accept(","):
            parts.append(part())
        self.expect(closer)
        return tuple(parts)

    def string(self) -> str | None:
        match = self.take(STRING_LITERAL)
        return match[0][1:-1].replace(match[0][0] * 2, match[0][0]) if match else None

    def namespace(self, prefix: str, offset: int) -> str:
        if prefix not in self.namespaces:
            self.fail(f"the prefix {prefix!r} is not bound to a namespace", offset)
        return self.namespaces[prefix]

    def name(self, default_namespace: str = "") -> QName:
        if not (match := self.take(EQNAME)):
            self.fail()
        if match["prefix"]:
            return QName(self.namespace(match["prefix"], match.start()), match["local"], match["prefix"])
        return QName(default_namespace if match["uri"] is None else collapsed(match["uri"]), match["local"])

    def schema_type(self, *others: str) -> str:
        offset, name = self.offset, self.name(self.namespaces.get("", ""))
        if name.uri != SCHEMA_NAMESPACE or name.local not in (*BASE_TYPES, "numeric", *others):
            self.fail(f"{name} is not a type that can stand here", offset)
        return name.local

    def sequence_type(self) -> SequenceType:
        start = self.offset
        if self.accept("empty-sequence"):
            self.expect("(")
            self.expect(")")
            return SequenceType(None, "0", "an empty sequence")
        item, occurrence = self.item_type(), self.accept("?", "*", "+")
        return SequenceType(item, occurrence, self.text[start : self.offset].strip())

    def item_type(self) -> ItemType:
        if self.peek() != "(" and self.peek_second() != "(":
            return AtomicType(self.schema_type("anyAtomicType"))
        if self.peek() in KIND_TESTS:
            return self.kind_test()
        keyword = self.accept("item", "map", "array", "function")
        self.expect("(")
        item: ItemType = None
        if keyword == "function" and self.peek() != "*":
            parameters = self.listed(self.sequence_type, ")")
            self.expect("as")
            return FunctionType(parameters, self.sequence_type())
        if keyword in ("map", "array", "function") and self.accept("*"):
            wildcards: dict[str, ItemType] = {"map": MapType(ANY_ATOMIC, ANYTHING), "array": ArrayType(ANYTHING)}
            item = wildcards.get(keyword, FunctionType(None, ANYTHING))
        elif keyword == "map":
            key = AtomicType(self.schema_type("anyAtomicType"))
            self.expect(",")
            item = MapType(key, self.sequence_type())
        elif keyword != "item":
            item = ArrayType(self.sequence_type()) if keyword else self.item_type()
        self.expect(")")
        return item

    def kind_test(self) -> NodeType:
        if self.peek().startswith("schema-"):
            self.fail("a view has no schema")
        kind = self.accept(*KIND_TESTS)
        self.expect("(")
        test = NodeType(None if kind == "node" else kind)
        if self.peek() != ")":
            if kind == "document-node" and self.peek() in ("element", "schema-element"):
                test = NodeType(kind, root=self.kind_test())
            elif kind == "processing-instruction":
                offset, target = self.offset, self.string()
                if not LOCAL_NAME.fullmatch(target := str(self.name()) if target is None else collapsed(target)):
                    self.fail(f"{target!r} cannot be an instruction's target", offset)
                test = NodeType(kind, "", target)
            elif kind in _ANNOTATIONS:
                test = self.named_test(kind)
        self.expect(")")
        return test

    def named_test(self, kind: str) -> NodeType:
        name = None if self.accept("*") else self.name(self.namespaces.get("", "") if kind == "element" else "")
        if self.accept(","):
            annotation = self.schema_type(*_ANNOTATIONS["element"], *_ANNOTATIONS["attribute"])
            self.accept("?")
            if annotation not in _ANNOTATIONS[kind]:
                return _NO_NODE
        return NodeType(kind, name.uri, name.local) if name else NodeType(kind)
