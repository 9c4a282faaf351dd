"""Tells the operator what is public as things stand, whatever its drafts say."""

import sqlalchemy as sa

from ...common.proof.access import Viewer
from ...common.proof.marks import Marks
from ..policy.model import ANONYMOUS
from ..store.schema import editions
from ..store.state import State


def public_ids(state: State) -> list[str]:
    """The published documents of which anonymous readers see anything."""
    if state.row.published_policy_serial is None or not state.published_policy.base.has_public_grants:
        return []
    policy = state.published_policy.policy(state.published_policy.base.rules_for(ANONYMOUS))
    anonymous = Viewer(policy, (rule.number for rule in policy.rules))
    rows = state.db.execute(sa.select(editions.c.id, editions.c.root_marks))
    return sorted(document_id for document_id, marks in rows if anonymous.sight(Marks(marks)))
