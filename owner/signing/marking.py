"""Works out marks and path nodes from the root down. Elements that are marked alike share one `Marking`."""

from collections.abc import Iterable
from typing import NamedTuple

from ...common.pages.head import DOCUMENT_PATH
from ...common.pages.items import MarksTable
from ...common.proof.marks import ATTRIBUTE, BARE, ELEMENT, NO_MARKS, TEXT, Marks, Reach
from ...common.proof.structure import folded_name
from ..policy.model import PolicyBase
from .notes import BENEATH, CASCADE, NODE_ONLY, PIN, SELF, Note, notes_by_slot

_ANY_MARKS = -1


class PathKey(NamedTuple):
    parent: int
    kind: str
    name: str
    marks: int


class KnownPath(NamedTuple):
    id: int
    key: PathKey
    sole: bool


class PathIds:
    """Gives each path node an id that lasts from version to version."""

    def __init__(self, known: Iterable[KnownPath] = (), last_id: int = DOCUMENT_PATH) -> None:
        self.last_id = last_id
        self.keys: dict[int, PathKey] = {}
        self.sole: set[int] = set()
        self._ids: dict[PathKey, int] = {}
        for path in known:
            self._remember(*path)

    def id_of(self, key: PathKey, sole: bool = False) -> int:
        """A `sole` element has no element beside it or its ancestors, so its id can outlast a change of marks."""
        path_id = self._ids.get(key._replace(marks=_ANY_MARKS) if sole else key)
        if path_id is None:
            path_id = self.last_id = self.last_id + 1
        self._remember(path_id, key, sole)
        return path_id

    def _remember(self, path_id: int, key: PathKey, sole: bool) -> None:
        self._ids[key._replace(marks=_ANY_MARKS) if sole else key] = path_id
        self.keys[path_id] = key
        if sole:
            self.sole.add(path_id)


class LeafMarking(NamedTuple):
    """The marks of an attribute, a text, a comment or a processing instruction."""

    marks: int
    alone: bool  # it may be shown as RESTRICTED, or is named by the user map, and so stays out of runs
    searchable: bool


class Marker:
    def __init__(self, base: PolicyBase, table: MarksTable, paths: PathIds) -> None:
        self.base, self.table, self.paths = base, table, paths

    def document(self, notes: tuple[Note, ...]) -> "Marking":
        # The document node is no element level.
        carried = {note.rule: (note._replace(levels=note.levels + (note.levels > 0)), 0) for note in _selecting(notes)}
        return Marking(self, DOCUMENT_PATH, 0, _onward(carried), self.table.index(NO_MARKS), ())

    def marks(self, reaching: "Reaching", bare: Iterable[int] = (), searchable: bool = False) -> Marks:
        nearest = self.base.conflicts == "nearest"
        reaches = [Reach(rule, depth if nearest else 0) for rule, (_, depth) in reaching.items()]
        reaches += [Reach(rule, BARE) for rule in bare if nearest or rule not in reaching]
        return Marks.of(reaches, any(note.masks for note, _ in reaching.values()), searchable)


# By rule: its note, with the levels that it has left, and the depth of the nearest node that it selected.
Reaching = dict[int, tuple[Note, int]]


