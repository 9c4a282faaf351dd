"""What a policy makes public, and where it shows a subscriber less than it shows an anonymous reader."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from .access import Access, Document, access_for
from .compare import first_gain
from .model import ANONYMOUS, POSITION, READ, PolicyBase, Rule
from .nodes import Node, Paths
from .numbered import on_reading

PublicKind = Literal["public-anyway"]


@dataclass(frozen=True)
class PublicDocument:
    """A document that is in the anonymous view."""

    document: str
    whole: bool
    """Whether the grants plainly reach all of it, and no deny does."""
    rules: tuple[str, ...]
    """Those on reading, held by anonymous readers, that select something in it."""


def public_documents(base: PolicyBase, documents: Iterable[Document]) -> list[PublicDocument]:
    found = []
    for document in documents if base.has_public_grants else ():
        anonymous = access_for(base, ANONYMOUS, document)
        if anonymous.has_view:
            rules = tuple(rule.id for rule in on_reading(anonymous.rules) if document.selections.of(rule))
            found.append(PublicDocument(document.id, anonymous.reads_all_of(None), rules))
    return found


def public_warnings(
    base: PolicyBase, document: Document, accesses: Iterable[Access]
) -> Iterator[tuple[Rule, PublicKind, str]]:
    """Nothing stops a subscriber from asking anonymously, so whatever is public is not hidden from it either."""
    if not base.has_public_grants:
        return
    anonymous = access_for(base, ANONYMOUS, document)
    for access in accesses:
        if _may_see_less(access, anonymous) and (node := first_gain(access, anonymous)) is not None:
            where = f"{Paths(document.tree).of(node)} in {document.id}"
            # A deny of the subscriber's is to blame if there is one, and otherwise the grant that it lacks.
            if deny := _deciding_rule(access, node, grant=False):
                yield deny, "public-anyway", f"hides {where} from {access.user}, who can see it as an anonymous reader"
            elif grant := _deciding_rule(anonymous, node, grant=True):
                message = f'shows {where} to anonymous readers and not to {access.user}; to="everyone" is for both'
                yield grant, "public-anyway", message


def _may_see_less(subscriber: Access, anonymous: Access) -> bool:
    """In every conflict mode, a view only grows with one more grant or one deny fewer."""
    own, public = set(on_reading(subscriber.rules)), set(on_reading(anonymous.rules))
    return any(not rule.grant for rule in own - public) or any(rule.grant for rule in public - own)


def _deciding_rule(access: Access, node: Node, *, grant: bool) -> Rule | None:
    claims = (access.deciding(node, privilege) for privilege in (READ, POSITION))
    return next((access.rules[claim.order] for claim in claims if claim and claim.grant == grant), None)
