"""The secure structure is a summary of a document, which says how many nodes a complete reply must hold.

All nodes with one path of kinds, hashed names and marks fold into one *path node*, which counts them. Since they share
their marks, a subject sees all of them or none, and so each count that it is shown is a count of its own view.
"""

from dataclasses import dataclass, field

from .access import Viewer
from .digests import hashed_name
from .marks import ATTRIBUTE, ELEMENT, NO_MARKS, TEXT, Marks, Sight


@dataclass(eq=False)
class PathNode:
    """All elements, attributes or leaf texts that have one path.

    `values` commits to a value tree: of an attribute's values, of the texts of elements that hold nothing else
    (an empty element counts as having the text ''), or of the names of elements that fold without them.
    """

    kind: str
    name: str
    marks: Marks
    count: int
    values: str = ""
    children: dict[tuple[str, str, str], "PathNode"] = field(default_factory=dict)
    parent: "PathNode | None" = field(default=None, repr=False)
    # By kind, the marks of children that its subject may see and that the reply leaves out.
    withheld: dict[str, str] = field(default_factory=dict)

    def adopt(self, child: "PathNode") -> None:
        child.parent = self
        self.children[child.kind, child.name, child.marks] = child

    def child(self, kind: str, name: str, marks: Marks) -> "PathNode | None":
        """The path node of a child with this expanded name."""
        return self.children.get((kind, folded_name(kind, name, marks), marks))


def document_path() -> PathNode:
    """The top of a structure, which stands for the document node."""
    return PathNode("", "", NO_MARKS, 1)


def folded_name(kind: str, name: str, marks: Marks) -> str:
    """An element that someone may see as RESTRICTED folds without its name, which would otherwise show."""
    if kind == TEXT or (kind == ELEMENT and marks.maskable):
        return ""
    return hashed_name(name)


def is_shown(viewer: Viewer, kind: str, marks: Marks) -> bool:
    """Whether path nodes like this are in a subject's part of the structure, if their parent is."""
    if kind == TEXT:
        return viewer.sight(marks) == Sight.READ
    return viewer.sight(marks) != Sight.HIDDEN or (kind == ATTRIBUTE and marks.searchable)
