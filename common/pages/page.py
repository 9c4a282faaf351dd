"""The kinds of page. Each starts with `children`, the ids of the pages that it refers to.

A page does not hold its children's digests: whoever stores it works them out, and so checks them.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from ..proof import digests
from ..proof.marks import ELEMENT
from ..xml.wire import encode
from . import tries
from .items import Hashes, Item, MarksTable, StartTag, record_digest
from .packing import Packed, decoder

NO_PAGE = 0
FORK_BITS = 4
PATH_BITS = 1024
_WORD = 44  # the characters of an encoded digest, and of the space after it

if TYPE_CHECKING:
    # Records and large elements are numbered in document order. New ones take rationals between their neighbours'.
    Position = int | Fraction
    # A `path_bit` for each path node that occurs beneath a page. To be packed, it must be a `WideInteger`.
    PathBits = int
else:
    Position = PathBits = Any  # as `unpack` needs


class Record(Packed, tag=0):
    """A small subtree, whole. It has no children."""

    children: tuple[int, ...]
    seed: bytes
    item: Item


class Branch(Packed, tag=1):
    """A large element, or with no `element` a group of its children. The last three fields describe each child."""

    children: tuple[int, ...]
    salts: bytes
    element: StartTag | None
    marks: tuple[int, ...]
    positions: tuple[Position, ...]  # of the first unit in it
    paths: tuple[PathBits, ...]


class MapLeaf(Packed, tag=2):
    """Sorted entries whose keys share `level` bits. A payload is for cutting replies, and is not hashed."""

    children: tuple[int, ...]
    level: int
    entries: tuple[str, ...]
    payloads: tuple[Any, ...]


class MapFork(Packed, tag=3):
    """FORK_BITS levels of a map."""

    children: tuple[int, ...]


class AmendedLeaf(MapLeaf, tag=4):
    """The leaf of one common value. It has no `payloads`, but says how its postings differ from those of its one child.

    That child is its *base*: an earlier `MapLeaf` of the same value. No digest takes it in.
    """

    added: tuple[Position, ...]
    removed: tuple[Position, ...]


PageBody = Record | Branch | MapLeaf | MapFork | AmendedLeaf
decode_body: Callable[[bytes], PageBody] = decoder(PageBody).decode


class _PageFields(NamedTuple):
    body: PageBody
    child_digests: bytes


class Page(_PageFields):
    """What every proof through a page needs is worked out once, and lasts as long as the page is kept."""

    def child_digest(self, index: int) -> bytes:
        return self.child_digests[32 * index : 32 * index + 32]

    def encoded_digests(self, start: int, stop: int) -> str:
        """Those of the children from `start` up to `stop`, with spaces between."""
        return self._encoded_digests[_WORD * start : _WORD * stop - 1]

    @cached_property
    def trie(self) -> tries.Trie:
        assert isinstance(self.body, MapLeaf)
        return tries.trie_of(self.body.entries, self.body.level)

    @cached_property
    def _encoded_digests(self) -> str:
        return " ".join([encode(self.child_digest(index)) for index in range(len(self.body.children))])


class Ref(NamedTuple):
    id: int
    digest: bytes


EMPTY_MAP = Ref(NO_PAGE, tries.EMPTY)

# Gives the pages with these ids, in order.
PageReader = Callable[[Sequence[int]], list[Page]]


def path_bit(path_id: int) -> int:
    """Summarises which path nodes occur beneath a page. Two may share a bit, which only costs a needless look."""
    return 1 << path_id % PATH_BITS


def page_digest(page: Page, table: MarksTable) -> bytes:
    body = page.body
    if isinstance(body, Record):
        return record_digest(body.item, body.seed, table)
    if isinstance(body, Branch):
        return branch_hashes(body, page.child_digests, table).digest
    if isinstance(body, MapLeaf):
        return tries.subtrie_digest(body.entries, body.level)
    return fork_levels(page.child_digests)[-1][0]


def branch_hashes(branch: Branch, child_digests: bytes, table: MarksTable) -> Hashes:
    pairs = b"".join(
        [table.digests[marks] + child_digests[32 * i : 32 * i + 32] for i, marks in enumerate(branch.marks)]
    )
    if branch.element is None:
        return Hashes(branch.salts, b"", b"", digests.group_digest(branch.salts[:16], pairs))
    tag = branch.element
    label = digests.element_label(branch.salts[:16], tag.name, tag.namespace, tag.default_namespace)
    body = digests.body_digest(branch.salts[16:], ELEMENT, tag.declarations, pairs)
    return Hashes(branch.salts, label, body, digests.node_digest(label, body))


@lru_cache(maxsize=1024)
def fork_levels(child_digests: bytes) -> list[list[bytes]]:
    """The digests inside a fork, from its children up."""
    levels = [[child_digests[start : start + 32] for start in range(0, 32 << FORK_BITS, 32)]]
    for _ in range(FORK_BITS):
        levels.append(list(map(digests.fork_digest, levels[-1][::2], levels[-1][1::2])))
    return levels
