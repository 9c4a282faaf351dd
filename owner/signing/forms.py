"""Builds many records at the cost of one, where they have one *form*: the same markup and notes, under the same marks.

Such records differ only in their strings, which are their texts and their attributes' values. So the usual builder is
run once, on a copy with a numbered blank in place of each string, and what it gives is filled in for each record.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import compress, islice, pairwise, repeat
from typing import Any, NamedTuple

from msgspec.structs import astuple

from ...common.pages.packing import Packed
from ...common.xml.reading import parse_own
from .marking import Marker, Marking
from .notes import Note, Notes, UserNote
from .outline import LargeUnit, RecordUnit
from .records import BuiltRecords, build_record

FEWEST_ALIKE = 6  # fewer are built sooner one at a time

# Only a record with no `&` has a form. So no string needs escaping, and none can be taken for a blank.
_BLANK = re.compile(r"&(?:amp;)?(\d+);")


class RecordForm(NamedTuple):
    """A record's XML is each piece of markup and then a string, with quotes around those that are values."""

    markup: tuple[str, ...]
    has_tail: bool
    namespaces: tuple[str, ...]  # the strings that declare them, which are no blanks
    notes: tuple[tuple[Note, ...] | None, ...]
    user_slots: tuple[tuple[int, str], ...]  # of each user note, after the number of its node
    parent_marking: Marking
    parent_fingerprint: bytes


class Filling(NamedTuple):
    """What one record has besides its form."""

    strings: list[str]
    user_notes: list[UserNote]


def split(record: RecordUnit, xml: bytes, parent: LargeUnit) -> tuple[RecordForm, Filling] | None:
    """A record has no form if it holds a reference, a comment or a processing instruction."""
    text = xml.decode()
    if "&" in text or ("!" in text and "<!" in text) or ("?" in text and "<?" in text):  # one character is found sooner
        return None
    # Every `<` and `>` is a tag's, so cutting at them and at each `"` gives markup and strings in turn.
    pieces = text.replace("<", "\0<").replace(">", ">\0").replace("\0\0", "").replace('"', "\0").split("\0")
    markup, strings = tuple(pieces[1::2]), pieces[2::2]
    namespaces = tuple(compress(strings, ["xmlns" in piece for piece in markup])) if "xmlns" in text else ()
    slots, user_notes = [], []
    for node, notes in compress(enumerate(record.user_notes), record.user_notes):
        for note in notes or ():
            slots.append((node, note.slot))
            user_notes.append(note)
    form = RecordForm(
        markup, bool(pieces[-1]), namespaces, record.notes, tuple(slots), parent.marking, parent.fingerprint
    )
    return form, Filling(strings, user_notes)


def build_alike(
    form: RecordForm, fillings: Sequence[Filling], parent: LargeUnit, marker: Marker
) -> BuiltRecords | None:
    """None if there are too few, or if a `"` in a text has put their pieces out of step."""
    if len(fillings) < FEWEST_ALIKE or not _is_in_step(form.markup):
        return None
    paths, routes, (item,), (values,), (numbered,) = _build_blank(form, fillings[0], parent, marker)
    strings, user_notes = (list(zip(*rows, strict=True)) for rows in zip(*fillings, strict=True))
    in_order = zip(*[user_notes[int(note.user)] for note in numbered], strict=True) if numbered else repeat(())
    rows: list[Iterable[Any]] = [_fill(item, strings), _fill(values, strings), in_order]
    return BuiltRecords(paths, routes, *(list(islice(each, len(fillings))) for each in rows))


def _is_in_step(markup: Sequence[str]) -> bool:
    """What follows a tag's end is a text, and then comes a tag's start."""
    return all(after.startswith("<") for before, after in pairwise(markup) if before.endswith(">"))


def _build_blank(form: RecordForm, first: Filling, parent: LargeUnit, marker: Marker) -> BuiltRecords:
    """Each user note has its number in place of its user."""
    xml = ""
    for number, (piece, string) in enumerate(zip(form.markup, first.strings, strict=True)):
        is_value = piece.endswith("=")
        blank = string if "xmlns" in piece or not (string or is_value) else f"&amp;{number};"
        xml += f'{piece}"{blank}"' if is_value else piece + blank
    nodes = list(parse_own(f"<around>{xml}</around>".encode()).getroot().iterdescendants())
    notes = Notes({node: own for node, own in zip(nodes, form.notes, strict=True) if own}, {}, {})
    for number, ((node, _), note) in enumerate(zip(form.user_slots, first.user_notes, strict=True)):
        notes.users.setdefault(nodes[node], []).append(note._replace(user=str(number)))
    return build_record(nodes[0], xml.encode(), parent, notes, marker)


def _fill(blank: Any, columns: Sequence[Sequence[str]]) -> Iterable[Any]:
    """An item, a list or a string as it is for each record in turn. One with no blank in it repeats without end."""
    if isinstance(blank, Packed):
        return map(type(blank), *[_fill(field, columns) for field in astuple(blank)])
    if isinstance(blank, list):
        return zip(*[_fill(each, columns) for each in blank], strict=False) if blank else repeat(())
    if isinstance(blank, str) and len(pieces := _BLANK.split(blank)) > 1:
        parts = [columns[int(piece)] if place % 2 else repeat(piece) for place, piece in enumerate(pieces) if piece]
        return map("".join, zip(*parts, strict=False)) if parts[1:] else parts[0]
    return repeat(blank)
