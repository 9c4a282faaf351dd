"""Step 6 hashes a reply's content, as it is parsed, up to the root that the Sign holds.

Every field of a `ReplyItem` goes into that hash. So whatever comes out of here is the owner's, and stands where the
owner put it. This step says nothing of what is missing: a stub hashes just as the item that it stands for.

Until the root has been compared, all of it may be false. So an item that has been hashed is kept only in packed form.
"""

from collections.abc import Callable, Container, Iterable
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from ...common import limits
from ...common.errors import TamperedError
from ...common.proof import digests
from ...common.proof.marks import Marks
from ...common.proof.statements import Sign
from ...common.xml.parts import Part, PartsInOrder
from .adders import Adder, Adders, Parents
from .content import read_content
from .items import END_TAGS, GROUP_TAGS, SEALED, STUB, Content, PackedItems, ReplyItem, Shape, texts_of
from .listed_marks import ListedMarks

_SMALL_TABLE_BYTES = 2 * limits.KB


def authenticate(marks: Part, rest: PartsInOrder, sign: Sign, on_trails: Container[str]) -> Content:
    """`rest` starts with the `Content`. `on_trails` has the identities that the subject's trails name."""
    if xml := marks.cut_out(_SMALL_TABLE_BYTES):
        table, adders, texts = _small_table(xml)
    else:
        table, texts = ListedMarks(marks), None
        adders = Adders(table)
    hasher = _Hasher(table, adders, on_trails)
    read_content(rest.take("Content"), table, hasher)
    if hasher.root.digest() != sign.content:
        raise TamperedError(f"the content of {sign.document!r} is not what the owner signed as version {sign.version}")
    return Content(hasher.items, table.texts(hasher.items.marks()) if texts is None else texts, hasher.shapes)


@lru_cache(maxsize=16)  # most replies list the same few marks
def _small_table(xml: bytes) -> tuple[ListedMarks, Adders, dict[int, Marks] | None]:
    """With all its texts. Only those that an item uses are ever looked at."""
    table = ListedMarks(Part(xml))
    return table, Adders(table), table.texts(range(len(xml)))


class _Root:
    """Stands as the top group's parent, to be given its pair."""

    _pair = b""

    def update(self, pair: bytes, /) -> None:
        self._pair += pair

    def digest(self) -> bytes:
        return self._pair[32:]


class _ShapeAdders(NamedTuple):
    """How to hash any record of one shape."""

    adders: list[tuple[Adder, int, int]]  # each with the numbers of the text and of the salts that it takes
    leaves: int
    salts_of: Callable[[bytes], list[bytes]]


class _Hasher:
    """Keeps just the items that it has hashed. Each adds its pair to its parent's hash as it ends."""

    def __init__(self, table: ListedMarks, adders: Adders, on_trails: Container[str]) -> None:
        self.root, self.items, self.shapes = _Root(), PackedItems(), list[Shape]()
        self._table, self._adder_of, self._on_trails = table, adders.of, on_trails
        self._parents: Parents = [(self.root, b"", b"")]
        self._shape_adders: list[_ShapeAdders] = []

    def add(self, item: ReplyItem, salts: bytes) -> None:
        label = self._adder_of(item)(self._parents, item.text or b"", salts)
        if self._on_trails and label and digests.identity(label) in self._on_trails:
            item.label = label
        if item.kind not in GROUP_TAGS:
            self.items.add(item)

    def add_stubs(self, marks: int, given: Iterable[bytes]) -> None:
        """Neighbours with the same marks are judged alike, so one item stands for them all."""
        parent, marks_digest = self._parents[-1][0], self._table.digest(marks)
        for digest in given:
            parent.update(marks_digest + digest)
        self.items.add(ReplyItem(STUB, marks))

    def add_sealed(self, marks: int, label: bytes, body: bytes) -> None:
        self._parents[-1][0].update(self._table.digest(marks) + digests.node_digest(label, body))
        self.items.add(ReplyItem(SEALED, marks, label=label))

    def add_shape(self, shape: Shape) -> None:
        texts, salts = {at: number for number, at in enumerate(shape.leaves)}, count()
        adders = [
            (self._adder_of(item), texts.get(at, 0), 0 if item.kind in END_TAGS else next(salts))
            for at, item in enumerate(shape.items)
        ]
        self.shapes.append(shape)
        self._shape_adders.append(_ShapeAdders(adders, len(texts), digests.first_salts(next(salts))))

    def add_like(self, like: ReplyItem, seed: bytes) -> None:
        adders, leaves, salts_of = self._shape_adders[like.shape]
        parents, texts, salts = self._parents, texts_of(like), salts_of(seed)
        if len(texts) != leaves:
            raise TamperedError("the content has a like with more or fewer texts than its shape has leaves")
        for add, text, salt in adders:
            add(parents, texts[text], salts[salt])
        self.items.add(like)
