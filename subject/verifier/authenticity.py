"""Step 6 hashes a reply's content, as it is parsed, up to the root that the Sign holds.

Every field of a `ReplyItem` goes into that hash. So whatever comes out of here is the owner's, and stands where the
owner put it. This step says nothing of what is missing: a stub hashes just as the item that it stands for.

Until the root has been compared, all of it may be false. So an item that has been hashed is kept only in packed form.
"""

from collections.abc import Callable, Container
from itertools import count
from typing import NamedTuple

from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import ATTRIBUTE, ELEMENT, GROUP, RUN
from ...common.proof.shapes import weight_of
from ...common.proof.statements import Sign
from ...common.xml import wire
from ...common.xml.escape import expanded_name
from ...common.xml.parts import Part
from .content import read_content
from .items import END_TAG, GROUP_END_TAG, GROUP_TAGS, SEALED, STUB, Content, PackedItems, ReplyItem, Shape, texts_of
from .listed_marks import ListedMarks, listed_marks

_END_TAGS = END_TAG, GROUP_END_TAG
_KEPT_ADDERS, _KEPT_WEIGHT = 128, 320  # so that few are kept, and none with long names

# Adds one item to the hash tree, given its text and its salts, and gives a node's label. All else about the item is
# worked out when the adder is made, so one adder serves all the items that differ only in those.
_Adder = Callable[[bytes, bytes], bytes | None]


class _ShapeAdders(NamedTuple):
    """How to hash any record of one shape."""

    adders: list[tuple[_Adder, int, int]]  # each with the numbers of the text and of the salts that it takes
    leaves: int
    salts_of: Callable[[bytes], list[bytes]]


def authenticate(marks: Part, content: Part, sign: Sign, on_trails: Container[str]) -> Content:
    """`on_trails` has the identities that the subject's trails name."""
    table, texts = listed_marks(marks)
    hasher = _Hasher(table, on_trails)
    read_content(content, table, hasher)
    if hasher.tree.root != sign.content:
        raise TamperedError(f"the content of {sign.document!r} is not what the owner signed as version {sign.version}")
    return Content(hasher.items, table.texts(hasher.items.marks()) if texts is None else texts, hasher.shapes)


class _Hasher:
    """Keeps just the items that it has hashed."""

    def __init__(self, table: ListedMarks, on_trails: Container[str]) -> None:
        self.tree, self.items, self.shapes = _HashTree(table), PackedItems(), list[Shape]()
        self._on_trails = on_trails
        self._shape_adders: list[_ShapeAdders] = []  # for each shape

    def add(self, item: ReplyItem, salts: bytes) -> None:
        label = self.tree.adder_for(item)(item.text or b"", salts)
        if self._on_trails and label and digests.identity(label) in self._on_trails:
            item.label = label
        if item.kind not in GROUP_TAGS:
            self.items.add(item)

    def add_stub(self, marks: int, digest: bytes) -> None:
        self.tree.add_digest(marks, digest)
        self.items.add(ReplyItem(STUB, marks))

    def add_sealed(self, marks: int, label: bytes, body: bytes) -> None:
        self.tree.add_digest(marks, digests.node_digest(label, body))
        self.items.add(ReplyItem(SEALED, marks, label=label))

    def add_shape(self, shape: Shape) -> None:
        texts, salts = {at: number for number, at in enumerate(shape.leaves)}, count()
        adders = [
            (self.tree.adder_for(item), texts.get(at, 0), 0 if item.kind in _END_TAGS else next(salts))
            for at, item in enumerate(shape.items)
        ]
        self.shapes.append(shape)
        self._shape_adders.append(_ShapeAdders(adders, len(texts), digests.first_salts(next(salts))))

    def add_like(self, like: ReplyItem, seed: bytes) -> None:
        adders, leaves, salts_of = self._shape_adders[like.shape]
        texts, salts = texts_of(like), salts_of(seed)
        if len(texts) != leaves:
            raise TamperedError("the content has a like with more or fewer texts than its shape has leaves")
        for add, text, salt in adders:
            add(texts[text], salts[salt])
        self.items.add(like)


