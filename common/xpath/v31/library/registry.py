"""Declares built-in functions, each as a signature and a plain Python function.

A signature is the standard's, shortened: `substring(text; double; double=) string`.

- Types need no `xs:`. `text` is `xs:string?` with the empty sequence read as '', and `collation` is a collation's URI.
- A parameter that ends in `=` may be left out. With `=.` the context item then stands in, and with `=string(.)` its
  string value. One that ends in `...` may be repeated.
- The Python function gets a list for a parameter with `*` or `+`, and otherwise an item or None. It gives the same.
- If the first argument is empty and may be, and so may the result, then the result is empty without a call.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from ....errors import InputError
from ..atomics import QName, text_of
from ..errors import XPathError
from ..items import Focus, FunctionItem, Items, MapItem, described, is_atomic
from ..nodes import TreeNode
from ..operators import Collation
from ..scanner import SCHEMA_NAMESPACE, Scanner
from ..sequence_types import SequenceType
from ..terms import NamedFunction

FUNCTIONS_NAMESPACE = "http://www.w3.org/2005/xpath-functions"
PREFIXES = {
    "xs": SCHEMA_NAMESPACE,
    "fn": FUNCTIONS_NAMESPACE,
    **{prefix: f"{FUNCTIONS_NAMESPACE}/{prefix}" for prefix in ("math", "map", "array")},
    "err": "http://www.w3.org/2005/xqt-errors",
}
CODEPOINT_COLLATION = f"{FUNCTIONS_NAMESPACE}/collation/codepoint"

_COLLATIONS: dict[str, Collation] = {
    CODEPOINT_COLLATION: str,
    f"{FUNCTIONS_NAMESPACE}/collation/html-ascii-case-insensitive": lambda text: text.encode().lower().decode(),
}
_OUTSIDE_FUNCTIONS = frozenset(
    "available-environment-variables collection default-language doc doc-available environment-variable json-doc "
    "load-xquery-module transform unparsed-text unparsed-text-available unparsed-text-lines uri-collection".split()
)
_SHORTHANDS = {"text": "string?", "collation": "string", "collation?": "string?"}
_MOST_ARGUMENTS = 100_000

Body = TypeVar("Body", bound=Callable[..., Any])


@dataclass(frozen=True)
class _Parameter:
    written: str
    default: str | None  # what follows the `=`

    def argument(self, items: Items) -> Any:
        if sequence_type(self.written).occurrence in ("*", "+"):
            return items
        if self.written.startswith("collation"):
            return _collation(items[0] if items else CODEPOINT_COLLATION)
        return items[0] if items else "" if self.written == "text" else None


@dataclass(frozen=True)
class _Builtin:
    name: QName
    parameters: tuple[_Parameter, ...]
    repeats: bool
    returns: str
    body: Callable[..., Any]
    takes_focus: bool

    def with_arity(self, arity: int) -> NamedFunction | None:
        parameters = self.parameters + self.parameters[-1:] * (arity - len(self.parameters)) * self.repeats
        left_out = parameters[arity:]
        if arity > len(parameters) or any(parameter.default is None for parameter in left_out):
            return None
        types, returns = tuple(sequence_type(each.written) for each in parameters[:arity]), sequence_type(self.returns)
        passes_empty = returns.occurrence in ("?", "*") and bool(parameters) and parameters[0].written.endswith("?")

        def run(focus: Focus, given: list[Items]) -> Items:
            if left_out and left_out[0].default:
                item = focus.item if left_out[0].default == "." else string_of(focus.item)
                given = [*given, sequence_type(left_out[0].written).converted([item], f"{self.name}()")]
            if passes_empty and given and not given[0]:
                return []
            result = self.body(*[focus] * self.takes_focus, *map(_Parameter.argument, parameters, given))
            return result if isinstance(result, list) else [] if result is None else [result]

        return NamedFunction(
            lambda focus: FunctionItem(self.name, types, returns, lambda x: run(focus, x)), returns, self.name
        )


BUILTINS: dict[QName, _Builtin] = {}


def function(signature: str, *, focus: bool = False) -> Callable[[Body], Body]:
    """With `focus`, the Python function gets the focus as its first argument."""
    match = re.fullmatch(r"(?:(\w+):)?([\w-]+)\((.*?)(\.\.\.)?\) (\S+)", signature)
    assert match, signature
    prefix, local, written, repeats, returns = match.groups()
    name = QName(PREFIXES[prefix or "fn"], local, prefix or "fn")
    parts = [each.partition("=") for each in written.split("; ") if each]
    parameters = tuple(_Parameter(kind, default if sign else None) for kind, sign, default in parts)

    def register(body: Body) -> Body:
        BUILTINS[name] = _Builtin(name, parameters, bool(repeats), returns, body, focus)
        return body

    return register


def find_function(name: QName, arity: int) -> NamedFunction | None:
    """A call, a reference and `function-lookup` all come through here."""
    if name.uri == FUNCTIONS_NAMESPACE and name.local in _OUTSIDE_FUNCTIONS:
        raise InputError(f"{name.local}() is not available: a query reads nothing but the verified document")
    return BUILTINS[name].with_arity(arity) if name in BUILTINS and 0 <= arity <= _MOST_ARGUMENTS else None


@cache
def sequence_type(written: str) -> SequenceType:
    return Scanner(_SHORTHANDS.get(written, written), {"": SCHEMA_NAMESPACE}).sequence_type()


def option(options: MapItem | None, name: str, written: str, default: Any, allowed: tuple[Any, ...] = ()) -> Any:
    """An entry in a function's map of options."""
    if not options or not (items := options.get(name)):
        return default
    (value,) = sequence_type(written).converted(items, f"the option {name!r}")
    if allowed and value not in allowed:
        choices = " or ".join(map(text_of, allowed))
        raise XPathError("FOJS0005", f"the option {name!r} can be {choices}, and not {text_of(value)}")
    return value


def string_of(item: Any) -> str:
    if isinstance(item, TreeNode):
        return item.text
    if not is_atomic(item):
        raise XPathError("FOTY0014", f"{described([item])} has no string value")
    return text_of(item)


def _collation(uri: str) -> Collation:
    if uri not in _COLLATIONS:
        raise XPathError("FOCH0002", f"the collation {uri!r} is not available; use {' or '.join(_COLLATIONS)}")
    return _COLLATIONS[uri]
