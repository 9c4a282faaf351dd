"""Lists the views of one document that a site must hold, within a limit on their sum.

An edition is made again when its view's text changes, and readers see that. So the text depends on the view alone,
and never on what is hidden, or on the way in which it was written out.
"""

from collections import Counter
from collections.abc import Container, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from lxml import etree

from ...common import limits
from ...common.proof.marks import Sight
from ...common.system.cores import in_parallel, in_tasks
from ...common.xml.reading import parse_own
from ..policy.access import Access, Document
from ..policy.model import Rule
from ..policy.nodes import Node, children_of
from ..policy.numbered import on_reading
from ..policy.view import ViewWriter
from .audiences import Seating, SiteAudience

_SMALL_VIEW_BYTES = 1000
_OWN_VIEWS_PER_TASK = 100


class ShelvedView(NamedTuple):
    shelf: str
    audience: SiteAudience
    text: bytes | None  # None if the site cannot carry it


class _Reader(NamedTuple):
    shelf: str
    audience: SiteAudience
    user: str = ""  # if the shelf is one reader's own


@dataclass
class DocumentViews:
    views: list[ShelvedView] = field(default_factory=list)
    all_fit: bool = True

    @property
    def size(self) -> int:
        return sum(len(view.text or b"") for view in self.views)


class Blame:
    """Finds the rule behind most of the views' bytes. The document at which the room runs out may be a small one."""

    def __init__(self) -> None:
        self._multiplying: Counter[Rule] = Counter()  # those with $USER or variables, which set readers apart
        self._others: Counter[Rule] = Counter()

    def add(self, rules: Iterable[Rule], size: int) -> None:
        for rule in rules:
            if rule.grant or rule.family:
                (self._multiplying if rule.per_user or rule.family else self._others)[rule.as_written] += size

    def refusal(self, document_id: str, limit: int) -> str:
        ((rule, _),) = (self._multiplying or self._others).most_common(1)
        return (
            f"at {document_id!r} the sum of all views passes a site's limit of {limit:,} bytes, chiefly for {rule}. "
            "Each audience has a copy of its view, and so has each reader whose view a $USER rule changes; narrow "
            "what they may read, or use a publisher"
        )


def room_for_views(document_bytes: int) -> int:
    return limits.SITE_FREE_BYTES + limits.SITE_BYTES_PER_BYTE * document_bytes


