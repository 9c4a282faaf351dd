"""Sets the policy, and shows what it does to the newest documents and subscriptions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import sqlalchemy as sa

from ...common.errors import InputError
from ...common.xml.lines import serialize_on_same_lines
from ..core import Core
from ..inputs import Xml, name_of, read_xml
from ..policy import check
from ..policy.access import Access, Document, access_for
from ..policy.compare import Difference, compare_policies
from ..policy.expectations import Failure, failures
from ..policy.findings import Finding, grouped
from ..policy.model import ANONYMOUS, Subscriber
from ..policy.parse import parse_policy
from ..policy.public import PublicDocument, public_documents
from ..publishing import holding, publishers
from ..publishing.editions import no_progress
from ..publishing.review import that_apply
from ..sites.sizing import SiteSize, site_size
from ..store import documents, subjects
from . import slips


@dataclass(frozen=True)
class PolicyReport:
    warnings: list[Finding]
    differences: list[Difference]
    """Who would gain and lose what, against the policy in force."""
    public: list[PublicDocument] = field(default_factory=list)
    """What anonymous readers can see under the policy that was checked."""
    summary: list[str] = field(default_factory=list)
    """The warnings as lines, with those that differ only in a name on one."""
    failures: list[Failure] = field(default_factory=list)
    """The expectations that fail."""
    held_back: list[str] = field(default_factory=list)
    """What `publish` would hold back for them, as lines."""
    site: SiteSize | None = None
    """What a site would have to hold."""


def set_policy(core: Core, policy: Xml, if_revision: int | None) -> None:
    tree = read_xml(policy, "the policy").tree
    base = parse_policy(tree, name_of(policy, "the policy"))
    with core.writing() as state:
        if if_revision not in (None, state.row.policy_serial):
            raise InputError("the policy has changed since it was read; nothing was applied")
        numbers = dict(state.row.rule_numbers)
        for rule in base.rules:
            numbers.setdefault(rule.id, len(numbers) + 1)
        stored = serialize_on_same_lines(tree)
        subjects.apply_policy(
            state.change(policy=stored, policy_serial=state.row.policy_serial + 1, rule_numbers=numbers)
        )
    slips.warn_of_policy(core)


def check_policy(core: Core, proposed: Xml | None) -> PolicyReport:
    new = None
    if proposed is not None:
        new = parse_policy(read_xml(proposed, "the policy").tree, name_of(proposed, "the policy"))
    with core.trees, core.reading() as state:
        base, members = state.numbered.base, subjects.subscribers(state.db)

        def each_document() -> Iterator[Document]:
            return (core.sources.open(state.db, status.id).document for status in documents.listing(state.db))

        differences = compare_policies(base, new, each_document(), members) if new else []
        checked = new or base
        warnings = that_apply(check.check_policy(checked, each_document(), members), publishers.listing(state.db))
        decision = holding.decide(state, core.sources, no_progress, new)
        return PolicyReport(
            warnings,
            differences,
            public=public_documents(checked, each_document()),
            summary=grouped(checked, warnings),
            failures=failures(decision.breaches),
            held_back=decision.summary(),
            site=site_size(checked, members, each_document(), sum(each.size for each in documents.listing(state.db))),
        )


@contextmanager
def access_of(core: Core, document_id: str, subject: str) -> Iterator[Access]:
    with core.trees, core.reading() as state:
        document = core.sources.open(state.db, document_id).document
        yield access_for(state.numbered.base, reader_named(state.db, subject), document)


def reader_named(db: sa.Connection, name: str) -> Subscriber:
    """A blank name stands for an anonymous reader. So does `anonymous`, unless a subscriber has that name."""
    try:
        return subjects.subscriber_named(db, name)
    except InputError:
        if name.strip() in ("", "anonymous"):
            return ANONYMOUS
        raise
