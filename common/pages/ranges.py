"""Opens an index's trie as far as a span of keys reaches. `subject/verifier/ranges.py` checks what this writes."""

from collections.abc import Iterator
from typing import NamedTuple

from ..proof.orders import Span, in_bits
from ..xml.wire import encode
from .page import FORK_BITS, NO_PAGE, MapLeaf, Page, PageReader, Position, fork_levels
from .tries import EMPTY, halves_of, is_bucket, subtrie_digest


class RangePart(NamedTuple):
    """A fork, a bucket or a stub. A bucket also gives, for each of its keys in the span, where the nodes are."""

    xml: str
    postings: dict[str, list[Position]] | None = None


_FORK, _EMPTY_BUCKET = RangePart("<f/>"), RangePart("<b/>")


def open_range(read: PageReader, root: int, span: Span) -> Iterator[RangePart]:
    """Each fork comes before its two halves. Pages are read only as the parts are taken."""
    bits, pending = in_bits(span), []

    def in_page(page_id: int, start: str) -> Iterator[RangePart | tuple[int, str]]:
        if page_id == NO_PAGE:
            return iter([_EMPTY_BUCKET])
        (page,) = read([page_id])
        if isinstance(page.body, MapLeaf):
            return in_leaf(page.body, 0, len(page.body.entries), start)
        return in_fork(page, FORK_BITS, 0, start)

    def in_fork(page: Page, height: int, index: int, start: str) -> Iterator[RangePart | tuple[int, str]]:
        if not bits.reaches(start):
            yield _stub(fork_levels(page.child_digests)[height][index])
        elif height == 0:
            yield page.body.children[index], start
        else:
            yield _FORK
            for side in (0, 1):
                yield from in_fork(page, height - 1, 2 * index + side, f"{start}{side}")

    def in_leaf(leaf: MapLeaf, first: int, end: int, start: str) -> Iterator[RangePart]:
        entries = leaf.entries[first:end]
        if not bits.reaches(start):
            yield _stub(subtrie_digest(entries, len(start)))
        elif is_bucket(entries):
            held = zip((entry.partition(":")[0] for entry in entries), leaf.payloads[first:end], strict=True)
            yield RangePart(f"<b>{' '.join(entries)}</b>", {key: found for key, found in held if span.reaches(key)})
        else:
            middle = first + len(halves_of(entries, len(start))[0])
            yield _FORK
            yield from in_leaf(leaf, first, middle, start + "0")
            yield from in_leaf(leaf, middle, end, start + "1")

    # Pages wait on a list, since a part would take a step through every generator above it.
    pending.append(in_page(root, ""))
    while pending:
        part = next(pending[-1], None)
        if part is None:
            pending.pop()
        elif isinstance(part, RangePart):
            yield part
        else:
            pending.append(in_page(*part))


def _stub(digest: bytes) -> RangePart:
    return _EMPTY_BUCKET if digest == EMPTY else RangePart(f"<h>{encode(digest)}</h>")
