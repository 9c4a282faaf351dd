"""One document as subjects see it: its nodes a page at a time, who fares alike, and why."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

from ...common.errors import InputError
from ...common.web.gate import Refusal
from ...common.xpath.query import compile_query
from ..core import Core
from ..operations.policies import reader_named
from ..policy.access import Access, Document, access_for
from ..policy.audiences import audiences, holdings
from ..policy.explain import Explainer
from ..policy.model import ANONYMOUS, VIEW_PRIVILEGES, Subscriber
from ..policy.nodes import Node, Paths, as_nodes
from ..policy.variables import attributes_in
from ..store import subjects
from ..store.state import State
from .columns import describe_column
from .forms import Form, Json
from .nodes import Outline, has_row

_ROWS = 50
_COLUMNS = 6
_STRANGERS: Json = {"names": [ANONYMOUS.name], "count": 1, "title": "", "attributes": [], "own": False}


@dataclass(frozen=True)
class _Opened:
    state: State
    document: Document
    version: int

    @property
    def stamp(self) -> str:
        return f"{self.version}/{self.state.row.policy_serial}"

    def access(self, name: str) -> Access:
        return access_for(self.state.numbered.base, reader_named(self.state.db, name), self.document)


@contextmanager
def _opened(core: Core, form: Form) -> Iterator[_Opened]:
    """A page must not mix rows from two versions or two policies, so it says which it began with."""
    with core.trees, core.reading() as state:
        stored = core.sources.open(state.db, form.text("document"))
        opened = _Opened(state, stored.document, stored.version)
        if form.text("stamp") not in ("", opened.stamp):
            raise Refusal(409, "the document or the policy has changed; reload the page")
        yield opened


def describe_document(core: Core, form: Form) -> Json:
    with _opened(core, form) as opened:
        return {"version": opened.version, "stamp": opened.stamp}


def list_nodes(core: Core, form: Form) -> Json:
    """The children of the node at an address, or else what an XPath selects in the source."""
    with _opened(core, form) as opened:
        tree = opened.document.tree
        accesses = [opened.access(name) for name in form.texts("subject")[:_COLUMNS]]
        outline = Outline(tree, differing=accesses if form.text("differing") else ())
        if not (xpath := form.text("xpath")):
            children = outline.shown_in(outline.at(form.text("address")))
            return form.page(children, _ROWS, lambda node: outline.row(node, accesses))
        paths = Paths(tree)
        found = list(filter(outline.shows, _select(opened.document, xpath)))
        return form.page(found, _ROWS, lambda node: {**outline.row(node, accesses), "path": paths.of(node)})


def list_audiences(core: Core, form: Form) -> Json:
    """Subjects on whom the rules for reading fall alike. Those with `$USER` nodes of their own come last.

    Where anything is public, anonymous readers come first, in a column of their own.
    """
    with _opened(core, form) as opened:
        whole = opened.state.numbered.base
        base = replace(whole, rules=tuple(rule for rule in whole.rules if rule.privileges & VIEW_PRIVILEGES))
        members = {each.name: each for each in subjects.subscribers(opened.state.db)}
        held = holdings([base], (each for each in members.values() if _matches(form, each)))
        columns = [each for group in sorted(audiences([base], held, opened.document), key=len) for each in group]
    strangers = [None] if base.has_public_grants and form.matches("anonymous") else []
    return form.page(
        [*strangers, *columns], _COLUMNS, lambda each: describe_column(each, held, members) if each else _STRANGERS
    )


def _matches(form: Form, subscriber: Subscriber) -> bool:
    return form.matches(subscriber.name, *subscriber.roles) or form.matches(
        *(value for values in attributes_in(subscriber.credentials).values() for value in values)
    )


def explain_node(core: Core, form: Form) -> Json:
    with _opened(core, form) as opened:
        access = opened.access(form.text("subject"))
        node = Outline(access.tree).at(form.text("address"))
        explainer, ancestor = Explainer(access), access.hidden_ancestor(node)
        return {
            **asdict(explainer.explain(node)),
            "ancestor": None if ancestor is None else asdict(explainer.explain(ancestor)),
            "conflicts": access.base.conflicts,
            "rules": [
                {"id": rule.id, "path": rule.path, "subject": rule.subject or rule.to, "credential": rule.cred_expr}
                for rule in access.rules
            ],
        }


def _select(document: Document, xpath: str) -> list[Node]:
    """Names are spelt as on the root element."""
    declared = document.tree.getroot().nsmap
    prefixes = {prefix: uri for prefix, uri in declared.items() if prefix}
    query = compile_query(xpath, namespaces=prefixes, default_namespace=declared.get(None) or None, from_document=True)
    result = query.evaluate(document.tree)
    if not isinstance(result, list):
        raise InputError("the XPath must select nodes")
    found = as_nodes(result)
    return [document.tree.getroot()] if None in found else list(filter(has_row, found))
