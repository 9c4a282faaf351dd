"""The one place that reads XML: users' files as they save them, and our own text.

Every tree from here holds only elements, attributes, text, comments and processing instructions, with
adjacent text merged and no table of IDs, so `parse_own(serialize(tree))` is the same tree.
`docs/files.md` says what is accepted and what is refused.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path

from lxml import etree

from .. import limits
from ..errors import InputError
from .doctype import Source, parse_with_dtd
from .encoding import to_utf8
from .entities import AllowedFiles
from .files import file_bytes, refuse_other_formats, unpacked
from .parsing import check_depth, has_doctype, parse_plain, parse_within_depth
from .prolog import PROBE, Doctype

__all__ = [
    "Doctype",
    "Source",
    "parse_own",
    "parse_untrusted",
    "read_bytes",
    "read_dtd",
    "read_file",
    "serialize",
]

_XINCLUDE = ("{http://www.w3.org/2001/XInclude}include", "{http://www.w3.org/2003/XInclude}include")
_TAG_OR_ATTRIBUTE = re.compile(rb"""<[^/]|=\s*+["']""")


def read_file(path: Path, *, dtd: Path | None = None, external_entities: bool = False) -> Source:
    """Read a user's file. `dtd` takes the place of the external DTD that it names, if any."""
    data = file_bytes(path)
    folder = path.parent if path.is_file() else None
    return _read(data, str(path), AllowedFiles(folder, dtd, external_entities))


def read_dtd(path: Path) -> str:
    """A DTD's declarations, in the form that `Source.declarations` has."""
    source = _read(PROBE, str(path), AllowedFiles(dtd=path))
    if not source.dtd_is_whole:
        raise InputError(source.warnings[0])
    return source.declarations


def read_bytes(
    data: bytes, name: str, *, folder: Path | None = None, dtd: Path | None = None, external_entities: bool = False
) -> Source:
    """Read a user's XML that messages call `name`. With no `folder`, nothing is read from disk but `dtd`."""
    return _read(data, name, AllowedFiles(folder, dtd, external_entities))


def parse_own(data: bytes) -> etree._ElementTree:
    """Parse UTF-8 that Proofpress serialised or verified."""
    return parse_plain(data, "XML")


def parse_untrusted(data: bytes, name: str) -> etree._ElementTree:
    """Parse a user's XML from the network: in any encoding, but with no DOCTYPE and a bounded number of nodes."""
    if len(data) > limits.UPDATE_BYTES:
        raise InputError(f"{name}: larger than the limit of {limits.UPDATE_BYTES:,} bytes")
    data = to_utf8(data, name)
    # A node takes far more memory than its text, so nodes are counted before any is built.
    if any(islice(_TAG_OR_ATTRIBUTE.finditer(data), limits.UPDATE_NODES, None)):
        raise InputError(f"{name}: more than the limit of {limits.UPDATE_NODES:,} tags and attributes")
    # lxml keeps every name that a thread has parsed for as long as the thread lives.
    with ThreadPoolExecutor(1) as short_lived:
        return short_lived.submit(parse_within_depth, data, name).result()


def serialize(tree: etree._ElementTree) -> bytes:
    """UTF-8 with no declaration or DOCTYPE, and with the comments and processing instructions around the root."""
    return etree.tostring(tree, encoding="utf-8")


def _read(data: bytes, name: str, allowed: AllowedFiles) -> Source:
    data = unpacked(data, name)
    refuse_other_formats(data, name)
    data = to_utf8(data, name)
    if allowed.dtd is not None and not allowed.dtd.is_file():
        raise InputError(f"{allowed.dtd}: no such DTD file")
    if allowed.dtd is not None or has_doctype(data):
        source = parse_with_dtd(data, name, allowed)
        check_depth(source.tree, name)
    else:
        source = Source(parse_within_depth(data, name), Doctype())
    return replace(source, warnings=source.warnings + _xinclude_warnings(source.tree, name))


def _xinclude_warnings(tree: etree._ElementTree, name: str) -> tuple[str, ...]:
    """An include is an element like any other, but its author may expect the file that it names to be read."""
    return tuple(
        f"{name}, line {include.sourceline}: XInclude is not expanded, so the <include> elements are kept and what "
        "they name is left out; to take it in, expand the file first, as `xmllint --xinclude` does"
        for include in islice(tree.iter(*_XINCLUDE), 1)
    )
