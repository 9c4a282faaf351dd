"""Answers questions about XPath 1.0 syntax trees, and rewrites them.

The planner narrows a query on the strength of these answers, so each one errs on the safe side. A predicate counts as
positional unless it surely is not, and an equality is recognised only in the exact form that a proof can look up.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from .syntax import (
    COMPARISONS,
    SELF,
    Call,
    Expression,
    Filter,
    Literal,
    NameTest,
    Negation,
    Number,
    Operation,
    Origin,
    Path,
    Step,
    parts,
)

NODES, STRING, NUMBER, BOOLEAN = "node-set", "string", "number", "boolean"
DOCUMENT = Path(Origin.DOCUMENT)
CONTEXT = Path(Origin.CONTEXT, (SELF,))


class Signature(NamedTuple):
    returns: str
    fewest: int
    most: int | None


FUNCTIONS = {
    "last": Signature(NUMBER, 0, 0),
    "position": Signature(NUMBER, 0, 0),
    "count": Signature(NUMBER, 1, 1),
    "id": Signature(NODES, 1, 1),
    "local-name": Signature(STRING, 0, 1),
    "namespace-uri": Signature(STRING, 0, 1),
    "name": Signature(STRING, 0, 1),
    "string": Signature(STRING, 0, 1),
    "concat": Signature(STRING, 2, None),
    "starts-with": Signature(BOOLEAN, 2, 2),
    "contains": Signature(BOOLEAN, 2, 2),
    "substring-before": Signature(STRING, 2, 2),
    "substring-after": Signature(STRING, 2, 2),
    "substring": Signature(STRING, 2, 3),
    "string-length": Signature(NUMBER, 0, 1),
    "normalize-space": Signature(STRING, 0, 1),
    "translate": Signature(STRING, 3, 3),
    "boolean": Signature(BOOLEAN, 1, 1),
    "not": Signature(BOOLEAN, 1, 1),
    "true": Signature(BOOLEAN, 0, 0),
    "false": Signature(BOOLEAN, 0, 0),
    "lang": Signature(BOOLEAN, 1, 1),
    "number": Signature(NUMBER, 0, 1),
    "sum": Signature(NUMBER, 1, 1),
    "floor": Signature(NUMBER, 1, 1),
    "ceiling": Signature(NUMBER, 1, 1),
    "round": Signature(NUMBER, 1, 1),
}


def type_of(expression: Expression) -> str | None:
    """NODES, STRING, NUMBER or BOOLEAN. None for a variable or an unknown function."""
    match expression:
        case Path() | Filter() | Operation("|"):
            return NODES
        case Operation(operator):
            return BOOLEAN if operator in COMPARISONS or operator in ("and", "or") else NUMBER
        case Literal():
            return STRING
        case Number() | Negation():
            return NUMBER
        case Call(name) if name in FUNCTIONS:
            return FUNCTIONS[name].returns
    return None


def expanded_name(test: NameTest, namespaces: Mapping[str, str]) -> str | None:
    """None for a wildcard."""
    return f"{{{namespaces[test.prefix]}}}{test.local}" if test.prefix and test.local else test.local


def walk(expression: Expression) -> Iterator[Expression]:
    """This expression and every one inside it, predicates included."""
    pending = [expression]
    while pending:
        yield (current := pending.pop())
        pending.extend(reversed(list(parts(current))))


def rewrite(
    expression: Expression, change: Callable[[Expression], Expression], *, predicates: bool = True
) -> Expression:
    """Applies `change` to every expression, innermost first. Without `predicates`, to those in the same context."""

    def each(inner: tuple[Expression, ...]) -> tuple[Expression, ...]:
        return tuple([rewrite(one, change, predicates=predicates) for one in inner])

    match expression:
        case Path(start, steps):
            if predicates:
                steps = tuple([Step(s.axis, s.test, each(s.predicates)) if s.predicates else s for s in steps])
            expression = Path(start if isinstance(start, Origin) else each((start,))[0], steps)
        case Operation(operator, operands):
            expression = Operation(operator, each(operands))
        case Call(name, arguments):
            expression = Call(name, each(arguments))
        case Negation(operand):
            expression = Negation(*each((operand,)))
        case Filter(source, tests):
            expression = Filter(each((source,))[0], each(tests) if predicates else tests)
    return change(expression)


def branches(expression: Expression, operators: tuple[str, ...] = ("|",)) -> list[Expression]:
    """The operands that these operators join at the top of an expression, however they are bracketed."""
    if isinstance(expression, Operation) and expression.operator in operators:
        return [branch for operand in expression.operands for branch in branches(operand, operators)]
    return [expression]


def takes_context(call: Call) -> bool:
    """Whether this is a call such as `string()`, whose missing argument is the context node."""
    return not call.arguments and call.name in FUNCTIONS and FUNCTIONS[call.name].most == 1


def at_document(expression: Expression) -> Expression:
    """What the expression means with the document node as its context, in a form that needs no context."""

    def change(part: Expression) -> Expression:
        match part:
            case Path(Origin.CONTEXT):
                return replace(part, start=Origin.DOCUMENT)
            case Call("position" | "last", ()):
                return Number("1")
            case Call("lang", (_,)):
                return Operation("and", (Call("false"), part))
            case Call(name) if takes_context(part):
                return Call(name, (DOCUMENT,))
        return part

    return rewrite(expression, change, predicates=False)


def is_positional(predicate: Expression) -> bool:
    """Whether a predicate may depend on where a node stands among the others."""
    return type_of(predicate) in (NUMBER, None) or _reads_position(predicate)


def _reads_position(expression: Expression) -> bool:
    match expression:
        case Call("position" | "last"):
            return True
        case Path(source) | Filter(source):  # their predicates have positions of their own
            return not isinstance(source, Origin) and _reads_position(source)
    return any(map(_reads_position, parts(expression)))


def string_equality(expression: Expression) -> tuple[Path, str] | None:
    """The two sides of `path = 'literal'`, written in either order."""
    match expression:
        case Operation("=", (Path() as path, Literal(value)) | (Literal(value), Path() as path)):
            return path, value
    return None


def attribute_equality(expression: Expression) -> tuple[Path, NameTest, str] | None:
    """The three parts of `owners/@name = 'literal'`, the form in which an attribute can be searched."""
    match string_equality(expression):
        case Path(start, (*steps, Step("attribute", NameTest(_, str()) as name, ()))), str(value):
            return Path(start, tuple(steps)), name, value
    return None
