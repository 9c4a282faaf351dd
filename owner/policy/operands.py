"""What a rule's predicates read, told from the path alone."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ...common.xpath.binding import checked_namespaces
from ...common.xpath.expressions import CONTEXT, expanded_name, is_positional, takes_context
from ...common.xpath.syntax import SELF, Call, Expression, Filter, NameTest, Operation, Origin, Path, parse, parts
from .paths import Namespaces, path_branches

CONTENT = "content"  # stands for any text, comment or instruction, as `@name` stands for attributes

_IGNORE_VALUES = frozenset({"count", "not", "boolean", "name", "local-name", "namespace-uri"})
_LANGUAGE = parse("ancestor-or-self::*/@xml:lang")


class Operand(NamedTuple):
    """Nodes that a predicate reads, from its context. Unless `by_value`, only their presence and names matter."""

    path: Path
    by_value: bool


def plain_paths(expression: Expression) -> list[Path]:
    """Paths without brackets or unions that read what a node-set expression reads, and select at least as much."""
    match expression:
        case Path(Origin(), _):
            return [expression]
        case Path(start, steps) if not isinstance(start, Origin):
            return [replace(path, steps=path.steps + steps) for path in plain_paths(start)]
        case Filter(source, predicates):
            lenient = tuple(Operation("or", (p, Call("true"))) if is_positional(p) else p for p in predicates)
            return plain_paths(Path(source, (replace(SELF, predicates=lenient),)))
        case Operation("|", branches):
            return [path for branch in branches for path in plain_paths(branch)]
    return []


def operands(predicate: Expression, by_value: bool = False) -> Iterator[Operand]:
    match predicate:
        case Path() | Filter() | Operation("|"):
            for path in plain_paths(predicate):
                yield Operand(path, by_value)
                yield from nested_operands(path)
        case Call(name, arguments):
            implied = (CONTEXT,) if takes_context(predicate) else (_LANGUAGE,) if name == "lang" else ()
            for argument in arguments + implied:
                yield from operands(argument, name not in _IGNORE_VALUES)
        case _:
            logical = isinstance(predicate, Operation) and predicate.operator in ("and", "or")
            for part in parts(predicate):
                yield from operands(part, not logical)


def nested_operands(path: Path) -> Iterator[Operand]:
    """What the predicates along a plain path read, from the path's own context."""
    for index, step in enumerate(path.steps):
        lead = (*path.steps[:index], replace(step, predicates=()))
        for predicate in step.predicates:
            for inner, by_value in operands(predicate):
                relative = inner.start is Origin.CONTEXT
                yield Operand(Path(path.start, lead + inner.steps) if relative else inner, by_value)


def reads_values(path: str, namespaces: Namespaces, changed: Collection[str]) -> bool:
    """Whether new values for the attributes `@name`, or for CONTENT, could change what a rule's path selects."""
    read = _values_read(path, namespaces)
    return None in read or not read.isdisjoint(changed)


@lru_cache(maxsize=4096)
def _values_read(path: str, namespaces: Namespaces) -> frozenset[str | None]:
    """None stands for any value."""
    prefixes = checked_namespaces(dict(namespaces), None)

    def read_by(operand: Path) -> str | None:
        last = operand.steps[-1] if operand.steps else SELF
        if last.axis == "attribute" and isinstance(last.test, NameTest):
            name = expanded_name(last.test, prefixes)
            return name and "@" + name
        return CONTENT if last.axis in ("child", "descendant") else None

    paths = [plain for branch in path_branches(path) for plain in plain_paths(branch)]
    return frozenset(read_by(each.path) for plain in paths for each in nested_operands(plain) if each.by_value)
