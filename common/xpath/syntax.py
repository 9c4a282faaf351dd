"""XPath 1.0 as a frozen syntax tree: `parse` reads it and `unparse` writes it. `expressions.py` inspects it.

The planner reasons about the tree, and libxml2 is given only what `unparse` writes, never the user's text. So both see
one query, provided that `parse(unparse(tree))` means the same as `tree`.

Abbreviations are spelt out (`//` is a `descendant-or-self::node()` step), and brackets leave no node of their own.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from typing import Any, NoReturn, cast

from elementpath import tdop

from .. import limits
from ..errors import InputError


@dataclass(frozen=True, slots=True)
class Literal:
    value: str


@dataclass(frozen=True, slots=True)
class Number:
    text: str  # as written


@dataclass(frozen=True, slots=True)
class Variable:
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    name: str
    arguments: tuple[Expression, ...] = ()


@dataclass(frozen=True, slots=True)
class Negation:
    operand: Expression


@dataclass(frozen=True, slots=True)
class Operation:
    """A comparison has two operands. Any other operator has two or more, and applies from the left."""

    operator: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class Filter:
    """`(source)[predicate]`, in which positions count through the whole node-set."""

    source: Expression
    predicates: tuple[Expression, ...]


@dataclass(frozen=True, slots=True)
class NameTest:
    prefix: str | None
    local: str | None  # None is `*`


@dataclass(frozen=True, slots=True)
class KindTest:
    kind: str  # one of KINDS
    target: str | None = None  # of a processing instruction


@dataclass(frozen=True, slots=True)
class Step:
    axis: str
    test: NameTest | KindTest
    predicates: tuple[Expression, ...] = ()


class Origin(Enum):
    DOCUMENT = "/"
    CONTEXT = "."


@dataclass(frozen=True, slots=True)
class Path:
    start: Origin | Expression
    steps: tuple[Step, ...] = ()


Expression = Literal | Number | Variable | Call | Negation | Operation | Filter | Path

ANY_NODE = KindTest("node")
SELF = Step("self", ANY_NODE)
PARENT = Step("parent", ANY_NODE)
ANY_DEPTH = Step("descendant-or-self", ANY_NODE)

KINDS = ("node", "text", "comment", "processing-instruction")
AXES = frozenset(
    "ancestor ancestor-or-self attribute child descendant descendant-or-self following following-sibling "
    "namespace parent preceding preceding-sibling self".split()
)
COMPARISONS = {"=": 3, "!=": 3, "<": 4, "<=": 4, ">": 4, ">=": 4}
_POWERS = {"or": 1, "and": 2, **COMPARISONS, "+": 5, "-": 5, "*": 6, "div": 6, "mod": 6, "|": 8}
_NEGATION_POWER, _PATH_POWER, _PRIMARY_POWER = 7, 9, 10

# XML's name characters. The classes name what is left out, as that compiles far faster.
_NEVER_IN_NAME = (
    r"\x00-,/:-@\[-^`{-\xb6\xb8-\xbf\xd7\xf7\u037e\u2000-\u200b\u200e-\u203e\u2041-\u206f\u2190-\u2bff\u2ff0-\u3000"
)
_NAME_PART = f"[^{_NEVER_IN_NAME}]"
NCNAME = rf"(?![-.0-9\xb7]){_NAME_PART}+"
CURLY_QUOTES = "‘’‚‛“”„‟«»‹›´′″"
NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@lru_cache(maxsize=256)
def parse(xpath: str) -> Expression:
    """Checks the grammar alone. Prefixes, functions and variables are checked by `compile_query`."""
    check_text(xpath)
    expression = cast(Expression, _Parser().parse(xpath))
    level = [expression]
    for _ in range(limits.QUERY_DEPTH):
        if not (level := [part for whole in level for part in parts(whole)]):
            return expression
    raise too_deep()


def check_text(xpath: str) -> None:
    if len(xpath) > limits.QUERY_CHARACTERS:
        raise InputError(f"the XPath is longer than {limits.QUERY_CHARACTERS} characters")
    check_characters(xpath, "the XPath")


def check_characters(text: str, what: str) -> None:
    if found := NOT_XML.search(text):
        raise InputError(f"{what} has U+{ord(found[0]):04X} at character {found.start() + 1}, which XML does not allow")


def too_deep() -> InputError:
    return InputError(f"the XPath is nested more than {limits.QUERY_DEPTH} deep")


def syntax_error(xpath: str, offset: int, cause: str) -> InputError:
    if xpath[offset : offset + 1] in set(CURLY_QUOTES):
        cause = f"{xpath[offset]} is a curly quote; write a straight one, ' or \""
    excerpt = xpath[max(offset - 40, 0) : offset + 40]
    return InputError(f"bad XPath at character {offset + 1} of {excerpt!r}: {cause}")


def parts(expression: Expression) -> Iterator[Expression]:
    """The expressions directly inside this one, predicates included."""
    match expression:
        case Path(start, steps):
            if not isinstance(start, Origin):
                yield start
            for step in steps:
                yield from step.predicates
        case Operation(_, inner) | Call(_, inner):
            yield from inner
        case Negation(operand):
            yield operand
        case Filter(source, predicates):
            yield source
            yield from predicates


def unparse(expression: Expression) -> str:
    match expression:
        case Path():
            return _path_text(expression)
        case Literal(value):
            return quote(value)
        case Number(text):
            return text
        case Variable(name):
            return f"${name}"
        case Call(name, arguments):
            return f"{name}({', '.join(map(unparse, arguments))})"
        case Negation(operand):
            return "-" + _operand_text(operand, _NEGATION_POWER)
        case Operation(operator, (first, *others)):
            power = _POWERS[operator]
            texts = [_operand_text(first, power), *(_operand_text(other, power + 1) for other in others)]
            return f" {operator} ".join(texts)
        case Filter(source, predicates):
            return _operand_text(source, _PRIMARY_POWER) + _predicates_text(predicates)
    raise ValueError(f"not an expression: {expression!r}")


def quote(value: str) -> str:
    """An expression for this string. XPath 1.0 has no escapes, so one with both kinds of quote is pieced together."""
    if "'" not in value:
        return f"'{value}'"
    if '"' not in value:
        return f'"{value}"'
    return "concat('" + value.replace("'", "', \"'\", '") + "')"


def _operand_text(operand: Expression, least_power: int) -> str:
    match operand:
        case Operation(operator):
            power = _POWERS[operator]
        case Negation():
            power = _NEGATION_POWER
        case Path(Origin.DOCUMENT, ()):
            power = 0  # a word or `*` after a lone slash would be read as a step
        case Path() | Filter():
            power = _PATH_POWER
        case _:
            power = _PRIMARY_POWER
    return unparse(operand) if power >= least_power else f"({unparse(operand)})"


def _path_text(path: Path) -> str:
    texts = [] if path.start is Origin.CONTEXT else [""]
    if not isinstance(path.start, Origin):
        texts = [_operand_text(path.start, _PATH_POWER if isinstance(path.start, Filter) else _PRIMARY_POWER)]
    abbreviated = False
    for index, step in enumerate(path.steps, 1):
        abbreviated = bool(texts) and not abbreviated and index < len(path.steps) and step == ANY_DEPTH
        texts.append("" if abbreviated else _step_text(step))
    return "/".join(texts) or cast(Origin, path.start).value


def _step_text(step: Step) -> str:
    test = step.test
    if isinstance(test, NameTest):
        text = (f"{test.prefix}:" if test.prefix else "") + (test.local or "*")
    elif step in (SELF, PARENT):
        return "." if step == SELF else ".."
    else:
        text = f"{test.kind}({'' if test.target is None else quote(test.target)})"
    return {"child": "", "attribute": "@"}.get(step.axis, f"{step.axis}::") + text + _predicates_text(step.predicates)


def _predicates_text(predicates: tuple[Expression, ...]) -> str:
    return "".join([f"[{unparse(predicate)}]" for predicate in predicates])


class _Token(tdop.Token[Any]):
    """Hands each turn of elementpath's precedence loop to the grammar in `_Parser`."""

    parser: _Parser

    @property
    def text(self) -> str:
        return "" if self.symbol == "(end)" else self.parser.source[slice(*self.span)]

    def nud(self) -> Any:
        return self.parser.operand(self)

    def led(self, left: Any) -> Any:
        right = self.parser.nested(self.lbp)
        chained = isinstance(left, Operation) and left.operator == self.symbol and self.symbol not in COMPARISONS
        return Operation(self.symbol, (*left.operands, right) if chained else (left, right))

    def wrong_syntax(self, message: str | None = None) -> NoReturn:
        source = self.parser.source
        if self.symbol == "(end)":
            raise syntax_error(source, len(source), message or "it ends too soon")
        cause = "this quote is never closed" if self.text in "'\"" else message or f"unexpected {self.text[:40]!r}"
        raise syntax_error(source, self.span[0], cause)


