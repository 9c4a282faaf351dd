"""The head of a signed document: its marks, its secure structure, and where its pages start."""

from collections.abc import Container
from itertools import groupby
from typing import NamedTuple

from ..proof import digests
from ..proof.access import Viewer
from ..proof.marks import Marks
from ..proof.structure import PathNode, document_path, is_shown
from ..xml.wire import encode
from .packing import Packed, unpack
from .page import NO_PAGE

DOCUMENT_PATH = 0


class PathRow(NamedTuple):
    id: int
    parent: int
    kind: str
    name: str
    marks: int
    instances: int
    values_page: int
    values_root: bytes


class Head(Packed):
    marks: tuple[str, ...]
    content_page: int
    users_page: int
    seed: bytes  # of the structure's salts, renewed with every version
    paths: tuple[PathRow, ...]

    @property
    def root_pages(self) -> list[int]:
        return [self.content_page, self.users_page, *(row.values_page for row in self.paths)]


def unpack_head(data: bytes) -> Head:
    return unpack(data, Head)


class _PathSet(NamedTuple):
    """Sibling path nodes of one kind with the same marks."""

    members: list[PathNode]
    digest: bytes


class WholeStructure:
    """A secure structure with nothing withheld, from which each subject's part is cut."""

    def __init__(self, head: Head) -> None:
        salts = digests.salts(head.seed)
        self.top = document_path()
        self.rows: dict[PathNode, PathRow] = {}
        self._salts = {self.top: next(salts)}
        nodes, marks = {DOCUMENT_PATH: self.top}, [Marks(text) for text in head.marks]
        for row in head.paths:
            node = nodes[row.id] = PathNode(row.kind, row.name, marks[row.marks], row.instances)
            self.rows[node], self._salts[node] = row, next(salts)
            if row.values_page != NO_PAGE:
                node.values = digests.values_digest(self.values_salt(node), row.values_root)
        for node in sorted(self.rows, key=lambda node: (node.kind, node.marks, node.name)):
            nodes[self.rows[node].parent].adopt(node)
        self._path_sets: dict[PathNode, list[_PathSet]] = {}
        self.digest = self._digest(self.top)

    def values_salt(self, node: PathNode) -> bytes:
        return self._salts[node][16:]

    def xml(self, viewer: Viewer, opened: Container[tuple[PathNode, str]] | None = None) -> str:
        """The subject's part: all of it, or only the children of these kinds under these parents."""
        parts = [f'<Structure s="{encode(self._salts[self.top][:16])}">']
        self._write_children(self.top, viewer, opened, parts)
        return "".join(parts) + "</Structure>"

    def _digest(self, node: PathNode) -> bytes:
        self._path_sets[node], pairs = [], []
        for (kind, marks), same in groupby(node.children.values(), lambda child: (child.kind, child.marks)):
            siblings = list(same)
            digest = digests.path_set_digest(b"".join([self._digest(child) for child in siblings]))
            self._path_sets[node].append(_PathSet(siblings, digest))
            pairs.append(digests.marks_digest(kind + marks) + digest)
        return digests.path_digest(self._salts[node][:16], node.name, node.count, node.values, b"".join(pairs))

    def _write_children(
        self, parent: PathNode, viewer: Viewer, opened: Container[tuple[PathNode, str]] | None, parts: list[str]
    ) -> None:
        for siblings, digest in self._path_sets[parent]:
            kind, marks = siblings[0].kind, siblings[0].marks
            if not is_shown(viewer, kind, marks) or (opened is not None and (parent, kind) not in opened):
                parts.append(f'<MhPath k="{kind}" m="{marks}">{encode(digest)}</MhPath>')
                continue
            parts.append(f'<Paths k="{kind}" m="{marks}">')
            for node in siblings:
                salt = encode(self._salts[node][:16])
                parts.append(f'<Path n="{node.name}" Count="{node.count}" s="{salt}" v="{node.values}">')
                self._write_children(node, viewer, opened, parts)
                parts.append("</Path>")
            parts.append("</Paths>")
