"""Asks about all the documents that match a glob, many to a request.

A publisher answers for as many of a request's documents as it likes, in order and at least one. So one that knows
nothing of batches answers for the first, and all still works. Whatever it leaves is asked for again.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, takewhile
from typing import Generic, NamedTuple, Protocol, TypeVar

from ..common import limits
from ..common.errors import NoSuchDocumentError, TransportError
from ..common.proof.anchors import AnyAnchor, is_basic
from ..common.xml import wire
from ..common.xml.parts import Part
from ..common.xpath.query import Planning, Query
from .reads import Errand, Fetched, Reader
from .verifier.collection import Collection, Matches, matches_of
from .verifier.reply import Answer, next_answer
from .verifier.trust import CheckedHeader, TrustState

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

_ATTEMPTS = 4
_FIRST_BATCH = 128
_ID_CHARACTERS = 16 * limits.KB  # in one request; JSON may write each as twelve bytes


class Checker(Protocol[T_co]):
    """What is asked of each document, and what is made of its answer."""

    @property
    def query(self) -> Query: ...

    def plan(self, document_id: str, /) -> tuple[AnyAnchor, ...]: ...

    def check(self, header: CheckedHeader, trust: TrustState, document_id: str) -> T_co: ...


@dataclass(frozen=True)
class EachAlone:
    query: Query

    def plan(self, _document_id: str) -> tuple[AnyAnchor, ...]:
        return self.query.anchors

    def check(self, header: CheckedHeader, trust: TrustState, document_id: str) -> Answer:
        return next_answer(header, trust, document_id, self.query)


class Together:
    def __init__(self, collection: Collection) -> None:
        # Names only bring whole structures, for a hint that a query across documents does not give.
        self.query = replace(collection.query, element_names=(), attribute_names=())
        self.plan, self.check = collection.plans.of, collection.member


class Checked(NamedTuple, Generic[T]):
    value: T | None  # None if the document is proved to have gone
    start: int  # in its reply
    end: int


@dataclass(frozen=True)
class Listing:
    header: CheckedHeader
    trust: TrustState
    matches: Matches


@dataclass(frozen=True)
class CheckedBatch(Generic[T]):
    header: CheckedHeader
    trust: TrustState
    documents: list[Checked[T]]


@dataclass(frozen=True)
class Gathered(Generic[T]):
    listing: Fetched[Listing]
    batches: list[Fetched[CheckedBatch[T]]]
    planning: Planning

    @property
    def replies(self) -> list[Fetched[Listing] | Fetched[CheckedBatch[T]]]:
        return [self.listing, *self.batches]

    def as_one_reply(self) -> bytes:
        """The last header, the catalogue, and each document's answer."""
        parts = [[each.reply[part.start : part.end] for part in Part(each.reply)] for each in self.replies]
        rest = [part for _header, *others in parts for part in others]
        return b"\n".join([wire.envelope("Reply").encode(), parts[-1][0], *rest, b"</Reply>"])


def listing_errand(glob: str) -> Errand[Listing]:
    def conclude(header: CheckedHeader, trust: TrustState) -> Listing:
        matches = matches_of(header, trust, glob)
        header.rest.finish()
        return Listing(header, trust, matches)

    return Errand(conclude)


class Gatherer(Generic[T]):
    """When the owner publishes midway, it starts again. If that keeps happening, only a `lenient` one goes on.

    `saving` says that the replies will be shown to others. They then hold no more than they must.
    """

    def __init__(
        self, reader: Reader, checker_for: Callable[[Planning], Checker[T]], *, saving: bool, lenient: bool
    ) -> None:
        self._reader, self._saving, self._lenient = reader, saving, lenient
        self._checker_for = checker_for
        self._planning: Planning = "narrow"
        self.checker = checker_for(self._planning)

    async def gather(self, glob: str) -> Gathered[T]:
        for attempts_left in reversed(range(_ATTEMPTS)):
            if gathered := await self._attempt(glob, insists=bool(attempts_left) or not self._lenient):
                return gathered
        raise TransportError(
            f"the owner kept publishing while {glob!r} was being read, so no one checkpoint held; try again"
        )

    async def _attempt(self, glob: str, insists: bool) -> Gathered[T] | None:
        listing = await self._reader.read(listing_errand(glob))
        matches, batches = listing.value.matches, list[Fetched[CheckedBatch[T]]]()
        done, size = 0, _FIRST_BATCH
        while done < len(matches.ids):
            errand = self._errand(self.checker, matches.ids[done : done + size])
            fetched = await self._reader.read(errand)
            if fetched.errand is not errand:  # all must answer one plan, and this publisher knows only basic ones
                self._planning = "basic"
                self.checker = self._checker_for(self._planning)
                return await self._attempt(glob, insists)
            if insists and fetched.value.header.checkpoint.body.directory != matches.directory:
                return None
            batches.append(fetched)
            answered = len(fetched.value.documents)
            done, size = done + answered, min(2 * answered, limits.DOCUMENTS_PER_REQUEST)
        return Gathered(listing, batches, self._planning)

    def _errand(self, checker: Checker[T], ids: Sequence[str]) -> Errand[CheckedBatch[T]]:
        """For as many of these as have the first one's plan, and fit in a request."""
        plan = checker.plan(ids[0])
        fitting = (name for name, total in zip(ids, accumulate(map(len, ids)), strict=True) if total < _ID_CHARACTERS)
        first, *more = takewhile(lambda name: checker.plan(name) == plan, fitting)

        def conclude(header: CheckedHeader, trust: TrustState) -> CheckedBatch[T]:
            header = replace(header, may_be_saved=self._saving)
            values, starts = list[T | None](), list[int]()
            for document_id in (first, *more):
                if not (part := header.rest.peek()) and values:
                    break
                starts.append(part.start if part else 0)
                values.append(None)
                with suppress(NoSuchDocumentError):
                    values[-1] = checker.check(header, trust, document_id)
            header.rest.finish()
            spans = pairwise([*starts, header.rest.end])
            return CheckedBatch(
                header, trust, [Checked(value, *span) for value, span in zip(values, spans, strict=True)]
            )

        basic = None if is_basic(plan) else lambda: self._errand(self._checker_for("basic"), ids)
        return Errand(conclude, first, replace(checker.query, anchors=plan), not self._saving, basic, tuple(more))


def shared_out(cost: dict[str, int], documents: Sequence[Checked[T]]) -> list[dict[str, int]]:
    """A reply's cost, in shares that follow the sizes of its answers and add up to the whole."""
    first, size = documents[0].start, documents[-1].end - documents[0].start
    return [
        {part: total * (end - first) // size - total * (start - first) // size for part, total in cost.items()}
        for _value, start, end in documents
    ]
