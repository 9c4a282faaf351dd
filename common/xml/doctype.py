"""Documents that have a DTD.

The prolog is parsed alone first. That shows whether the DTD can be used, and tells the files and errors
that belong to the DTD from those that belong to the content. Then the whole document is parsed.
"""

import os
import re
from dataclasses import dataclass, replace

from lxml import etree

from .. import limits
from ..errors import InputError
from .encoding import line_at
from .entities import DTD_ADDRESS, AllowedFiles, EntityResolver, with_addresses_escaped
from .files import check_size
from .parsing import AMPLIFIED, describe, has_doctype, new_parser, parse_plain, prolog_end, tidy_tree

_DOCTYPE = re.compile(
    rb"""<!DOCTYPE \s++ (?P<name> [^\s\[>]++ )
    (?: \s++ (?: SYSTEM | PUBLIC \s++ (?:"[^"]*+"|'[^']*+') ) \s++ (?P<system_id> "[^"]*+"|'[^']*+' ) )? \s*+
    (?: \[
        (?P<subset> (?: [^\]"'<]++ | <!--.*?--> | <\?.*?\?> | <(?!!--|\?) | "[^"]*+" | '[^']*+' )*+ )
    \] \s*+ )? >""",
    re.DOTALL | re.VERBOSE,
)
# Stands for the content while the prolog is parsed. lxml prints a DOCTYPE only if it has the root's name.
_PROBE = b"<proofpress.probe/>"
_OPEN_DOCTYPE = b"<!DOCTYPE proofpress.probe "
# As the last part of the internal subset, the external DTD keeps its lower priority, and the two become one.
_INCLUDE_DTD = f'<!ENTITY % proofpress.dtd SYSTEM "{DTD_ADDRESS}">%proofpress.dtd;'.encode()

# Facts about libxml2
_AMPLIFICATION = 5
_LOGGED_ERRORS = 100
_LAST_STORED_LINE = 65535
_BAD_ADDRESS = "ERR_INVALID_URI"  # only a warning, after which the entity reads as empty


@dataclass(frozen=True)
class Doctype:
    """What a document's DOCTYPE said, for rules with a `doctype` attribute."""

    name: str | None = None
    system_id: str | None = None


@dataclass(frozen=True)
class Source:
    """A user's XML, with its DTD applied and removed."""

    tree: etree._ElementTree
    doctype: Doctype
    warnings: tuple[str, ...] = ()
    declarations: str = ""  # of its DTD, as libxml2 prints them: modules read, and parameter entities replaced


@dataclass(frozen=True)
class _Prolog:
    doctype: Doctype
    start: bytes  # up to the end of the internal subset
    end: bytes
    length: int  # in the original


@dataclass(frozen=True)
class _ParserRun:
    """One run of the parser."""

    allowed: AllowedFiles
    prolog: bytes
    root: etree._Element | None
    resolver: EntityResolver
    errors: list[etree._LogEntry]

    def tree(self) -> etree._ElementTree:
        assert self.root is not None
        return self.root.getroottree()


def parse_with_dtd(data: bytes, name: str, allowed: AllowedFiles) -> Source:
    """Parse UTF-8 that has a DOCTYPE, or for which the user has named a DTD."""
    prolog = _find_prolog(data, name)
    dtd_run, unread = _read_dtd(prolog, name, allowed)
    tree = _read_content(data, name, prolog, dtd_run, unread)
    warnings = tuple(f"{name}: read without part of its DTD: {gap}" for gap in unread)
    return Source(tree, prolog.doctype, warnings, etree.tostring(dtd_run.tree(), encoding="unicode"))


def _find_prolog(data: bytes, name: str) -> _Prolog:
    start = prolog_end(data)
    if not has_doctype(data):
        return _Prolog(Doctype(), data[:start] + _OPEN_DOCTYPE + b"[", b"]>", start)
    found = _DOCTYPE.match(data, start)
    if found is None:
        raise InputError(f"{name}, line {line_at(data, start)}: the DOCTYPE is malformed, or is never closed")
    subset = found["subset"] or b""
    subset_start, subset_end = found.span("subset") if subset else (found.end(), found.end())
    system_id = found["system_id"] and found["system_id"][1:-1].decode(errors="replace")
    # The same line ends in the same places keep every line's number.
    before = b"\n" * data.count(b"\n", start, subset_start)
    after = b"\n" * data.count(b"\n", subset_end, found.end())
    return _Prolog(
        Doctype(found["name"].decode(errors="replace"), system_id or None),
        data[:start] + _OPEN_DOCTYPE + before + b"[" + with_addresses_escaped(subset),
        b"]" + after + b">",
        found.end(),
    )


def _read_dtd(prolog: _Prolog, name: str, allowed: AllowedFiles) -> tuple[_ParserRun, list[str]]:
    """A parse of the prolog that succeeded, and what it had to do without."""
    dtd_run = _run_prolog(prolog, allowed)
    fault = _dtd_fault(dtd_run)
    if allowed.dtd is not None and dtd_run.resolver.dtd_error:
        raise InputError(dtd_run.resolver.dtd_error)
    if fault is None:
        return dtd_run, list(dict.fromkeys(dtd_run.resolver.skipped))
    if not allowed.external_entities and not _dtd_fault(_run_prolog(prolog, replace(allowed, external_entities=True))):
        raise InputError(
            f"{name}: its DTD copies a file into a declaration, from where it would be published; "
            "allow that with --external-entities"
        )
    explanation = _explain(fault, name, allowed, dtd_run.resolver.skipped)
    if allowed.dtd is None:
        alone = _run_prolog(prolog, AllowedFiles())
        if _dtd_fault(alone) is None:
            return alone, [explanation]
    raise InputError(explanation)


