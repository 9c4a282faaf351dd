"""Reads a reply's `Content` as items, for step 6 to hash. All that is read here may be false.

This fills in what the XML leaves implied: the marks that an item inherits, the salts that come from a seed, and the
shape that a like refers to. Whatever it makes of them is hashed before it is kept, so a fault here cannot forge.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Protocol

import msgspec
from msgspec.structs import replace

from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import ATTRIBUTE, COMMENT, ELEMENT, GROUP, INSTRUCTION, RUN, TEXT
from ...common.proof.shapes import LIKE, MOST_WEIGHT, may_abbreviate, weight_of
from ...common.xml import wire
from ...common.xml.parts import Part, attribute
from .items import END, GROUP_END, SEALED, STUB, PackedItems, ReplyItem, Shape
from .listed_marks import ListedMarks

_STUB_WORD = re.compile(rb"(?:\A| )([^ ]{0,80})")
_UNUSED_SALT = bytes(digests.SALT_BYTES)

Attributes = dict[str, str]


class Receiver(Protocol):
    """Takes items in document order. `salts` are an item's `s` and then its `b`."""

    items: PackedItems

    def add(self, item: ReplyItem, salts: bytes) -> None: ...

    def add_stubs(self, marks: int, given: Iterable[bytes]) -> None: ...

    def add_sealed(self, marks: int, label: bytes, body: bytes) -> None: ...

    def add_shape(self, shape: Shape) -> None: ...

    def add_like(self, like: ReplyItem, seed: bytes) -> None: ...


class _Parent(msgspec.Struct, gc=False):
    """A group or an element whose end tag has not come."""

    end: ReplyItem
    inherited: int  # the marks of children that name none
    seeded: Iterator[bytes] | None  # the salts of the record that it is in, if those come from a seed
    gives_shape: bool = False


def read_content(content: Part, marks: ListedMarks, receiver: Receiver) -> None:
    parts = iter(content)
    top = next(parts, None)
    if top is None or top.tag != GROUP:
        raise TamperedError("the content is not one group")
    _ContentReader(marks, receiver).walk(top)
    if next(parts, None):
        raise TamperedError("the content is not one group")


