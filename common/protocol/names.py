"""What may serve as a document's id, or as a subject's or a role's name."""

import re

from .. import limits
from ..errors import InputError

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_UNSAFE_TO_PRINT = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def check_name(name: str, what: str) -> str:
    if not name.strip() or len(name) > limits.NAME_CHARACTERS or _CONTROL.search(name):
        raise InputError(
            f"{name[:80]!r} cannot be {what}: "
            f"use 1 to {limits.NAME_CHARACTERS} characters, none of them a control character"
        )
    return name


def printable(text: str) -> str:
    """A peer's words, with nothing left in them that a terminal or a log would act on."""
    return _UNSAFE_TO_PRINT.sub(lambda match: ascii(match[0])[1:-1], text)
