"""Watches one request for disclosure: Chatvichienchai's definition 3.2, with labels, decided on the edited tree.

A node is in a view only if its parent is. So it is enough to watch the outermost hidden nodes, and the restricted ones.
"""

from ...common.proof.marks import Sight
from ..policy.access import Access
from ..policy.model import VIEW_PRIVILEGES, WRITE_PRIVILEGES
from ..policy.nodes import Node, children_of, is_text, parent_of
from ..policy.selection import Selections
from ..policy.view import View
from .edits import EditTrace


class Watch:
    """The definition compares the first and last states, so an operation may lift a deny that a later one restores.

    Meanwhile `access` goes on withholding what was withheld, and `holds` grants no write that the first state did not.
    """

    def __init__(self, first: View, several_operations: bool) -> None:
        self.access = first.access
        self.exposed: dict[Node, Sight] = {}
        """The nodes that the rules would now show more of, with how they showed at first."""
        self._withheld: dict[Node, int] = dict(first.withheld)
        self._selected = _view_selections(first.access) if self._withheld else []
        self._as_at_first = _carried(first.access, EditTrace(first.access.tree)) if several_operations else None
        self._made: set[Node] = set()

    def holds(self, node: Node, privilege: str) -> bool:
        if not self.access.holds(node, privilege):
            return False
        # The first state has nothing to say of what the request itself has made.
        made = (parent_of(node) if is_text(node) else node) in self._made
        return made or self._as_at_first is None or self._as_at_first.holds(node, privilege)

    def edited(self, edit_trace: EditTrace, access: Access, only_values: bool) -> None:
        self.access = access
        if self._as_at_first and not only_values:
            self._as_at_first = _carried(self._as_at_first, edit_trace)
            self._made = {*edit_trace.follow(self._made), *(node for node in edit_trace.added if not is_text(node))}
        if not self._withheld:
            return
        earlier, self._selected = self._selected, _view_selections(access)
        if not (only_values and earlier == self._selected):
            self._withheld = edit_trace.carry(self._withheld)
            self.exposed = {node: Sight(was) for node, was in self._withheld.items() if access.sight(node) > was}
        if self.exposed:
            self.access = Access(access.base, access.rules, access.selections, access.user, self.exposed)


class PublicWatch:
    """A writer can also ask anonymously. So the anonymous view must gain nothing that it could not see either way.

    Only the last state counts, since nothing between the first and the last is ever published.
    """

    def __init__(self, first: View, anonymous: Access) -> None:
        self._unseen: dict[Node, int] = {}  # the outermost nodes that neither view reads, and the better sight of each
        pending = list(first.withheld)
        for node in pending:
            as_writer, as_anonymous = first.withheld.get(node, Sight.HIDDEN), anonymous.sight(node)
            if max(as_writer, as_anonymous) < Sight.READ:
                self._unseen[node] = max(as_writer, as_anonymous)
            if as_writer == Sight.HIDDEN and as_anonymous != Sight.HIDDEN and not anonymous.reads_all_of(node):
                pending += children_of(node, anonymous.tree)

    def edited(self, edit_trace: EditTrace) -> None:
        self._unseen = edit_trace.carry(self._unseen)

    def is_exposed_by(self, anonymous: Access) -> bool:
        return any(anonymous.sight(node) > was for node, was in self._unseen.items())


def _carried(access: Access, edit_trace: EditTrace) -> Access:
    """The rules on writing, fixed to the nodes that they select in `access` wherever the trace takes those."""
    rules = tuple(rule for rule in access.rules if rule.privileges & WRITE_PRIVILEGES)
    selected = {rule: edit_trace.follow(access.selections.of(rule, access.user)) for rule in rules}
    return Access(access.base, rules, Selections.fixed(edit_trace.tree, selected, access.user), access.user)


def _view_selections(access: Access) -> list[list[Node]]:
    return [access.selections.of(rule, access.user) for rule in access.rules if rule.privileges & VIEW_PRIVILEGES]
