"""How each kind of item goes into the hash of its parent. `docs/format.md` has a table of the digests.

An *adder* hashes one item, given its text and its salts. All else about the item is worked out when the adder is made,
so one adder serves all the items that differ only in those, as the records of one shape do. A node that is withheld
comes with its label, which is then *given* and not worked out.
"""

from collections.abc import Callable

from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import ATTRIBUTE, ELEMENT, GROUP, RUN
from ...common.proof.shapes import weight_of
from ...common.xml import wire
from ...common.xml.escape import expanded_name
from .items import END_TAGS, ReplyItem
from .listed_marks import ListedMarks

_MOST_KEPT, _KEPT_WEIGHT = 128, 320  # an item may be false, so few adders are kept, and none with long names

# For each group or element that has not ended: its hash so far, the digest of its marks, and its label if it has one.
Parents = list[tuple[digests.OpenHash, bytes, bytes]]
# Takes the parents, a text and salts. It gives a node's label.
Adder = Callable[[Parents, bytes, bytes], bytes | None]


class Adders:
    """For the items that refer to one table of marks."""

    def __init__(self, table: ListedMarks) -> None:
        self._table = table
        self._kept: dict[tuple[object, ...], Adder] = {}

    def of(self, item: ReplyItem) -> Adder:
        if item.text is None:
            return self._new(item)
        # These are all the fields of an item that is not withheld, but for its text.
        key = item.kind, item.marks, item.name, item.namespace, item.default_namespace, item.declarations
        if (add := self._kept.get(key)) is None:
            add = self._new(item)
            if len(self._kept) < _MOST_KEPT and weight_of(*key[2:]) < _KEPT_WEIGHT:
                self._kept[key] = add
        return add

    def _new(self, item: ReplyItem) -> Adder:
        if item.kind in END_TAGS:
            return _end
        marks = self._table.digest(item.marks)
        if item.kind == ATTRIBUTE:
            return _attribute(item, marks, self._table.is_searchable(item.marks))
        return {GROUP: _group, ELEMENT: _element, RUN: _run}.get(item.kind, _text)(item, marks)


def _group(_item: ReplyItem, marks: bytes) -> Adder:
    def add(parents: Parents, _text: bytes, salts: bytes) -> None:
        parents.append((digests.open_group(salts[:16]), marks, b""))

    return add


def _element(item: ReplyItem, marks: bytes) -> Adder:
    names = digests.element_fields(item.name, item.namespace, item.default_namespace)
    shown, given_label = digests.body_fields(ELEMENT, item.declarations), item.label

    def add(parents: Parents, _text: bytes, salts: bytes) -> bytes:
        label = given_label or digests.utf8_label_digest(salts[:16], b"", names)
        parents.append((digests.open_body(salts[16:], shown), marks, label))
        return label

    return add


def _end(parents: Parents, _text: bytes, _salts: bytes) -> None:
    pairs, marks, label = parents.pop()
    parents[-1][0].update(marks + (digests.node_digest(label, pairs.digest()) if label else pairs.digest()))


def _run(_item: ReplyItem, marks: bytes) -> Adder:
    def add(parents: Parents, xml: bytes, salts: bytes) -> None:
        if not xml:
            raise TamperedError("the content has an empty run, which no owner signs")
        parents[-1][0].update(marks + digests.utf8_run_digest(salts[:16], xml))

    return add


def _attribute(item: ReplyItem, marks: bytes, is_searchable: bool) -> Adder:
    name, given_label, given_salt = f"{expanded_name(item.name, item.namespace)}\0".encode(), item.label, item.salt
    name_digest = item.name_digest or digests.attribute_name_digest(item.name, item.namespace)
    shown = digests.body_fields(ATTRIBUTE, name_digest)

    def add(parents: Parents, value: bytes, salts: bytes) -> bytes:
        salt = given_salt or salts[:16]
        label = given_label or digests.utf8_label_digest(salt, name, value)
        # The body covers a searchable one's salt too, since a test with any other would fail, and so hide a match.
        fields = digests.body_fields(ATTRIBUTE, name_digest + wire.encode(salt)) if is_searchable else shown
        parents[-1][0].update(marks + digests.leaf_digest(label, salts[16:], fields))
        return label

    return add


def _text(item: ReplyItem, marks: bytes) -> Adder:
    """A text, a comment or an instruction."""
    shown, given_label = digests.body_fields(item.kind, ""), item.label

    def add(parents: Parents, xml: bytes, salts: bytes) -> bytes:
        if not xml and not given_label:
            raise TamperedError("the content has an empty text, which no owner signs")
        label = given_label or digests.utf8_label_digest(salts[:16], b"", xml)
        parents[-1][0].update(marks + digests.leaf_digest(label, salts[16:], shown))
        return label

    return add
