"""Answers one query on many documents together.

Each document passes steps 4 to 7 as it would alone. What is added here is that they are the right ones: the catalogue
lists all the documents in the subject's view, and there must be a member for each that matches the glob. The catalogue
and the members may come in many replies, but all must hang from one directory, and so show the owner at one moment.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from ...common.errors import IncompleteError, TamperedError
from ...common.proof.collection import COLLECTION, DOCUMENT, ID, MemberPlans
from ...common.xml.escape import escape_value
from ...common.xpath.query import Query
from ...common.xpath.wording.anchors import describe
from ...common.xpath.wording.hints import date_hint
from .catalogue import check_listing
from .reply import Answer, check_view, signed_but_malformed, stamp_of
from .trust import CheckedHeader, TrustState, configuration_of
from .view import WrittenView, parse_view, write_view


@dataclass(frozen=True)
class Matches:
    """All the ids in the subject's view that match a glob, in order, under one directory."""

    glob: str
    ids: list[str]
    directory: bytes


@dataclass(frozen=True)
class Member:
    """One document of a collection, checked."""

    id: str
    version: int
    directory: bytes
    view: WrittenView
    withheld: dict[str, int]


def matches_of(header: CheckedHeader, trust: TrustState, glob: str) -> Matches:
    configuration = configuration_of(header, trust)
    listed = check_listing(header.rest.take("Listing"), header, configuration)
    ids = [name for name in listed if name == glob or fnmatchcase(name, glob)]
    return Matches(glob, ids, header.checkpoint.body.directory)


class Collection:
    """A query across documents. `namespace` is its default one."""

    def __init__(self, query: Query, namespace: str | None) -> None:
        self.query, self._namespace, self._searches = query, namespace or "", query.searches
        self.plans = MemberPlans(query.anchors, self._namespace)

    def member(self, header: CheckedHeader, trust: TrustState, document_id: str) -> Member:
        checked = check_view(header, trust, document_id, self.plans.of(document_id))
        directory = header.checkpoint.body.directory
        view = write_view(checked.content, self._searches, directory, self._namespace)
        return Member(document_id, checked.sign.version, directory, view, checked.withheld)

    def answer(self, header: CheckedHeader, trust: TrustState, matches: Matches, members: Sequence[Member]) -> Answer:
        directory = header.checkpoint.body.directory
        if matches.directory != directory or any(member.directory != directory for member in members):
            raise TamperedError("the documents are not all from one checkpoint")
        versions = {member.id: member.version for member in members}
        if [member.id for member in members] != matches.ids:
            missing = next((name for name in matches.ids if name not in versions), "a document")
            raise IncompleteError(f"the reply leaves out {missing!r}, which the catalogue holds and the glob matches")

        declared = f' xmlns="{escape_value(self._namespace)}"' if self._namespace else ""
        xml, withheld = [f"<{COLLECTION}{declared}>".encode()], Counter[str]()
        for member in members:
            xml += f'<{DOCUMENT} {ID}="{escape_value(member.id)}">'.encode(), member.view.xml, f"</{DOCUMENT}>".encode()
            withheld.update({f"/{COLLECTION}/{DOCUMENT}{path}": count for path, count in member.withheld.items()})
        passed = {search for member in members for search in member.view.searches_passed}
        with signed_but_malformed():
            view = parse_view(
                WrittenView(b"".join([*xml, f"</{COLLECTION}>".encode()]), passed), self._searches, directory
            )
        return Answer(
            result=self.query.evaluate(view.tree, view.found),
            document=matches.glob,
            version=0,
            documents=versions,
            query=self.query.xpath,
            withheld=dict(sorted(withheld.items())),
            anchors=[describe(anchor) for anchor in self.query.anchors],
            hint=date_hint(self.query, view.tree),
            **stamp_of(header, trust),
        )

    def answer_in_one_reply(self, header: CheckedHeader, trust: TrustState, glob: str) -> Answer:
        """The reply holds the catalogue, and then the members."""
        matches = matches_of(header, trust, glob)
        members = [self.member(header, trust, name) for name in matches.ids if header.rest.peek()]
        header.rest.finish()
        return self.answer(header, trust, matches, members)
