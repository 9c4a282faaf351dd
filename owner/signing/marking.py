"""Works out marks and path nodes from the root down. Elements that are marked alike share one `Marking`."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from ...common.pages.head import DOCUMENT_PATH
from ...common.pages.items import MarksTable
from ...common.proof.marks import ATTRIBUTE, BARE, ELEMENT, NO_MARKS, TEXT, Marks, Reach
from ...common.proof.structure import folded_name
from ...common.system.cores import Unshared
from ..policy.model import PolicyBase
from .notes import BENEATH, CASCADE, NODE_ONLY, PIN, SELF, Note, notes_by_slot

_ANY_MARKS = -1
_REMEMBERED = 4096  # outcomes of notes, since documents under one policy have much the same


class PathKey(NamedTuple):
    parent: int
    kind: str
    name: str
    marks: int


class KnownPath(NamedTuple):
    id: int
    key: PathKey
    sole: bool


class PathIds(Unshared):
    """Gives each path node an id that lasts from version to version."""

    def __init__(self, known: Iterable[KnownPath] = (), last_id: int = DOCUMENT_PATH) -> None:
        super().__init__()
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
            self.before_changing()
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


class Marker(Unshared):
    def __init__(self, base: PolicyBase, table: MarksTable, paths: PathIds) -> None:
        super().__init__()
        self.base, self.table, self.paths = base, table, paths
        self.is_nearest = base.conflicts == "nearest"
        self._numbers = {marks: number for number, marks in enumerate(table.marks)}
        self._unions: dict[frozenset[int], int] = {}

    def document(self, notes: tuple[Note, ...]) -> "Marking":
        # The document node is no element level.
        carried = {note.rule: (note._replace(levels=note.levels + (note.levels > 0)), 0) for note in _selecting(notes)}
        return Marking(self, DOCUMENT_PATH, 0, _onward(carried), self.number(NO_MARKS), ())

    def number(self, marks: Marks) -> int:
        """Their index in the table."""
        if marks not in self._numbers:
            self.before_changing()
            self._numbers[marks] = self.table.index(marks)
        return self._numbers[marks]

    def union(self, numbers: Iterable[int]) -> int:
        """The marks of a group of items that have these."""
        key = frozenset(numbers)
        if key not in self._unions:
            self._unions[key] = self.number(Marks.of_group(self.table.marks[number] for number in key))
        return self._unions[key]


# By rule: its note, with the levels that it has left, and the depth of the nearest node that it selected.
Reaching = dict[int, tuple[Note, int]]
# The values of that, in order, for the rules that go on to a node's children.
Carried = tuple[tuple[Note, int], ...]


class Marking:
    """The marks and path node of an element, and what its attributes and children will inherit."""

    def __init__(
        self, marker: Marker, path: int, depth: int, carried: Carried, marks: int, notes: tuple[Note, ...]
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
        return self.path, self._depth if self._marker.is_nearest else 0, self.breaks_runs, self._carried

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
            marks, alone = _mark_leaf(self._marker.is_nearest, self._carried, self._depth + 1, notes, searchable)
            leaf = self._leaves[notes, searchable] = LeafMarking(self._marker.number(marks), alone, searchable)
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
        marks, onward, masks, all_alike = _mark_element(marker.is_nearest, self._carried, depth, notes)
        number = marker.number(marks)
        key = PathKey(self.path, ELEMENT, folded_name(ELEMENT, tag, marks), number)
        marking = Marking(marker, marker.paths.id_of(key, sole and not marks.maskable), depth, onward, number, notes)
        marking.tail = self.leaf(marking._by_slot.get("tail", ()))
        marking.nameless = marks.maskable
        marking.breaks_runs = inherits_withheld_namespace or masks
        marking.uniform = all_alike and not (marking.breaks_runs or self.breaks_runs)
        return marking


class _ElementMarks(NamedTuple):
    marks: Marks
    onward: Carried
    masks: bool  # someone may see it as RESTRICTED
    all_alike: bool  # the same rules reach all of its subtree


@lru_cache(maxsize=_REMEMBERED)
def _mark_element(is_nearest: bool, carried: Carried, depth: int, notes: tuple[Note, ...]) -> _ElementMarks:
    reaching = {
        note.rule: (note._replace(levels=note.levels - (note.levels > 0)), selected_at)
        for note, selected_at in carried
        if note.levels != 1
    }
    reaching |= {note.rule: (note, depth) for note in _selecting(notes)}
    marks = _marks(is_nearest, reaching, [note.rule for note in notes if note.slot == BENEATH and note.rule != PIN])
    return _ElementMarks(
        marks,
        _onward(reaching),
        marks.maskable or any(note.masks for note in notes if note.slot == SELF),
        all(note.levels == CASCADE for note, _ in reaching.values())
        and all(note.slot == "tail" or (note.slot == SELF and note.rule != PIN) for note in notes),
    )


@lru_cache(maxsize=_REMEMBERED)
def _mark_leaf(
    is_nearest: bool, carried: Carried, depth: int, notes: tuple[Note, ...], searchable: bool
) -> tuple[Marks, bool]:
    """Also gives whether it stays out of runs."""
    reaching = {note.rule: (note, selected_at) for note, selected_at in carried}
    reaching |= {note.rule: (note, depth) for note in notes if note.rule != PIN}
    marks = _marks(is_nearest, reaching, (), searchable)
    return marks, marks.maskable or any(note.rule == PIN for note in notes)


def _marks(is_nearest: bool, reaching: Reaching, bare: Iterable[int], searchable: bool = False) -> Marks:
    reaches = [Reach(rule, depth if is_nearest else 0) for rule, (_, depth) in reaching.items()]
    reaches += [Reach(rule, BARE) for rule in bare if is_nearest or rule not in reaching]
    return Marks.of(reaches, any(note.masks for note, _ in reaching.values()), searchable)


def _selecting(notes: tuple[Note, ...]) -> list[Note]:
    return [note for note in notes if note.slot == SELF and note.rule != PIN]


def _onward(reaching: Reaching) -> Carried:
    return tuple(sorted((note, depth) for note, depth in reaching.values() if note.levels != NODE_ONLY))