class _Parser(tdop.Parser[Any]):
    """elementpath's tokenizer and precedence parser, with the grammar of XPath 1.0 as the standard has it.

    Its own `XPath1Parser` refuses `a=b=c`, `id('a')/b` and `@node()`, misreads `-a|b`, and evaluates as it parses.
    """

    token_base_class = _Token
    # libxml2 allows an exponent. The bound on digits keeps within what Python will convert.
    literals_pattern = re.compile(r"""'[^']*'|"[^"]*"|(?:[0-9]{1,999}(?:\.[0-9]*)?|\.[0-9]+)(?:[Ee][+-]?[0-9]+)?""")
    name_pattern = re.compile(rf"{NCNAME}(?::(?:\*|{NCNAME}))?")
    depth = 0

    def nested(self, power: int = 0) -> Expression:
        self.depth += 1
        if self.depth > limits.QUERY_DEPTH:
            raise too_deep()
        expression = cast(Expression, self.expression(power))
        self.depth -= 1
        return expression

    def accept(self, symbol: str) -> bool:
        return self.next_token.symbol == symbol and self.advance() is not None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.next_token.wrong_syntax(f"expected {symbol!r}")

    def operand(self, token: _Token) -> Expression:
        if token.symbol == "-":
            return Negation(self.nested(_NEGATION_POWER))
        if token.symbol == "/" and self.next_token.symbol not in _STEP_STARTS:
            return Path(Origin.DOCUMENT)
        if token.symbol in ("/", "//"):
            first = [ANY_DEPTH] * (token.symbol == "//") + [self.step(self.advance())]
            return Path(Origin.DOCUMENT, (*first, *self.further_steps()))
        primary = self.primary(token)
        if primary is None:
            return Path(Origin.CONTEXT, (self.step(token), *self.further_steps()))
        if predicates := self.predicates():
            primary = Filter(primary, predicates)
        if not (steps := tuple(self.further_steps())):
            return primary
        return replace(primary, steps=primary.steps + steps) if isinstance(primary, Path) else Path(primary, steps)

    def primary(self, token: _Token) -> Expression | None:
        if token.symbol == "(string)":
            return Literal(token.text[1:-1])
        if token.symbol in _NUMBERS:
            return Number(token.text)
        if token.symbol == "$":
            return Variable(self.advance(*_NAMES, message="expected a variable's name").text)
        if token.symbol == "(":
            inner = self.nested()
            self.expect(")")
            return inner
        if token.symbol in _NAMES and token.text not in KINDS and self.accept("("):
            arguments = [] if self.next_token.symbol == ")" else [self.nested()]
            while self.accept(","):
                arguments.append(self.nested())
            self.expect(")")
            return Call(token.text, tuple(arguments))
        return None

    def further_steps(self) -> Iterator[Step]:
        while self.next_token.symbol in ("/", "//"):
            if self.advance().symbol == "//":
                yield ANY_DEPTH
            yield self.step(self.advance())

    def step(self, token: _Token) -> Step:
        if token.symbol in (".", ".."):
            return SELF if token.symbol == "." else PARENT
        axis = "child"
        if token.symbol == "@":
            axis, token = "attribute", self.advance()
        elif self.accept("::"):
            if token.text not in AXES:
                token.wrong_syntax(f"there is no axis named {token.text!r}")
            axis, token = token.text, self.advance()
        return Step(axis, self.node_test(token), self.predicates())

    def node_test(self, token: _Token) -> NameTest | KindTest:
        if token.symbol != "*" and token.symbol not in _NAMES:
            token.wrong_syntax()
        text = token.text
        if not self.accept("("):
            prefix, _, local = text.rpartition(":")
            return NameTest(prefix or None, None if local == "*" else local)
        if text not in KINDS:
            token.wrong_syntax(f"{text}() cannot be a step in XPath 1.0")
        targeted = text == "processing-instruction" and self.accept("(string)")
        test = KindTest(text, self.token.text[1:-1] if targeted else None)
        self.expect(")")
        return test

    def predicates(self) -> tuple[Expression, ...]:
        found = []
        while self.accept("["):
            found.append(self.nested())
            self.expect("]")
        return tuple(found)


_WORDS = ("or", "and", "div", "mod")  # operators after an operand, and otherwise names
_NAMES = ("(name)", *_WORDS)
_NUMBERS = ("(integer)", "(decimal)", "(float)")
_STEP_STARTS = (*_NAMES, "*", "@", ".", "..")

for _symbol in dict.fromkeys((*_POWERS, *_STEP_STARTS, *_NUMBERS, "(string)", "//", "::", *"/()[],$")):
    _pattern = rf"{_symbol}(?!{_NAME_PART}|:[^:])" if _symbol in _WORDS else None
    _Parser.register(_symbol, lbp=_POWERS.get(_symbol, 0), pattern=_pattern)
_Parser.build()
