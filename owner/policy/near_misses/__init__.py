"""Finds where a rule nearly matches, so that a deny is skipped or a grant's exception missed without a word.

Rules compare names and values exactly, and nothing here changes what they select.
"""

from .documents import in_document, in_ids, is_at_risk
from .model import as_findings
from .subscribers import in_subscribers
from .values import forms

__all__ = ["as_findings", "forms", "in_document", "in_ids", "in_subscribers", "is_at_risk"]
