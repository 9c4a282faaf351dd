"""Writes a cut as the `Marks` and `Content` of a reply. `docs/format.md` has the vocabulary."""

from collections.abc import Iterator, Sequence

from ..pages.items import AttributeItem, ElementItem, GroupItem, Item, LeafItem, MarksTable, RunItem
from ..pages.page import Branch
from ..proof.digests import attribute_name_digest
from ..proof.marks import Sight
from ..proof.shapes import LIKE, MOST_WEIGHT, SEPARATOR, may_abbreviate
from ..xml.escape import escape_text, escape_value, quote_markup
from ..xml.wire import encode
from .pruning import Cut, Passage, Shown, ShownGroup, Stubs
from .records import RecordShape, SeededRecord

_DIGEST_CHARACTERS = 43


def render(top: Cut, table: MarksTable, with_likes: bool) -> str:
    renderer = _Renderer(with_likes)
    renderer.cuts([top], None)
    listed = (
        f"<m>{table.marks[marks]}</m>"
        if marks in renderer.needed or len(table.marks[marks]) < _DIGEST_CHARACTERS
        else f'<m h="{encode(table.digests[marks])}"/>'
        for marks in renderer.numbers
    )
    return f"<Marks>{''.join(listed)}</Marks><Content>{''.join(renderer.xml)}</Content>"


