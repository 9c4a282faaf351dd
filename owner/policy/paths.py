"""The XPath in a rule: its path, its credential expression, and the form in which `$USER` may stand."""

from dataclasses import dataclass, replace
from functools import lru_cache

from ...common.errors import InputError
from ...common.xpath.expressions import NODES, STRING, branches, is_positional, type_of, walk
from ...common.xpath.query import Query, compile_query
from ...common.xpath.syntax import Call, Expression, Filter, Operation, Path, Step, Variable, parse, unparse

Namespaces = tuple[tuple[str, str], ...]  # (prefix, URI) pairs

USER = Variable("USER")

_DOWNWARD = frozenset({"child", "descendant", "descendant-or-self", "attribute", "self"})
_USER_FORM = (
    "in a rule for read or position, $USER may stand only once, as [expression = $USER]: the last predicate "
    "of a top-level step, comparing a string or a node-set, with only downward steps after it"
)
_CACHED = 8192  # several queries for each rule of a large policy


@dataclass(frozen=True)
class UserPath:
    """`candidates[names = $USER]/below`."""

    candidates: str
    names: Expression
    below: tuple[Step, ...]


def path_branches(path: str) -> list[Expression]:
    """The paths that `|`, or X-Sec's `and`, joins."""
    return branches(parse(path), ("|", "and"))


@lru_cache(maxsize=_CACHED)
def mentions_user(xpath: str) -> bool:
    return USER in walk(parse(xpath))


@lru_cache(maxsize=_CACHED)
def compile_at_document(xpath: str, namespaces: Namespaces, user: str = "") -> Query:
    return compile_query(xpath, namespaces=dict(namespaces), variables={USER.name: user}, from_document=True)


@lru_cache(maxsize=_CACHED)
def compile_path(path: str, namespaces: Namespaces, user: str = "") -> tuple[Query, ...]:
    """A query for each branch."""
    queries = []
    for branch in path_branches(path):
        queries.append(compile_at_document(unparse(branch), namespaces, user))
        if type_of(branch) != NODES:
            raise InputError(f"the path must select nodes, and {unparse(branch)!r} gives no node-set")
        if any(isinstance(part, Call) and part.name == "id" for part in walk(branch)):
            raise InputError("id() would match nothing, as documents keep no DTD; test the attribute, as in [@id='x']")
    return tuple(queries)


@lru_cache(maxsize=_CACHED)
def compile_condition(cred_expr: str, namespaces: Namespaces, user: str = "") -> Query:
    return compile_at_document(unparse(Call("boolean", (parse(cred_expr),))), namespaces, user)


@lru_cache(maxsize=_CACHED)
def split_at_user(path: str) -> UserPath:
    """Raises InputError unless the users that each node would match can be listed."""
    whole, *others = path_branches(path)
    if others:
        raise InputError(f"{_USER_FORM}; give each branch of the union a rule of its own")
    if sum(part == USER for part in walk(whole)) == 1:
        for candidates, predicate, below in _last_predicates(whole):
            match predicate:
                case Operation("=", (Variable("USER"), names) | (names, Variable("USER"))) if (
                    type_of(names) in (NODES, STRING)
                    and not is_positional(names)
                    and all(step.axis in _DOWNWARD for step in below)
                ):
                    return UserPath(unparse(candidates), names, below)
    raise InputError(_USER_FORM)


def _last_predicates(path: Expression) -> list[tuple[Expression, Expression, tuple[Step, ...]]]:
    """The last predicate of each top-level step, between the path up to it and the steps after it."""
    match path:
        case Filter(source, (*earlier, last)):
            return [(Filter(source, tuple(earlier)) if earlier else source, last, ())]
        case Path(start, steps):
            splits = _last_predicates(start) if isinstance(start, Filter) else []
            splits = [(candidates, last, steps) for candidates, last, _ in splits]
            for index, step in enumerate(steps):
                if step.predicates:
                    candidates = Path(start, (*steps[:index], replace(step, predicates=step.predicates[:-1])))
                    splits.append((candidates, step.predicates[-1], steps[index + 1 :]))
            return splits
    return []