class _HashTree:
    """Each item adds its pair to its parent's hash as it ends. `docs/format.md` has a table of the digests."""

    def __init__(self, table: ListedMarks) -> None:
        self.root = b""
        self._table = table
        self._pairs = [digests.open_group(b"")]  # the hash so far of each parent that has not ended
        self._parents: list[tuple[bytes, bytes]] = []  # and the digest of its marks, and its label if it has one
        self._adders: dict[tuple[object, ...], _Adder] = {}

    def adder_for(self, item: ReplyItem) -> _Adder:
        if item.kind in _END_TAGS:
            return self._end
        if item.text is None:
            return self._new_adder(item)
        # These are all the fields of an item that is not withheld, but for its text.
        key = item.kind, item.marks, item.name, item.namespace, item.default_namespace, item.declarations
        if (add := self._adders.get(key)) is None:
            add = self._new_adder(item)
            if len(self._adders) < _KEPT_ADDERS and weight_of(*key[2:]) < _KEPT_WEIGHT:
                self._adders[key] = add
        return add

    def add_digest(self, marks: int, digest: bytes) -> None:
        self._pairs[-1].update(self._table.digest(marks) + digest)

    def _new_adder(self, item: ReplyItem) -> _Adder:
        make = {GROUP: self._group, ELEMENT: self._element, RUN: self._run, ATTRIBUTE: self._attribute}
        return make.get(item.kind, self._text)(item, self._table.digest(item.marks))

    def _group(self, _item: ReplyItem, marks: bytes) -> _Adder:
        pairs, parents = self._pairs, self._parents

        def add(_text: bytes, salts: bytes) -> None:
            pairs.append(digests.open_group(salts[:16]))
            parents.append((marks, b""))

        return add

    def _element(self, item: ReplyItem, marks: bytes) -> _Adder:
        pairs, parents, given_label = self._pairs, self._parents, item.label
        names = digests.element_fields(item.name, item.namespace, item.default_namespace)
        shown = digests.body_fields(ELEMENT, item.declarations)

        def add(_text: bytes, salts: bytes) -> bytes:
            label = given_label or digests.utf8_label_digest(salts[:16], b"", names)
            pairs.append(digests.open_body(salts[16:], shown))
            parents.append((marks, label))
            return label

        return add

    def _end(self, _text: bytes, _salts: bytes) -> None:
        (marks, label), digest = self._parents.pop(), self._pairs.pop().digest()
        self.root = digest = digests.node_digest(label, digest) if label else digest  # the top group ends last
        self._pairs[-1].update(marks + digest)

    def _run(self, _item: ReplyItem, marks: bytes) -> _Adder:
        pairs = self._pairs

        def add(xml: bytes, salts: bytes) -> None:
            if not xml:
                raise TamperedError("the content has an empty run, which no owner signs")
            pairs[-1].update(marks + digests.utf8_run_digest(salts[:16], xml))

        return add

    def _attribute(self, item: ReplyItem, marks: bytes) -> _Adder:
        pairs, given_label, given_salt = self._pairs, item.label, item.salt
        name = f"{expanded_name(item.name, item.namespace)}\0".encode()
        name_digest = item.name_digest or digests.attribute_name_digest(item.name, item.namespace)
        # The body covers a searchable one's salt too, since a test with any other would fail, and so hide a match.
        shown = None if self._table.is_searchable(item.marks) else digests.body_fields(ATTRIBUTE, name_digest)

        def add(value: bytes, salts: bytes) -> bytes:
            salt = given_salt or salts[:16]
            label = given_label or digests.utf8_label_digest(salt, name, value)
            fields = shown or digests.body_fields(ATTRIBUTE, name_digest + wire.encode(salt))
            pairs[-1].update(marks + digests.leaf_digest(label, salts[16:], fields))
            return label

        return add

    def _text(self, item: ReplyItem, marks: bytes) -> _Adder:
        """A text, a comment or an instruction."""
        pairs, given_label, shown = self._pairs, item.label, digests.body_fields(item.kind, "")

        def add(xml: bytes, salts: bytes) -> bytes:
            if not xml and not given_label:
                raise TamperedError("the content has an empty text, which no owner signs")
            label = given_label or digests.utf8_label_digest(salts[:16], b"", xml)
            pairs[-1].update(marks + digests.leaf_digest(label, salts[16:], shown))
            return label

        return add