class _Renderer:
    def __init__(self, with_likes: bool) -> None:
        self.xml: list[str] = []
        # The reply numbers marks as it meets them: the document's own numbers would tell of what is hidden.
        self.numbers: dict[int, int] = {}
        self.needed: set[int] = set()
        self._written: dict[int, str] = {}  # the attribute for each of those that a node or a run bears
        self._shapes: dict[RecordShape, int] = {}  # the number of each that has been given
        self._weight_left = MOST_WEIGHT if with_likes else 0

    def cuts(self, cuts: Sequence[Cut], inherited: int | None) -> None:
        write, stubs = self.xml.append, ""
        for cut in cuts:
            if type(cut) is Stubs:
                self.needed.update(cut.marks if cut.deny else ())
                stubs += " " * bool(stubs) + self._stubs(cut.marks, cut.digests)
                continue
            if stubs:
                write(f"<MhPath>{stubs}</MhPath>")
                stubs = ""
            if type(cut) is Passage:
                self._passage(cut, inherited)
            elif type(cut) is ShownGroup:
                write(f'<g{self._group_marks(cut.marks, inherited)} s="{encode(cut.salts[:16])}">')
                self.cuts(cut.children, inherited)
                write("</g>")
            elif type(cut) is SeededRecord:
                self._record(cut, inherited)
            elif type(cut) is Shown:
                self._shown(cut, inherited)
        if stubs:
            write(f"<MhPath>{stubs}</MhPath>")

    def _passage(self, passage: Passage, inherited: int | None) -> None:
        page, index, write = passage.page, passage.index, self.xml.append
        branch = page.body
        assert type(branch) is Branch
        write(f'<g{self._group_marks(passage.marks, inherited)} s="{encode(branch.salts[:16])}">')
        if before := branch.marks[:index]:
            write(f"<MhPath>{self._stubs(before, page.encoded_digests(0, index))}</MhPath>")
        if type(passage.child) is Passage:
            self._passage(passage.child, inherited)
        else:
            self.cuts([passage.child], inherited)
        if after := branch.marks[index + 1 :]:
            write(f"<MhPath>{self._stubs(after, page.encoded_digests(index + 1, len(branch.marks)))}</MhPath>")
        write("</g>")

    def _stubs(self, marks: Sequence[int], digests: str) -> str:
        """Each digest, after the number of its marks."""
        numbers = self.numbers
        if marks.count(marks[0]) == len(marks):  # neighbours mostly have the same
            start = f"{numbers.setdefault(marks[0], len(numbers))}:"
            return start + digests.replace(" ", " " + start)
        words = zip(marks, digests.split(), strict=True)
        return " ".join([f"{numbers.setdefault(each, len(numbers))}:{digest}" for each, digest in words])

    def _shown(self, cut: Shown, inherited: int | None) -> None:
        item, hashes, sight = cut.item, cut.hashes, cut.sight
        salts = f' s="{encode(hashes.salts[:16])}"'
        if type(item) is not RunItem:
            body_salt = f' b="{encode(hashes.salts[16:])}"'
            searchable = isinstance(item, AttributeItem) and item.searchable
            if sight == Sight.READ:
                salts += body_salt
            else:
                salts = f' h="{encode(hashes.label)}"{salts if searchable else ""}{body_salt}'
            if sight == Sight.HIDDEN:
                marks = self._marks(item, inherited)
                if isinstance(item, AttributeItem) and searchable:
                    self.xml.append(f'<a{marks}{salts} k="{attribute_name_digest(item.name, item.namespace)}"/>')
                else:
                    self.xml.append(f'<x{marks} h="{encode(hashes.label)}" body="{encode(hashes.body)}"/>')
                return
        self._start(item, inherited, salts, sight == Sight.READ)
        if type(item) is ElementItem:
            self.cuts(cut.children, item.marks)
            self.xml.append("</e>")

    def _record(self, cut: SeededRecord, inherited: int | None) -> None:
        """The first record of a shape that others have gives it a number, and those others go as likes."""
        shape, texts, seed = cut.shape, cut.texts, f' seed="{encode(cut.seed)}"'
        if (number := self._shapes.get(shape)) is None:
            if shape.records > 1 and shape.may_be_given and shape.weight <= self._weight_left:
                self._weight_left -= shape.weight
                seed += f' shape="{self._shapes.setdefault(shape, len(self._shapes))}"'
        elif not cut.is_on_trail and SEPARATOR not in texts and may_abbreviate(shape.weight, len(texts.encode())):
            joined = quote_markup(texts.replace("\0", SEPARATOR))
            self.xml.append(f'<{LIKE} shape="{number}"{seed}>{joined}</{LIKE}>')
            return
        self._readable([shape.model], iter(texts.split("\0")), inherited, seed)

    def _readable(self, items: Sequence[Item], texts: Iterator[str], inherited: int | None, seed: str = "") -> None:
        """Writes items with no salts, and with these texts in place of their own."""
        write, written = self.xml.append, self._written
        for item in items:
            number = item.marks
            if type(item) is GroupItem:
                write(f"<g{self._group_marks(number, inherited)}{seed}>")
                self._readable(item.items, texts, inherited)
                write("</g>")
            elif type(item) is ElementItem:
                self._start(item, inherited, seed, True)
                self._readable(item.items, texts, number)
                write("</e>")
            else:
                marks = "" if number == inherited else written.get(number) or self._marks(item, inherited)
                if type(item) is AttributeItem:
                    write(f"<a{marks}{seed}{_names(item)}>{escape_text(next(texts))}</a>")
                else:
                    write(f"<{item.kind}{marks}{seed}>{quote_markup(next(texts))}</{item.kind}>")

    def _start(self, item: Item, inherited: int | None, salts: str, readable: bool) -> None:
        """Writes an item, or if it is an element its start tag."""
        start = f"<{item.kind}{self._marks(item, inherited)}{salts}"
        if type(item) is ElementItem:
            if readable:
                start += _names(item)
                if item.default_namespace is not None:
                    start += f' d="{escape_value(item.default_namespace)}"'
            self.xml.append(f'{start} p="{escape_value(item.declarations)}">' if item.declarations else start + ">")
        elif type(item) is AttributeItem:
            self.xml.append(f"{start}{_names(item)}>{escape_text(item.value) if readable else ''}</a>")
        else:
            assert isinstance(item, RunItem | LeafItem)
            self.xml.append(f"{start}>{quote_markup(item.xml) if readable else ''}</{item.kind}>")

    def _marks(self, item: Item, inherited: int | None) -> str:
        if written := self._group_marks(item.marks, inherited):
            self.needed.add(item.marks)
            self._written[item.marks] = written
        return written

    def _group_marks(self, marks: int, inherited: int | None) -> str:
        """A subject does not judge a group that is shown, so the digest of its marks will do."""
        return "" if marks == inherited else f' m="{self.numbers.setdefault(marks, len(self.numbers))}"'


def _names(item: ElementItem | AttributeItem) -> str:
    return f' n="{item.name}" u="{escape_value(item.namespace)}"' if item.namespace else f' n="{item.name}"'
