"""The names whose values the owner indexes. A change is a draft, and `publish` signs the indexes."""

import json
import re
from collections.abc import Iterable, Mapping

from ...common.errors import InputError
from ...common.xml.escape import expanded_name
from ...common.xpath.binding import checked_namespaces
from ...common.xpath.syntax import NCNAME, check_characters
from ..core import Core
from ..store.state import State

_NAME = re.compile(rf"(?P<sign>@?)(?:\{{(?P<namespace>.+)\}}|(?P<prefix>{NCNAME}):)?(?P<local>{NCNAME})")


def add(core: Core, names: Iterable[str], namespaces: Mapping[str, str]) -> None:
    added = _expanded(names, namespaces)
    with core.writing() as state:
        _store(state, added.union(state.indexed))


def remove(core: Core, names: Iterable[str], namespaces: Mapping[str, str]) -> None:
    removed = _expanded(names, namespaces)
    with core.writing() as state:
        if unknown := removed.difference(state.indexed):
            raise InputError(f"there is no index of {min(unknown)!r}; see `proofpress owner index list`")
        _store(state, set(state.indexed) - removed)


def _store(state: State, names: set[str]) -> None:
    state.change(index_names=json.dumps(sorted(names)) if names else None)


def _expanded(names: Iterable[str], namespaces: Mapping[str, str]) -> set[str]:
    prefixes, expanded = checked_namespaces(namespaces, None), set()
    for name in names:
        check_characters(name, "the name to index")
        if not (match := _NAME.fullmatch(name)):
            raise InputError(f"{name!r} cannot be indexed; name an element or an attribute, as postcode or @id")
        if (prefix := match["prefix"]) and prefix not in prefixes:
            raise InputError(f"{name!r} uses the prefix {prefix!r}, which is not bound to a namespace (--ns)")
        namespace = prefixes[prefix] if prefix else match["namespace"] or ""
        expanded.add(match["sign"] + expanded_name(match["local"], namespace))
    return expanded
