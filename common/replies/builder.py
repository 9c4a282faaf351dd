"""Builds a reply. It evaluates no XPath: it follows a `Judge`, as the subject will when it checks the reply."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple, cast

from .. import limits
from ..errors import TransportError
from ..pages import maps
from ..pages.page import Page, PageReader, Position, path_bit
from ..pages.payloads import ShelfPayload, TrailPosting
from ..proof import directory
from ..proof.access import Viewer, viewer_for
from ..proof.anchors import WHOLE_VIEW, Anchor, AnyAnchor, Choice, CountOf, Passing, is_basic, searches_in
from ..proof.demands import Demand, Demands, needs_structure, resolve
from ..proof.digests import value_key
from ..proof.judge import Judge
from ..proof.narrowing import WHOLE, basic_anchors, chosen, judged_anchors
from ..proof.statements import Configuration
from ..proof.users import Trail, user_key
from ..protocol import messages
from ..protocol.messages import NO_LINE, CacheableLine
from ..xml import wire
from ..xml.escape import escape_text
from .choosing import Chooser
from .pruning import Pruner
from .rendering import render
from .snapshot import NOTHING_AHEAD, SignedDocument, Snapshot, Spend
from .widening import NEVER_WIDENED_BYTES, record_sizes

_BATCH_BYTES, _BATCH_UNITS = 2 * limits.MB, 20_000  # after which no further document is added to a reply
_START = wire.envelope("Reply").encode()
_DOCUMENTS_AHEAD = 64
_LEAST_DOCUMENT_UNITS = 2  # its top page, and its root element's
_FRAME_BYTES = 16  # the line feeds between a reply's first parts, and its end tag


class _Answer(NamedTuple):
    lines: list[CacheableLine]  # `Document` and `Structure`, which the subject may have already
    body: str

    @property
    def size(self) -> int:
        return sum(map(len, self.lines)) + len(self.body.encode())


class _BatchReader:
    """Counts the work that a batch has been, and reads its small documents ahead."""

    def __init__(self, snapshot: Snapshot, meter: Spend) -> None:
        self._snapshot, self._meter = snapshot, meter
        self.spent, self.ahead = 0, NOTHING_AHEAD

    def spend(self, units: int) -> None:
        self.spent += units
        self._meter(units)

    def read(self, ids: Sequence[int]) -> list[Page]:
        if len(ids) == 1 and (page := self.ahead.pages.get(ids[0])):
            self.spend(1)
            return [page]
        return self._snapshot.source.pages(ids, self.spend)


class ReplyBuilder:
    """After `build`, `served` has each document that the reply answers for, or None for one that is proved absent."""

    def __init__(self, snapshot: Snapshot, request: messages.ReadRequest, spend: Spend) -> None:
        self._snapshot, self._request, self._meter = snapshot, request, spend
        self._batch = batch = _BatchReader(snapshot, spend)
        self._spend: Spend = batch.spend if request.batch else spend
        self._read: PageReader = batch.read if request.batch else partial(snapshot.source.pages, spend=spend)
        self._is_basic, self._steps = is_basic(request.anchors), sum(map(_steps_in, request.anchors))
        self.served: dict[str, SignedDocument | None] = {}

    def build(self) -> bytes:
        subscription = self._snapshot.subscription(self._request.subject)
        configuration, document_id = subscription.configuration, self._request.document
        lines, body = [NO_LINE, NO_LINE], ""
        if configuration and self._request.batch:  # so that a meter which would stop it does so before it is begun
            self._meter(len(self._request.batch.documents) * _LEAST_DOCUMENT_UNITS)
        if configuration and document_id is None:
            body = self._listing(configuration)
        elif configuration and document_id is not None:
            lines, body = self._answer_or_absence(document_id, configuration)
        cacheable = messages.leave_out([subscription.line, *lines], self._request.have)
        parts = [_START, *cacheable, body.encode()]
        if configuration and document_id is not None and self._request.batch:
            parts += self._more(self._request.batch, configuration, sum(map(len, parts)) + _FRAME_BYTES)
        parts[-1] += b"</Reply>"
        return b"\n".join(parts)

    def _more(self, batch: messages.Batch, configuration: Configuration, size: int) -> Iterator[bytes]:
        """Stops once the reply is large or has been much work, so that no request holds a turn for long."""
        for number, document_id in enumerate(batch.documents):
            if size > _BATCH_BYTES or self._batch.spent > _BATCH_UNITS or document_id in self.served:
                return
            if number % _DOCUMENTS_AHEAD == 0:
                self._batch.ahead = self._snapshot.read_ahead(batch.documents[number : number + _DOCUMENTS_AHEAD])
            lines, body = self._answer_or_absence(document_id, configuration)
            answer = b"\n".join([*lines, body.encode()])
            size += len(answer) + 1
            if size > min(batch.most_bytes, limits.REPLY_BYTES):
                del self.served[document_id]
                return
            yield answer

    def _answer_or_absence(self, document_id: str, configuration: Configuration) -> _Answer:
        document = self._batch.ahead.documents.get(document_id) or self._snapshot.document(document_id)
        answer = document and self._answer(document, configuration, self._request.anchors)
        self.served[document_id] = document if answer else None
        return answer or _Answer([NO_LINE, NO_LINE], self._absence(document_id, configuration))

    def _answer(
        self, document: SignedDocument, configuration: Configuration, plan: Sequence[AnyAnchor]
    ) -> _Answer | None:
        """None if the document is wholly outside the subject's view."""
        viewer = viewer_for(document.policy, configuration.rules)
        positions: list[Position] = []
        users, trail = self._users(document, configuration, viewer, positions)
        self._spend(len(document.head.paths) * self._steps // 100)
        chooser = Chooser(document, viewer, trail, self._read)

        def cut(choices: str | None) -> _Answer | None:
            return self._cut(chooser, plan, choices, users, positions)

        def whole_if_under(size: int) -> _Answer | None:
            content = self._unstructured(document, viewer, size) if self._request.batch else None
            start = f'<Narrowing choices="{WHOLE}" obstacles=""/><Values/>{users}'
            return _Answer([document.line, NO_LINE], start + content) if content else None

        if self._request.widen and (tiny := whole_if_under(NEVER_WIDENED_BYTES)):
            return tiny
        choices = None if self._is_basic else chooser.choose(plan)
        if not self._request.widen or WHOLE_VIEW in plan:
            return cut(choices)
        if chooser.opens_most_records(chosen(plan, choices or "")):
            return cut(WHOLE)
        narrow = cut(choices)
        if narrow and self._request.batch and (whole := whole_if_under(narrow.size)) and whole.size < narrow.size:
            return whole
        if narrow is None or len(narrow.body) <= NEVER_WIDENED_BYTES or chooser.view_outweighs(len(narrow.body)):
            return narrow
        whole = cut(WHOLE)
        return whole if whole and len(whole.body.encode()) < len(narrow.body.encode()) else narrow

    def _unstructured(self, document: SignedDocument, viewer: Viewer, most_bytes: int) -> str | None:
        """The content of the whole view, unless it is surely larger than this, or a search could need the structure.

        A subject keeps nothing of a batch for next time, so there a structure counts as part of the cost.
        """
        sizes = accumulate(record_sizes(self._read, document.head.content_page, document.table, viewer))
        if viewer.user_rules or any(size > most_bytes for size in sizes):
            return None
        judge = Judge([WHOLE_VIEW], viewer, None, Demands(), Trail())
        cut = Pruner(judge, document.table, self._read, (), 0).cut(document.head.content_page)
        xml = render(cut, document.table, self._request.shapes) if cut else ""
        has_searchable = "?" in xml.partition("<Content>")[0]
        return None if has_searchable and searches_in(self._request.anchors) else xml

    def _cut(
        self, chooser: Chooser, plan: Sequence[AnyAnchor], choices: str | None, users: str, on_trails: list[Position]
    ) -> _Answer | None:
        """With no `choices`, the plan is basic and the reply has no `Narrowing`."""
        document, viewer, trail = chooser.document, chooser.viewer, chooser.trail
        options = cast(Sequence[Anchor], plan) if choices is None else chosen(plan, choices)
        structure = document.structure.top if needs_structure(options) else None
        demands = resolve(basic_anchors(options), structure, viewer) if structure else Demands()
        positions, ends = list(on_trails), []
        values, met = self._values(document, demands, positions)
        if choices is not None:
            narrowed, proofs = chooser.prove(options, demands, positions)
            if _is_too_large(proofs) and choices != _basic_choices(plan):
                return self._cut(chooser, plan, _basic_choices(plan), users, on_trails)
            demands, ends = narrowed.demands, narrowed.ends
            values = (
                f'<Narrowing choices="{choices}" obstacles="{chooser.obstacles(plan)}">{proofs}</Narrowing>{values}'
            )
        structure_line = document.structure_line(viewer, demands, self._request) if structure else NO_LINE
        everywhere = sum({path_bit(document.structure.rows[path].id) for path, value in demands.lifts if value is None})
        self._spend(len(positions))
        judge = Judge(judged_anchors(options), viewer, structure, demands, trail, ends)
        if everywhere or not (self._is_basic or is_basic(options)):
            met = {}  # a unit may also meet demands for which nothing was looked up
        cut = Pruner(judge, document.table, self._read, positions, everywhere, met).cut(document.head.content_page)
        if cut is None:
            return None
        return _Answer(
            [document.line, structure_line], values + users + render(cut, document.table, self._request.shapes)
        )

    def _values(
        self, document: SignedDocument, demands: Demands, positions: list[Position]
    ) -> tuple[str, dict[Position, list[Demand]]]:
        """The proofs of the lookups, and the demands that are met in each unit that they add to `positions`."""
        lookups = []
        met: dict[Position, list[Demand]] = {}
        for demand in demands.lifts:
            path, value = demand
            if isinstance(value, str):
                proof, postings = maps.prove(self._read, document.structure.rows[path].values_page, value_key(value))
                for position in postings or ():
                    positions.append(position)
                    met.setdefault(position, []).append(demand)
                lookups.append(f'<Lookup s="{wire.encode(document.structure.values_salt(path))}">{proof.xml}</Lookup>')
        return f"<Values>{''.join(lookups)}</Values>", met

    def _users(
        self, document: SignedDocument, configuration: Configuration, viewer: Viewer, positions: list[Position]
    ) -> tuple[str, Trail]:
        proofs, top = [], Trail()
        for rule in viewer.user_rules:
            key = user_key(configuration.token, document.id, rule)
            proof, payload = maps.prove(self._read, document.head.users_page, key)
            postings = [TrailPosting(*posting) for posting in payload or ()]
            trails = [posting.trail for posting in postings]
            positions += [posting.position for posting in postings]
            top.add(rule, trails)
            proofs.append(f'<User trails="{" ".join(trails)}">{proof.xml}</User>')
        return f"<Users>{''.join(proofs)}</Users>", top

    def _absence(self, document_id: str, configuration: Configuration) -> str:
        def prove(shelf_page: int) -> str:
            proof, shelved = maps.prove(self._read, shelf_page, directory.shelved_key(document_id))
            if shelved is not None:
                raise TransportError(f"this publisher does not carry {document_id!r}; ask another")
            return proof.xml

        return f"<Absent>{self._shelves(configuration, prove)}</Absent>"

    def _listing(self, configuration: Configuration) -> str:
        def ids(shelf_page: int) -> str:
            shelved = sorted(payload for _, _, payload in maps.entries(self._read, shelf_page))
            return "".join(f"<Id>{escape_text(document_id)}</Id>" for document_id in shelved)

        return f"<Listing>{self._shelves(configuration, ids)}</Listing>"

    def _shelves(self, configuration: Configuration, contents: Callable[[int], str]) -> str:
        shelves = []
        for name in configuration.shelves.split():
            proof, shelf = self._snapshot.entry(directory.shelf_key(name))
            assert isinstance(shelf, ShelfPayload)
            start = f'<Shelf s="{shelf.salt}" root="{shelf.root}" listing="{shelf.listing}">'
            shelves.append(f"{start}{proof}{contents(shelf.page)}</Shelf>")
        return "".join(shelves)


def _is_too_large(proofs: str) -> bool:
    """A subject reads a `Narrowing` whole, and so only within limits. Some room is left for its start tag."""
    nodes = proofs.count("<") - proofs.count("</") + proofs.count('="')
    return len(proofs) > 0.9 * limits.REPLY_PART_BYTES or nodes > 0.9 * limits.REPLY_PART_NODES


def _basic_choices(plan: Sequence[AnyAnchor]) -> str:
    """The last basic option of each choice, which needs no proof in a `Narrowing`."""
    offers = (enumerate(anchor.options) for anchor in plan if isinstance(anchor, Choice))
    return " ".join(str(max((n for n, option in offer if is_basic([option])), default=0)) for offer in offers)


def _steps_in(anchor: AnyAnchor) -> int:
    if isinstance(anchor, Choice):
        return sum(map(_steps_in, anchor.options))
    test = anchor.test if isinstance(anchor, (Passing, CountOf)) else None
    return len(anchor.steps) + len(test.steps if test else ())