def _read_content(
    data: bytes, name: str, prolog: _Prolog, dtd_run: _ParserRun, unread: list[str]
) -> etree._ElementTree:
    def parse(padding: int) -> _ParserRun:
        resolver = EntityResolver(dtd_run.allowed, prolog.doctype.system_id, dtd_requests=dtd_run.resolver.requests)
        return _run(dtd_run.allowed, dtd_run.prolog + b" " * padding, memoryview(data)[prolog.length :], resolver)

    whole = parse(0)
    dtd = dtd_run.tree().docinfo.internalDTD
    assert dtd is not None
    has_markup = whole.resolver.requests > dtd_run.resolver.requests or any(
        "<" in (entity.content or "") for entity in dtd.iterentities() if not entity.system_url
    )
    # libxml2's allowance is too small for a long list of short elements with defaults, and only more input raises
    # it. Entities that hold markup get no more, as each byte of them can take thirty in memory.
    if not has_markup and any(error.message.startswith(AMPLIFIED) for error in whole.errors):
        whole = parse(limits.EXPANSION_FREE_BYTES // _AMPLIFICATION)

    if whole.resolver.refused:
        raise InputError(f"{name}: an external entity was not read: {whole.resolver.refused[0]}")
    errors = whole.errors[len(dtd_run.errors) :]
    if has_markup and len(whole.errors) < _LOGGED_ERRORS:  # a full log may hide worse errors
        errors = [error for error in errors if error.type_name != "NS_ERR_UNDEFINED_NAMESPACE"]
    if errors or whole.root is None:
        lacks_entity = errors[0].type_name.endswith("UNDECLARED_ENTITY")
        raise InputError(_explain(errors[0], name, dtd_run.allowed, unread if lacks_entity else []))

    tree = tidy_tree(whole.root, data)
    tree.docinfo.clear()
    tree.docinfo.URL = None
    if has_markup:
        return _with_namespaces_bound(tree, name)
    if (1 + _AMPLIFICATION) * len(data) + limits.EXPANSION_FREE_BYTES > limits.DOCUMENT_BYTES:
        check_size(len(etree.tostring(tree, encoding="utf-8")), name)
    return tree


def _run_prolog(prolog: _Prolog, allowed: AllowedFiles) -> _ParserRun:
    include = _INCLUDE_DTD if allowed.dtd or prolog.doctype.system_id else b""
    resolver = EntityResolver(allowed, prolog.doctype.system_id)
    return _run(allowed, prolog.start + include + prolog.end, _PROBE, resolver)


def _run(allowed: AllowedFiles, prolog: bytes, content: bytes | memoryview, resolver: EntityResolver) -> _ParserRun:
    parser = new_parser(with_dtd=True)
    parser.resolvers.add(resolver)
    try:
        root = etree.fromstring(prolog + content, parser, base_url=_base(allowed))
    except etree.XMLSyntaxError:
        root = None
    errors = [entry for entry in parser.error_log if entry.level_name != "WARNING" or entry.type_name == _BAD_ADDRESS]
    return _ParserRun(allowed, prolog, root, resolver, errors)


def _base(allowed: AllowedFiles) -> str:
    """What libxml2 takes for the document's path, and resolves relative ones against."""
    return os.path.join(allowed.folder.absolute() if allowed.folder else "", "<document>")


def _dtd_fault(run: _ParserRun) -> etree._LogEntry | None:
    """The error that makes a DTD unusable. One declaration made twice, or an undeclared module, does not."""
    if len(run.errors) >= _LOGGED_ERRORS:
        return run.errors[0]
    return next((error for error in run.errors if error.level_name == "FATAL" or error.type_name == _BAD_ADDRESS), None)


def _explain(error: etree._LogEntry, name: str, allowed: AllowedFiles, unread: list[str]) -> str:
    in_document = error.filename in (None, "<string>", _base(allowed))
    message = describe(error, name if in_document else str(error.filename))
    if unread:
        return f"{message} (part of the DTD was not read: {unread[0]}; --dtd names a DTD to use)"
    return message


def _with_namespaces_bound(tree: etree._ElementTree, name: str) -> etree._ElementTree:
    """libxml2 parses an entity's markup outside any namespace. Parsing the expansion binds it where it stands."""
    expanded = etree.tostring(tree, encoding="utf-8")
    check_size(len(expanded), name)
    bound = parse_plain(expanded, f"{name} (with its entities expanded)")
    line = 1
    for old, new in zip(tree.iter(), bound.iter(), strict=True):
        # Lines inside an entity count from the entity's start.
        line = max(line, old.sourceline or 0)
        new.sourceline = min(line, _LAST_STORED_LINE)  # type: ignore[misc]
    return bound