class _ContentReader:
    """A node that has `h` comes with its label withheld."""

    def __init__(self, marks: ListedMarks, receiver: Receiver) -> None:
        self._marks, self._receiver = marks, receiver
        self._shapes: dict[str, tuple[int, int]] = {}  # the number and weight of each, by its number as it is written
        self._model: list[ReplyItem] | None = None  # the items so far of a record that gives a shape
        self._weight = self._weight_before_model = 0

    def walk(self, top: Part) -> None:
        leaves = {RUN: self._run, ATTRIBUTE: self._attribute, STUB: self._stubs, SEALED: self._sealed, LIKE: self._like}
        leaves |= dict.fromkeys((TEXT, COMMENT, INSTRUCTION), self._text)
        outside = _Parent(GROUP_END, self._marks.number("0"), None)
        top.walk(outside, self._opened, self._closed, leaves=leaves, after_chunk=self._receiver.items.pack)

    def _opened(self, kind: str, attributes: Attributes, parent: _Parent) -> _Parent:
        marks = self._marks.number(attributes["m"]) if "m" in attributes else parent.inherited
        seeded = digests.salts(_salt(attributes, "seed")) if "seed" in attributes else parent.seeded
        if gives_shape := "shape" in attributes:
            self._start_model(attributes["shape"])
        if kind == GROUP:
            self._add(ReplyItem(kind, marks, b""), next(seeded) if seeded else _salt(attributes, "s"))
            return _Parent(GROUP_END, parent.inherited, seeded, gives_shape)
        if kind != ELEMENT:
            raise TamperedError(f"the content has {kind[:80]!r} where it cannot stand")
        item = ReplyItem(kind, marks, declarations=attributes.get("p", ""))
        if "h" in attributes:
            item.label = wire.decode(attributes["h"])
        else:
            item.text, item.name = b"", attribute(kind, attributes, "n")
            item.namespace, item.default_namespace = attributes.get("u", ""), attributes.get("d")
        self._add(item, next(seeded) if seeded else _written_salts(attributes, "h" not in attributes))
        return _Parent(END, marks, seeded, gives_shape)

    def _closed(self, item: _Parent, _text: bytes, _parent: _Parent) -> None:
        self._add(item.end, b"")
        if item.gives_shape:
            self._end_model()

    def _run(self, kind: str, attributes: Attributes, xml: bytes, parent: _Parent) -> None:
        marks, salts = self._marks_and_salts(attributes, parent)
        self._add(ReplyItem(kind, marks, xml), salts or _salt(attributes, "s"))

    def _attribute(self, kind: str, attributes: Attributes, value: bytes, parent: _Parent) -> None:
        marks, salts = self._marks_and_salts(attributes, parent)
        item, is_withheld = ReplyItem(kind, marks, value), "h" in attributes
        may_be_tested = is_withheld and self._marks.is_searchable(marks)
        salts = salts or _written_salts(attributes, may_be_tested or not is_withheld)
        if is_withheld:
            item.text, item.label = None, wire.decode(attributes["h"])
        if may_be_tested:
            item.salt = salts[:16]
        if may_be_tested and "k" in attributes:
            item.name_digest = wire.encode(wire.decode(attributes["k"]))
        else:
            item.name, item.namespace = attribute(kind, attributes, "n"), attributes.get("u", "")
        self._add(item, salts)

    def _text(self, kind: str, attributes: Attributes, xml: bytes, parent: _Parent) -> None:
        """A text, a comment or an instruction."""
        marks, salts = self._marks_and_salts(attributes, parent)
        if is_withheld := "h" in attributes:
            item = ReplyItem(kind, marks, label=wire.decode(attributes["h"]))
        else:
            item = ReplyItem(kind, marks, xml)
        self._add(item, salts or _written_salts(attributes, not is_withheld))

    def _sealed(self, kind: str, attributes: Attributes, _text: bytes, parent: _Parent) -> None:
        self._refuse_in_model("a sealed node")
        marks = self._marks.number(attributes["m"]) if "m" in attributes else parent.inherited
        label, body = (wire.decode(attribute(kind, attributes, name)) for name in ("h", "body"))
        self._receiver.add_sealed(marks, label, body)

    def _stubs(self, _kind: str, _attributes: Attributes, text: bytes, _parent: _Parent) -> None:
        self._refuse_in_model("a stub")
        words = (word[1].decode("latin-1").partition(":") for word in _STUB_WORD.finditer(text))
        for so_far, (number, alike) in enumerate(groupby(words, itemgetter(0)), 1):
            self._receiver.add_stubs(self._marks.number(number), map(wire.decode, map(itemgetter(2), alike)))
            if not so_far % 1024:
                self._receiver.items.pack()

    def _like(self, kind: str, attributes: Attributes, texts: bytes, _parent: _Parent) -> None:
        self._refuse_in_model("a like")
        if (written := attribute(kind, attributes, "shape")) not in self._shapes:
            raise TamperedError(f"the content refers to shape {written[:24]!r}, which no record before it gives")
        number, weight = self._shapes[written]
        if not may_abbreviate(weight, len(texts)):
            raise TamperedError("the content has a like whose size is outside the limits for its shape")
        self._receiver.add_like(ReplyItem(kind, text=texts, shape=number), _salt(attributes, "seed"))

    def _marks_and_salts(self, attributes: Attributes, parent: _Parent) -> tuple[int, bytes]:
        """Of a leaf. The salts are both that it takes from a seed, or none."""
        seeded = digests.salts(_salt(attributes, "seed")) if "seed" in attributes else parent.seeded
        marks = self._marks.number(attributes["m"]) if "m" in attributes else parent.inherited
        return marks, next(seeded) if seeded else b""

    def _add(self, item: ReplyItem, salts: bytes) -> None:
        if self._model is not None:
            if item.text is None:
                self._refuse_in_model("a masked node")
            if item is not END and item is not GROUP_END:
                self._weight += weight_of(item.name, item.namespace, item.default_namespace, item.declarations)
            if self._weight > MOST_WEIGHT:
                raise TamperedError(f"the content's shapes weigh more than the limit of {MOST_WEIGHT:,}")
            self._model.append(replace(item, text=b""))  # a copy, so that it never gets the label that a trail names
        self._receiver.add(item, salts)

    def _start_model(self, written: str) -> None:
        self._refuse_in_model("another that does")
        if written != str(len(self._shapes)):
            raise TamperedError(f"the content gives shape {written[:24]!r} where shape {len(self._shapes)} is next")
        self._model, self._weight_before_model = [], self._weight

    def _end_model(self) -> None:
        assert self._model
        self._shapes[str(len(self._shapes))] = len(self._shapes), self._weight - self._weight_before_model
        self._receiver.add_shape(Shape(self._model))
        self._model = None

    def _refuse_in_model(self, what: str) -> None:
        if self._model is not None:
            raise TamperedError(f"a record that gives a shape holds {what}")


def _written_salts(attributes: Attributes, needs_first: bool) -> bytes:
    return (_salt(attributes, "s") if needs_first else _UNUSED_SALT) + _salt(attributes, "b")


def _salt(attributes: Attributes, name: str) -> bytes:
    return wire.decode(attributes.get(name) or attribute("an item", attributes, name), digests.SALT_BYTES)