class ViewLister:
    def __init__(self, seating: Seating, document: Document, blame: Blame) -> None:
        self._base, self._document, self._blame = seating.base, document, blame
        rules = on_reading(self._base.rules_on(document.id, document.doctype, document.tree))
        self._in_force = set(seating.members.on(rules, document.selections))
        grants = [rule for rule in self._in_force if rule in seating.granted_by]
        concerned = {audience.name: audience for rule in grants for audience in seating.granted_by[rule]}
        self._audiences = [concerned[name] for name in sorted(concerned)]
        self.users = {user for rule in grants if rule.per_user for user, _ in document.selections.by_user(rule)}
        """The names for which some $USER rule selects something."""
        self._texts: dict[tuple[Rule, ...], bytes] = {}
        self._outline = _SourceOutline(document.tree)

    def views(self, shelves: Container[str], room: int) -> DocumentViews:
        """Those for these shelves. If there is no room for all, readers' own are left out, and then the audiences'."""
        found = DocumentViews()
        self._add_if_all_fit(
            [_Reader(each.name, each) for each in self._audiences if each.name in shelves], room, found
        )
        own = [
            _Reader(audience.own_shelves[user], audience, user)
            for audience in self._audiences
            if self._here(audience.user_rules)
            for user in sorted(audience.own_shelves.keys() & self.users)
            if audience.own_shelves[user] in shelves
        ]
        self._add_if_all_fit(own, room - found.size if found.all_fit else -1, found)
        return found

    def _add_if_all_fit(self, readers: Sequence[_Reader], room: int, found: DocumentViews) -> None:
        # A reader's own view holds its audience's, so most explosions show before any of those is written.
        fits = room >= 0 and room >= sum(len(self._common_text(each.audience)) for each in readers if each.user)
        views = []
        with closing(self._texts_for(readers if fits else [], room)) as texts:
            for reader, text in zip(readers, texts, strict=False):
                if text:
                    views.append((reader, text))
                    if not (fits := (room := room - len(text)) >= 0):
                        break
        if fits:
            found.views += [ShelvedView(each.shelf, each.audience, text) for each, text in views]
            for each, text in views:
                self._blame.add(self._rules_apart(each), len(text))
            return
        for each in readers:
            audience = each.audience
            if self._access(audience.rules if each.user else audience.common_rules, each.user).has_view:
                found.views.append(ShelvedView(each.shelf, audience, None))
                found.all_fit = False
                known = self._texts.get(self._here(audience.common_rules), b"")
                self._blame.add(self._rules_apart(each), len(known) + _SMALL_VIEW_BYTES)

    def _texts_for(self, readers: Sequence[_Reader], room: int) -> Generator[bytes, None, None]:
        """Each one's view, or nothing if it is to have no edition. May end once they take more than `room`."""

        def texts_for(some: Sequence[_Reader]) -> list[bytes]:
            texts, size = [], 0
            for _, audience, user in some:
                text = common = self._common_text(audience)
                # An edition that added nothing would show that the $USER rule selects something hidden.
                if user and (text := self._text(self._access(audience.rules, user))) == common:
                    text = b""
                texts.append(text)
                if (size := size + len(text)) > room:
                    break
            return texts

        # An audience's text is kept for its members, so it is not left to a copy.
        per_task = _OWN_VIEWS_PER_TASK if any(each.user for each in readers) else len(readers) or 1
        with closing(in_parallel(texts_for, in_tasks(readers, per_task))) as tasks:
            for texts in tasks:
                yield from texts

    def _rules_apart(self, reader: _Reader) -> tuple[Rule, ...]:
        return self._here(reader.audience.user_rules if reader.user else reader.audience.common_rules)

    def _here(self, rules: Iterable[Rule]) -> tuple[Rule, ...]:
        return tuple(rule for rule in rules if rule in self._in_force)

    def _access(self, rules: Iterable[Rule], user: str) -> Access:
        return Access(self._base, self._here(rules), self._document.selections, user)

    def _common_text(self, audience: SiteAudience) -> bytes:
        rules = self._here(audience.common_rules)
        if rules not in self._texts:
            self._texts[rules] = self._text(self._access(rules, ""))
        return self._texts[rules]

    def _text(self, access: Access) -> bytes:
        """Empty if the root is hidden. It goes through the parser, which leaves one way to write each thing."""
        if not access.has_view:
            return b""
        return etree.tostring(parse_own(_TextWriter(access, self._outline).text()), encoding="utf-8")


class _SourceOutline:
    """What the writers of a document's views all need to know of it, each part worked out once."""

    def __init__(self, tree: etree._ElementTree) -> None:
        self._tree = tree
        self._places: dict[Node, dict[Node, int]] = {}

    def in_order(self, parent: Node, children: list[Node]) -> list[Node]:
        if len(children) < 2:
            return children
        if parent not in self._places:
            self._places[parent] = {child: place for place, child in enumerate(children_of(parent, self._tree))}
        return sorted(children, key=self._places[parent].__getitem__)

    @cached_property
    def declaring(self) -> set[etree._Element]:
        """The elements that declare a namespace, and those above them."""
        root, found, declares = self._tree.getroot(), set[etree._Element](), False
        if sum(1 for _ in etree.iterwalk(root, events=("start-ns",))) == len(root.nsmap):
            return {root} if root.nsmap else found
        for event, element in etree.iterwalk(root, events=("start-ns", "start")):
            while declares and isinstance(element, etree._Element) and element not in found:
                found.add(element)
                element = element.getparent()
            declares = event == "start-ns"
        return found


class _TextWriter(ViewWriter):
    """Looks only where a grant leads, so that a small view of a large document costs little."""

    def __init__(self, access: Access, outline: _SourceOutline) -> None:
        super().__init__(access)
        grants = tuple(rule for rule in access.rules if rule.grant)
        self._outline = outline
        self._grants = access if grants == access.rules else Access(access.base, grants, access.selections, access.user)

    def decided(self, parent: Node) -> Iterable[tuple[Node, tuple[Sight, bool]]]:
        access, declaring = self._access, self._outline.declaring
        if self._grants.may_grant_beneath(parent):
            decided = super().decided(parent)
        else:
            children = self._outline.in_order(parent, list(self._grants.singled_out(parent)))
            decided = [(child, access.decide_child(child)) for child in children]
        # A subtree that was copied whole would keep needless declarations, and so show that nothing in it is hidden.
        if declaring and (parent is None or parent in declaring):
            return [(child, (sight, whole and child not in declaring)) for child, (sight, whole) in decided]
        return decided
