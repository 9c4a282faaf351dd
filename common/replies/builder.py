"""Builds a reply. It evaluates no XPath: it follows a `Judge`, as the subject will when it checks the reply."""

from collections.abc import Callable, Sequence
from functools import partial

from ..errors import TransportError
from ..pages import maps
from ..pages.page import PageReader, Position, path_bit
from ..pages.payloads import ShelfPayload, TrailPosting
from ..proof import directory
from ..proof.access import Viewer, viewer_for
from ..proof.anchors import Anchor
from ..proof.demands import Demands, needs_structure, resolve
from ..proof.digests import value_key
from ..proof.judge import Judge
from ..proof.statements import Configuration
from ..proof.users import Trail, user_key
from ..protocol import messages
from ..xml import wire
from ..xml.escape import escape_text
from .pruning import Pruner
from .rendering import render
from .snapshot import SignedDocument, Snapshot, Spend


class ReplyBuilder:
    def __init__(self, snapshot: Snapshot, request: messages.ReadRequest, spend: Spend) -> None:
        self._snapshot, self._request, self._spend = snapshot, request, spend
        self._read: PageReader = partial(snapshot.source.pages, spend=spend)

    def build(self) -> bytes:
        subscription = self._snapshot.subscription(self._request.subject)
        configuration, document_id = subscription.configuration, self._request.document
        lines, body = [b"", b""], ""
        if configuration and document_id is None:
            body = self._listing(configuration)
        elif configuration and document_id is not None:
            document = self._snapshot.document(document_id)
            answer = document and self._answer(document, configuration, self._request.anchors)
            lines, body = answer or (lines, self._absence(document_id, configuration))
        cacheable = messages.leave_out([subscription.line, *lines], self._request.have)
        return b"\n".join([wire.envelope("Reply").encode(), *cacheable, body.encode() + b"</Reply>"])

    def _answer(
        self, document: SignedDocument, configuration: Configuration, anchors: Sequence[Anchor]
    ) -> tuple[list[bytes], str] | None:
        """None if the document is wholly outside the subject's view."""
        viewer = viewer_for(document.policy, configuration.rules)
        structure, structure_line, demands = None, b"", Demands()
        if needs_structure(anchors):
            self._spend(len(document.head.paths) * sum(len(anchor.steps) for anchor in anchors) // 100)
            structure = document.structure.top
            demands = resolve(anchors, structure, viewer)
            structure_line = document.structure_line(viewer, demands, self._request)
        positions: list[Position] = []
        values = self._values(document, demands, positions)
        users, trail = self._users(document, configuration, viewer, positions)
        everywhere = sum({path_bit(document.structure.rows[path].id) for path, value in demands.lifts if value is None})
        self._spend(len(positions))
        judge = Judge(anchors, viewer, structure, demands, trail)
        cut = Pruner(judge, document.table, self._read, positions, everywhere).cut(document.head.content_page)
        if cut is None:
            return None
        return [document.line, structure_line], values + users + render(cut, document.table)

    def _values(self, document: SignedDocument, demands: Demands, positions: list[Position]) -> str:
        lookups = []
        for path, value in demands.lookups:
            proof, postings = maps.prove(self._read, document.structure.rows[path].values_page, value_key(value))
            positions += postings or ()
            lookups.append(f'<Lookup s="{wire.encode(document.structure.values_salt(path))}">{proof.xml}</Lookup>')
        return f"<Values>{''.join(lookups)}</Values>"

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
