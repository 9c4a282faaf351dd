"""Keeps one operation from changing, or testing, what stands beside the nodes that it writes.

XML joins adjacent text, and gives an element one attribute of each name. So a write can reach a node that it never
selects.
"""

from collections.abc import Callable

from lxml import etree

from ...common.proof.marks import Sight
from ..policy.model import UPDATE, XML_SPACE
from ..policy.nodes import Node, attributes_of, content_of, is_element, is_text, parent_of, value_of
from ..policy.view import View
from .content import Name
from .disclosure import Watch
from .edits import Edit, EditTrace


class Neighbours:
    """Is told of the operation while it is planned, and judges it once it is made."""

    def __init__(self, view: View, holds: Callable[[Node, str], bool]) -> None:
        self._view, self._holds = view, holds
        self._texts: dict[etree._Element, tuple[set[Node], set[Node]]] = {}
        self._clashes: set[int] = set()
        self._beside_hidden: list[tuple[etree._Element, Name, int]] = []

    def protected_texts(self, element: etree._Element) -> set[Node]:
        """An element's own texts that the requester may not update. White space is layout, and is not protected."""
        if element not in self._texts:
            texts = set(filter(is_text, content_of(element)))
            writable: set[Node] = {
                text for text in texts if self._view.access.sight(text) == Sight.READ and self._holds(text, UPDATE)
            }
            self._texts[element] = {text for text in texts - writable if value_of(text).strip(XML_SPACE)}, writable
        return self._texts[element][0]

    def note_removals(self, edit: Edit) -> None:
        """Call before the edit is made, for `joins_protected_text`."""
        for parent in filter(is_element, set(map(parent_of, edit.dropped))):
            self.protected_texts(parent)

    def joins_protected_text(self, edit_trace: EditTrace) -> bool:
        """Whether a removal has made one text of a protected one and one whose value the requester can choose."""
        protected = {text for texts, _ in self._texts.values() for text in texts}
        writable = {text for _, texts in self._texts.values() for text in texts}
        return any(not (protected.isdisjoint(old) or writable.isdisjoint(old)) for old in edit_trace.origins.values())

    def admits_attribute(self, element: etree._Element, name: Name, target: int) -> bool:
        """False if a hidden attribute has this name. `refused_targets` refuses it, just as it does a miss."""
        hidden = [each for each in attributes_of(element) if self._view.withheld.get(each) == Sight.HIDDEN]
        if (element, "@" + name.expanded) in hidden:
            self._clashes.add(target)
            return False
        if hidden:
            self._beside_hidden.append((element, name, target))
        return True

    def refused_targets(self, edit_trace: EditTrace, watch: Watch) -> set[int]:
        """Those that give an attribute a name which a hidden one beside it has, or could have had.

        It could if the new attribute is hidden too, or if the rule that hid the others has been lifted.
        """
        refused = set(self._clashes)
        moved = edit_trace.carry({element: place for place, (element, *_) in enumerate(self._beside_hidden)})
        now = {self._beside_hidden[place][0]: element for element, place in moved.items() if is_element(element)}
        for old, name, target in self._beside_hidden:
            element = now[old]
            lifted = any(watch.exposed.get(each) == Sight.HIDDEN for each in attributes_of(element))
            if lifted or (watch.access.sight(element) and not watch.access.sight((element, "@" + name.expanded))):
                refused.add(target)
        return refused