class Marking:
    """The marks and path node of an element, and what its attributes and children will inherit."""

    def __init__(
        self, marker: Marker, path: int, depth: int, carried: Reaching, marks: int, notes: tuple[Note, ...]
    ) -> None:
        self._marker, self._depth, self._carried = marker, depth, carried
        self.path, self.marks = path, marks
        # A run relies on the default namespace around it. Where that may be withheld, elements stay out of runs.
        self.breaks_runs = True
        self.uniform = False  # all of its subtree bears its marks, so it can go in a run
        self.nameless = False
        self._by_slot = notes_by_slot(notes)
        self.children: dict[object, Marking] = {}  # those with no notes are under their tag alone
        self._leaves: dict[object, LeafMarking] = {}
        self._attributes: dict[str, tuple[LeafMarking, int]] = {}
        self._text_path = 0
        self.text = self.leaf(self._by_slot.get("text", ()))  # before its first child
        self.tail = self.text  # after it

    @property
    def inheritance(self) -> object:
        """All that decides the marks and path nodes of its children, but for their own notes."""
        depth = self._depth if self._marker.base.conflicts == "nearest" else 0
        return self.path, depth, self.breaks_runs, sorted(self._carried.values())

    def child(
        self, tag: str, notes: tuple[Note, ...] | None, sole: bool = False, inherits_withheld_namespace: bool = False
    ) -> "Marking":
        """An element with a prefix may inherit a default namespace that is withheld above it. It stays out of runs."""
        key = (tag, notes, sole, inherits_withheld_namespace) if notes or sole or inherits_withheld_namespace else tag
        marking = self.children.get(key)
        if marking is None:
            marking = self.children[key] = self._new_child(tag, notes or (), sole, inherits_withheld_namespace)
        return marking

    def leaf(self, notes: tuple[Note, ...], searchable: bool = False) -> LeafMarking:
        leaf = self._leaves.get((notes, searchable))
        if leaf is None:
            reaching = self._carried | {note.rule: (note, self._depth + 1) for note in notes if note.rule != PIN}
            marks = self._marker.marks(reaching, (), searchable)
            alone = marks.maskable or any(note.rule == PIN for note in notes)
            leaf = self._leaves[notes, searchable] = LeafMarking(self._marker.table.index(marks), alone, searchable)
        return leaf

    def attribute(self, name: str) -> tuple[LeafMarking, int]:
        """Its marking, and its path node. One in a run is readable with its element, and needs no searching."""
        found = self._attributes.get(name)
        if found is None:
            leaf = self.leaf(
                self._by_slot.get("@" + name, ()), not self.uniform and self._marker.base.is_searchable(name)
            )
            key = PathKey(self.path, ATTRIBUTE, folded_name(ATTRIBUTE, name, NO_MARKS), leaf.marks)
            found = self._attributes[name] = leaf, self._marker.paths.id_of(key)
        return found

    def text_path(self) -> int:
        """The path node of its text, where that is all it holds."""
        if not self._text_path:
            self._text_path = self._marker.paths.id_of(PathKey(self.path, TEXT, "", self.text.marks))
        return self._text_path

    def _new_child(self, tag: str, notes: tuple[Note, ...], sole: bool, inherits_withheld_namespace: bool) -> "Marking":
        marker, depth = self._marker, self._depth + 1
        reaching = {
            rule: (note._replace(levels=note.levels - (note.levels > 0)), selected_at)
            for rule, (note, selected_at) in self._carried.items()
            if note.levels != 1
        }
        reaching |= {note.rule: (note, depth) for note in _selecting(notes)}
        marks = marker.marks(reaching, [note.rule for note in notes if note.slot == BENEATH and note.rule != PIN])
        index = marker.table.index(marks)
        key = PathKey(self.path, ELEMENT, folded_name(ELEMENT, tag, marks), index)
        marking = Marking(
            marker, marker.paths.id_of(key, sole and not marks.maskable), depth, _onward(reaching), index, notes
        )
        marking.tail = self.leaf(marking._by_slot.get("tail", ()))
        marking.nameless = marks.maskable
        marking.breaks_runs = (
            inherits_withheld_namespace or marks.maskable or any(note.masks for note in notes if note.slot == SELF)
        )
        marking.uniform = (
            not (marking.breaks_runs or self.breaks_runs)
            and all(note.levels == CASCADE for note, _ in reaching.values())
            and all(note.slot == "tail" or (note.slot == SELF and note.rule != PIN) for note in notes)
        )
        return marking


def _selecting(notes: tuple[Note, ...]) -> list[Note]:
    return [note for note in notes if note.slot == SELF and note.rule != PIN]


def _onward(reaching: Reaching) -> Reaching:
    return {rule: (note, depth) for rule, (note, depth) in reaching.items() if note.levels != NODE_ONLY}
