"""Finds and checks a document's DOCTYPE, and rewrites it for libxml2.

The rewriting drops the DOCTYPE's name and identifiers. They are checked here, since no later parse sees them.
"""

import re
from dataclasses import dataclass

from lxml import etree

from ..errors import InputError
from .encoding import line_at
from .entities import with_addresses_escaped
from .parsing import check_characters, has_doctype, prolog_end

# Stands for the content while the prolog is parsed. lxml prints a DOCTYPE only if it has the root's name.
PROBE = b"<proofpress.probe/>"
_OPEN_DOCTYPE = b"<!DOCTYPE proofpress.probe "

_HEAD = rb"""<!DOCTYPE \s++ (?P<name> [^\s\[>]++ )
    (?: \s++ (?: SYSTEM | PUBLIC \s++ (?P<public_id> "[^"]*+"|'[^']*+' ) ) \s++ (?P<system_id> "[^"]*+"|'[^']*+' ) )?
    \s*+"""
_DOCTYPE = re.compile(
    _HEAD
    + rb"""(?: \[
        (?P<subset> (?: [^\]"'<]++ | <!--.*?--> | <\?.*?\?> | <(?!!--|\?) | "[^"]*+" | '[^']*+' )*+ )
    \] \s*+ )? >""",
    re.DOTALL | re.VERBOSE,
)
# As much of a malformed DOCTYPE as is sound. A quote that is left open pairs up with some later one, so a literal
# counts only if what follows could follow it.
_SOUND_PART = re.compile(
    _HEAD
    + rb"""(?P<bracket> \[
        (?: \s++ | %[^\s;]++; | <!--.*?--> | <\?.*?\?>
          | <![A-Z] (?: [^"'<>]++ | (?:"[^"]*+"|'[^']*+') (?=[\s>]) )*+ > )*+
        (?P<declaration> <![A-Z] (?: [^"'<>]++ | (?:"[^"]*+"|'[^']*+') (?=[\s>]) )*+ )?
    )?""",
    re.DOTALL | re.VERBOSE,
)
_NOT_IN_PUBLIC_ID = re.compile(r"[^-a-zA-Z0-9 \n'()+,./:=?;!*#@$_%]")


@dataclass(frozen=True)
class Doctype:
    """What a document's DOCTYPE said, for rules with a `doctype` attribute."""

    name: str | None = None
    system_id: str | None = None


@dataclass(frozen=True)
class Prolog:
    """All that precedes a document's content. `opening + subset + closing` has the original's line numbers."""

    doctype: Doctype
    opening: bytes  # up to the bracket that opens the internal subset
    subset: bytes
    closing: bytes
    length: int  # in the original


def find_prolog(data: bytes, name: str) -> Prolog:
    """A document without a DOCTYPE is given an empty one."""
    start = prolog_end(data)
    if not has_doctype(data):
        return Prolog(Doctype(), data[:start] + _OPEN_DOCTYPE + b"[", b"", b"]>", start)
    found = _DOCTYPE.match(data, start)
    if found is None:
        raise _malformed(data, start, name)
    check_characters(data[: found.end()], name)
    _check_head(found, name)
    subset = found["subset"] or b""
    subset_start, subset_end = found.span("subset") if subset else (found.end(), found.end())
    system_id = found["system_id"] and found["system_id"][1:-1].decode()
    return Prolog(
        Doctype(found["name"].decode(), system_id or None),
        data[:start] + _OPEN_DOCTYPE + b"\n" * data.count(b"\n", start, subset_start) + b"[",
        with_addresses_escaped(subset),
        b"]" + b"\n" * data.count(b"\n", subset_end, found.end()) + b">",
        found.end(),
    )


def _check_head(found: re.Match[bytes], name: str) -> None:
    def refusal(group: str, cause: str) -> InputError:
        return InputError(f"{name}, line {line_at(found.string, found.start(group))}: {cause}")

    root = found["name"].decode()
    try:
        for part in root.split(":", 1):
            etree.QName(None, part.replace("{", " "))
    except ValueError:
        raise refusal("name", f"the DOCTYPE must name the root element, and {root!r} is no element's name") from None
    if stray := _NOT_IN_PUBLIC_ID.search((found["public_id"] or b"").decode()[1:-1]):
        raise refusal("public_id", f"the DOCTYPE's public identifier cannot hold {stray[0]!r}; remove it")


def _malformed(data: bytes, start: int, name: str) -> InputError:
    sound = _SOUND_PART.match(data, start)
    offset = sound.end() if sound else start
    if sound is None or not sound["bracket"]:
        cause = 'write it as <!DOCTYPE root>, with SYSTEM "file" or PUBLIC "id" "file" before the > if it has a DTD'
    elif sound["declaration"] and data.startswith((b'"', b"'"), offset):
        cause = "the quote that opens here is not closed where its value should end"
    elif sound["declaration"]:
        offset, cause = sound.start("declaration"), "the declaration that starts here lacks its >"
    elif data.startswith((b"<!--", b"<?"), offset):
        cause = "the comment or processing instruction that starts here is never closed"
    elif data.startswith(b"<![", offset):
        cause = "a section that starts with <![ can stand only in a DTD file"
    else:
        cause = "a declaration, or the ]> that closes it, was expected here"
    return InputError(f"{name}, line {line_at(data, offset)}: the DOCTYPE is malformed: {cause}")
