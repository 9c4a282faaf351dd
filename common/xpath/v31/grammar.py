"""The grammar of XPath 3.1 (appendix A of the standard), which turns a query into the terms of `terms.py`.

Every prefix, variable, function and type is resolved here, so a query that names a wrong one is refused before any
document is seen. The grammar also notes each `@name = 'value'`, since the reply must prove its hidden matches.
"""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from ... import limits
from ...errors import InputError
from ..syntax import AXES, NCNAME
from . import terms
from .atomics import LIST_TYPES, QName, collapsed
from .library import FUNCTIONS_NAMESPACE, find_function
from .operators import GENERAL_COMPARISONS
from .scanner import EQNAME, KIND_TESTS, LOCAL_NAME, Scanner
from .sequence_types import ANYTHING, NodeType, SequenceType
from .terms import AxisStep, Constant, Infix, Term

# From the loosest to the tightest.
_LEVELS = (
    ("or",),
    ("and",),
    (*GENERAL_COMPARISONS, *GENERAL_COMPARISONS.values(), "is", "<<", ">>"),
    ("||",),
    ("to",),
    ("+", "-"),
    ("*", "div", "idiv", "mod"),
    ("union", "|"),
    ("intersect", "except"),
    *[(keyword,) for keyword in ("instance", "treat", "castable", "cast")],
)
_LEVEL_OF = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_CHAINING = frozenset("or and || + - * div idiv mod union | intersect except".split())
_DEEPEST = 10 * limits.QUERY_DEPTH  # each `else if` and each `return` counts as a level
_PRINCIPAL_KINDS = {"attribute": "attribute", "namespace": "namespace-node"}
_NUMBER = re.compile(r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_INTEGER = re.compile("[0-9]+")
_WILDCARD = re.compile(rf"\*:(?P<local>{NCNAME})|(?:Q\{{(?P<uri>[^{{}}]*)\}}|(?P<prefix>{NCNAME}):)?\*")
_STEP_START = re.compile(rf"""{NCNAME}|[*@.$('"0-9\[?]""")


class Grammar(Scanner):
    def __init__(self, text: str, namespaces: Mapping[str, str], variables: Mapping[str, Any]) -> None:
        super().__init__(text, namespaces)
        self.variables = variables
        self.scope: list[str] = []
        self.depth = 0
        self.searches: list[tuple[int, tuple[str, str]]] = []  # each with the offset of its `=`
        self.mentions: list[tuple[str, str]] = []  # each name test's axis and expanded name

    def whole(self) -> Term:
        term = self.expression()
        if self.peek():
            self.fail()
        return term

    def expression(self) -> Term:
        parts = [self.single()]
        while self.accept(","):
            parts.append(self.single())
        return terms.Concatenation(tuple(parts)) if len(parts) > 1 else parts[0]

    def enclosed(self, closer: str) -> Term:
        term = Constant([]) if self.peek() == closer else self.expression()
        self.expect(closer)
        return term

    def single(self) -> Term:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise RecursionError
        if self.peek_second() == "$" and (keyword := self.accept("for", "let", "some", "every")):
            term = self.binder(keyword)
        elif self.peek_second() == "(" and self.accept("if"):
            term = self.conditional()
        else:
            term = self.operation(0)
        self.depth -= 1
        return term

    def binder(self, keyword: str) -> Term:
        name = self.variable_name()
        self.expect(":=" if keyword == "let" else "in")
        source = self.single()
        self.scope.append(name)
        if self.accept(","):
            body = self.binder(keyword)
        else:
            self.expect("return" if keyword in ("for", "let") else "satisfies")
            body = self.single()
        self.scope.pop()
        return terms.Binder(keyword, name, source, body)

    def conditional(self) -> Term:
        self.expect("(")
        condition = self.expression()
        self.expect(")")
        self.expect("then")
        then = self.single()
        self.expect("else")
        return terms.Conditional(condition, then, self.single())

    def operation(self, loosest: int) -> Term:
        left, tightest = self.arrows(), len(_LEVELS)
        while loosest <= (level := _LEVEL_OF.get(self.peek(), -1)) <= tightest:
            offset, symbol = self.offset, self.accept(*_LEVELS[level])
            tightest = level if symbol in _CHAINING else level - 1
            if symbol in ("instance", "treat"):
                self.expect("of" if symbol == "instance" else "as")
                left = terms.TypeCheck(symbol, left, self.sequence_type())
            elif symbol in ("cast", "castable"):
                self.expect("as")
                left = terms.Cast(symbol, left, self.schema_type(*LIST_TYPES), bool(self.accept("?")))
            else:
                right = self.operation(level + 1)
                if symbol == "=":
                    self.note_search(left, right, offset)
                    self.note_search(right, left, offset)
                left = Infix(symbol, left, right)
        return left

    def note_search(self, path: Term, value: Term, offset: int) -> None:
        while isinstance(path, Infix) and path.symbol == "/":
            path = path.right
        match path, value:
            case AxisStep("attribute", NodeType("attribute", str(uri), str(local)), ()) as step, Constant([str(text)]):
                step.search = QName(uri, local).expanded, text
                self.searches.append((offset, step.search))

    def arrows(self) -> Term:
        term = self.signed()
        while self.accept("=>"):
            if self.peek() in ("$", "("):
                term = terms.Application(self.primary(), (term, *self.arguments()))
            else:
                term = self.named_call(term)
        return term

    def signed(self) -> Term:
        if sign := self.accept("-", "+"):
            return terms.Unary(sign, self.signed())
        term = self.path()
        while self.accept("!"):
            term = Infix("!", term, self.path())
        return term

    def path(self) -> Term:
        if self.peek() == "/" and not _STEP_START.match(self.peek_second()):
            self.expect("/")
            return terms.DocumentRoot()
        term = terms.DocumentRoot() if self.peek() in ("/", "//") else self.step()
        while slash := self.accept("/", "//"):
            step = self.step()
            if slash == "//" and isinstance(step, AxisStep) and step.axis == "child" and not step.predicates:
                step.axis = "descendant"  # the same nodes, without a visit to each parent
            elif slash == "//":
                term = Infix("/", term, AxisStep("descendant-or-self", NodeType()))
            term = Infix("/", term, step)
        return term

    def step(self) -> Term:
        if self.accept(".."):
            axis, test = "parent", NodeType()
        elif self.accept("@"):
            axis, test = "attribute", self.node_test("attribute")
        elif self.peek_second() == "::":
            if not (axis := self.accept(*AXES)):
                self.fail(f"there is no axis named {self.peek()!r}")
            self.expect("::")
            test = self.node_test(axis)
        elif self.at_kind_test():
            axis = {"attribute": "attribute", "namespace-node": "namespace"}.get(self.peek(), "child")
            test = self.node_test(axis)
        elif self.at_name_test():
            axis, test = "child", self.node_test("child")
        else:
            return self.postfixes(self.primary())
        predicates = []
        while self.accept("["):
            predicates.append(self.expression())
            self.expect("]")
        return AxisStep(axis, test, tuple(predicates))

    def at_kind_test(self) -> bool:
        return self.peek() in KIND_TESTS and self.peek_second() == "("

    def at_name_test(self) -> bool:
        if _WILDCARD.match(self.text, self.offset):
            return True
        if not (name := EQNAME.match(self.text, self.offset)):
            return False
        return self.peek(self.after_space(name.end())) not in ("(", "#", "{")

    def node_test(self, axis: str) -> NodeType:
        if self.at_kind_test():
            return self.kind_test()
        kind = _PRINCIPAL_KINDS.get(axis, "element")
        if match := self.take(_WILDCARD):
            uri = self.namespace(match["prefix"], match.start()) if match["prefix"] else match["uri"]
            return NodeType(kind, uri and collapsed(uri), match["local"])
        name = self.name(self.namespaces.get("", "") if kind == "element" else "")
        self.mentions.append((axis, name.expanded))
        return NodeType(kind, name.uri, name.local)

    def postfixes(self, term: Term) -> Term:
        while True:
            if self.accept("["):
                term = terms.Filtered(term, self.expression())
                self.expect("]")
            elif self.peek() == "(":
                term = terms.Application(term, self.arguments())
            elif self.accept("?"):
                term = terms.KeyLookup(term, self.keys())
            else:
                return term

    def keys(self) -> Term | None:
        if self.accept("("):
            return self.enclosed(")")
        if digits := self.take(_INTEGER):
            return Constant([int(digits[0])])
        if name := self.take(LOCAL_NAME):
            return Constant([name[0]])
        self.expect("*")
        return None

    def arguments(self) -> tuple[Term | None, ...]:
        self.expect("(")
        return self.listed(
            lambda: None if self.peek_second() in (",", ")") and self.accept("?") else self.single(), ")"
        )

    def primary(self) -> Term:
        if number := self.take(_NUMBER):
            text = number[0]
            return Constant([float(text) if number[1] else Decimal(text) if "." in text else int(text)])
        if (string := self.string()) is not None:
            return Constant([string])
        if self.peek() == "$":
            return self.variable()
        match self.accept("(", ".", "[", "?"):
            case "(":
                return self.enclosed(")")
            case ".":
                return terms.ContextItem()
            case "[":
                return terms.ArrayConstructor(self.listed(self.single, "]"), curly=False)
            case "?":
                return terms.KeyLookup(terms.ContextItem(), self.keys())
        if self.peek_second() == "{" and (keyword := self.accept("map", "array")):
            self.expect("{")
            if keyword == "map":
                return terms.MapConstructor(self.listed(self.entry, "}"))
            return terms.ArrayConstructor((self.enclosed("}"),), curly=True)
        if self.peek_second() == "(" and self.accept("function"):
            return self.inline_function()
        return self.named_call()

    def entry(self) -> tuple[Term, Term]:
        key = self.single()
        self.expect(":")
        return key, self.single()

    def variable_name(self) -> str:
        self.expect("$")
        return self.name().expanded

    def variable(self) -> Term:
        if (name := self.variable_name()) in self.scope:
            return terms.LocalVariable(name)
        if name not in self.variables:
            raise InputError(f"the XPath uses the variable ${name}, which has no value")
        for kind in (bool, str, int, float):
            if isinstance(self.variables[name], kind):
                return Constant([kind(self.variables[name])])
        raise InputError(f"${name} must be a string, a boolean or a number")

    def declared_type(self) -> SequenceType:
        return self.sequence_type() if self.accept("as") else ANYTHING

    def inline_function(self) -> Term:
        self.expect("(")
        parameters = self.listed(lambda: (self.variable_name(), self.declared_type()), ")")
        if len(dict(parameters)) < len(parameters):
            self.fail("two parameters have one name")
        returns, outer = self.declared_type(), self.scope
        self.expect("{")
        self.scope = [*outer, *dict(parameters)]
        body, self.scope = self.enclosed("}"), outer
        return terms.InlineFunction(dict(parameters), returns, body)

    def named_call(self, *before_arrow: Term) -> Term:
        """A call to a built-in function, or a reference to one such as `concat#2`."""
        offset, name = self.offset, self.name(FUNCTIONS_NAMESPACE)
        if not before_arrow and self.accept("#"):
            return self.function(name, int((self.take(_INTEGER) or self.fail())[0]), offset)
        arguments = (*before_arrow, *self.arguments())
        return terms.Application(self.function(name, len(arguments), offset), arguments)

    def function(self, name: QName, arity: int, offset: int) -> Term:
        return find_function(name, arity) or self.fail(f"unknown function {name}() of {arity} arguments", offset)
