"""Builds many records at the cost of one, where they have one *form*: the same markup and notes, under the same marks.

Such records differ only in their strings, which are their texts and their attributes' values. So the usual builder is
run once, on a copy with a numbered blank in place of each string, and what it gives is filled in for each record.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import count, pairwise, repeat
from typing import Any, NamedTuple

from msgspec.structs import astuple

from ...common.pages.packing import Packed
from ...common.xml.reading import parse_own
from .marking import Marker
from .notes import Notes, UserNote
from .outline import LargeUnit, RecordText
from .records import BuiltRecord, build_record

FEWEST_ALIKE = 6  # fewer are built sooner one at a time

# Only a record with no `&` has a form. So no string needs escaping, and none can be taken for a blank.
_BLANK = re.compile(r"&(?:amp;)?(\d+);")


class SplitRecord(NamedTuple):
    """Its XML is each piece of markup and then the string after it, with quotes around those that are values."""

    text: RecordText
    markup: tuple[str, ...]
    strings: list[str]
    user_notes: list[UserNote]


def split(text: RecordText, parent: LargeUnit) -> tuple[Hashable, SplitRecord] | None:
    """Gives its form too. A record has none if it holds a reference, a comment or a processing instruction."""
    xml = text.xml.decode()
    if "&" in xml or "<!" in xml or "<?" in xml:
        return None
    # Every `<` and `>` is a tag's, so cutting at them and at each `"` gives markup and strings in turn.
    pieces = xml.replace("<", "\0<").replace(">", ">\0").replace("\0\0", "").replace('"', "\0").split("\0")
    markup, strings = tuple(pieces[1::2]), pieces[2::2]
    namespaces = (
        [each for piece, each in zip(markup, strings, strict=False) if "xmlns" in piece] if "xmlns" in xml else ()
    )
    places, user_notes = [], []
    for place, notes in enumerate(text.user_notes):
        if notes:
            places += [(place, note.slot) for note in notes]
            user_notes += notes
    form = parent.marking, parent.fingerprint, markup, not pieces[-1], tuple(text.notes), *places, *namespaces
    return form, SplitRecord(text, markup, strings, user_notes)


def build_alike(records: Sequence[SplitRecord], parent: LargeUnit, marker: Marker) -> list[BuiltRecord] | None:
    """For records of one form. None if there are too few, or if a `"` in a text has put their pieces out of step."""
    if len(records) < FEWEST_ALIKE or not _is_in_step(records[0].markup):
        return None
    blank = _build_blank(records[0], parent, marker)
    columns = list(zip(*[record.strings for record in records], strict=True))
    routes = [(route, int(note.user)) for route, note in blank.user_notes]
    return [
        BuiltRecord(item, blank.paths, values, [(route, record.user_notes[number]) for route, number in routes])
        for record, item, values in zip(records, _fill(blank.item, columns), _fill(blank.values, columns), strict=False)
    ]


def _is_in_step(markup: Sequence[str]) -> bool:
    """What follows a tag's end is a text, and then comes a tag's start."""
    return all(after.startswith("<") for before, after in pairwise(markup) if before.endswith(">"))


def _build_blank(record: SplitRecord, parent: LargeUnit, marker: Marker) -> BuiltRecord:
    """Each user note has its number in place of its user."""
    xml = ""
    for number, (piece, string) in enumerate(zip(record.markup, record.strings, strict=True)):
        is_value = piece.endswith("=")
        blank = string if "xmlns" in piece or not (string or is_value) else f"&amp;{number};"
        xml += f'{piece}"{blank}"' if is_value else piece + blank
    copy = parse_own(f"<around>{xml}</around>".encode()).getroot()[0]
    notes, numbers = Notes({}, {}, {}), count()
    for node, own, user_notes in zip(copy.iter(), record.text.notes, record.text.user_notes, strict=True):
        if own:
            notes.rules[node] = own
        if user_notes:
            notes.users[node] = [note._replace(user=str(next(numbers))) for note in user_notes]
    return build_record(copy, xml.encode(), parent, notes, marker)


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
