"""What a server may write in its log about a failure."""

import traceback

from ..errors import ProofpressError
from ..protocol.names import printable


def describe(error: Exception) -> str:
    """Another library's message may quote a document, as may the detail in PostgreSQL's, so those are left out."""
    if isinstance(error, ProofpressError):
        return printable(str(error).partition(" DETAIL: ")[0])
    return f"{type(error).__name__}\n{''.join(traceback.format_tb(error.__traceback__))}"
