"""Who gains and who loses which nodes when one policy takes the place of another."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ...common.proof.marks import Sight
from .access import Access, Document
from .audiences import audiences, holdings
from .model import ANONYMOUS, VIEW_PRIVILEGES, PolicyBase, Subscriber
from .nodes import Node, Paths, is_text, value_of

_EXAMPLES = 5


@dataclass(frozen=True)
class Difference:
    """Each of `subscribers` gains and loses this many nodes. A restricted node that becomes readable is a gain.

    The examples are the first subscriber's, and each is the top of a part that changes. An empty name
    stands for anonymous readers.
    """

    document: str
    subscribers: tuple[str, ...]
    gained: int
    lost: int
    gained_examples: tuple[str, ...]
    lost_examples: tuple[str, ...]


def compare_policies(
    old: PolicyBase, new: PolicyBase, documents: Iterable[Document], subscribers: Iterable[Subscriber]
) -> list[Difference]:
    held = holdings([old, new], [ANONYMOUS, *subscribers])
    differences = []
    for document in documents:
        paths = Paths(document.tree)
        for group in audiences([old, new], held, document):
            alike: dict[tuple[int, int], tuple[list[str], _Tally, _Tally]] = {}
            for audience in group:
                before, after = audience.accesses([old, new], document)
                if _view_terms(before) == _view_terms(after):
                    break
                gained, lost = _tally(before, after)
                if gained.count or lost.count:
                    alike.setdefault((gained.count, lost.count), ([], gained, lost))[0].extend(audience.names)
            differences += [
                Difference(
                    document.id, tuple(names), gained.count, lost.count, gained.examples(paths), lost.examples(paths)
                )
                for names, gained, lost in alike.values()
            ]
    return differences


def first_gain(before: Access, after: Access) -> Node:
    """The top of the first part that `after` shows more of. None if there is none."""
    return next(iter(_tally(before, after)[0].telling_tops()), None)


def _view_terms(access: Access) -> object:
    """All that a view depends on, besides the document and the user's name."""
    rules = [
        (rule.path, rule.namespaces, rule.privileges & VIEW_PRIVILEGES, rule.grant, rule.prop)
        for rule in access.rules
        if rule.privileges & VIEW_PRIVILEGES
    ]
    return rules, access.base.conflicts, access.base.ancestors


@dataclass
class _Tally:
    count: int = 0
    tops: list[Node] = field(default_factory=list)

    def telling_tops(self) -> list[Node]:
        return [node for node in self.tops if not is_text(node) or value_of(node).strip()] or self.tops

    def examples(self, paths: Paths) -> tuple[str, ...]:
        return tuple(map(paths.of, self.telling_tops()[:_EXAMPLES]))


def _tally(before: Access, after: Access) -> tuple[_Tally, _Tally]:
    gained, lost = _Tally(), _Tally()
    # A node, how it showed and will show, and the tally that its parent went to.
    pending: list[tuple[Node, Sight, Sight, _Tally | None]] = [(None, before.sight(None), after.sight(None), None)]
    while pending:
        node, was, will_be, outer = pending.pop()
        tally = None if was == will_be or node is None else gained if will_be > was else lost
        if tally is not None:
            tally.count += 1
            if tally is not outer:
                tally.tops.append(node)
        if isinstance(node, tuple) or (was and will_be and before.reads_all_of(node) and after.reads_all_of(node)):
            continue
        showing = [access for access, sight in ((before, was), (after, will_be)) if sight]
        for child in reversed(dict.fromkeys(child for access in showing for child in access.children_in_reach(node))):
            pending.append((child, was and before.own_sight(child), will_be and after.own_sight(child), tally))
    return gained, lost
