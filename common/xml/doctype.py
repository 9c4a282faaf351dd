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
from . import line_ends
from .encoding import after_declaration
from .entities import DTD_ADDRESS, AllowedFiles, EntityResolver
from .files import check_size
from .parsing import AMPLIFIED, describe, new_parser, parse_plain, tidy_tree
from .prolog import PROBE, Doctype, Prolog, find_prolog

_STANDALONE = re.compile(rb"""\sstandalone\s*=\s*["']yes""")
# A declaration as libxml2 prints it. Comments and processing instructions are matched so that they are passed over.
DECLARATION = re.compile(
    r"""<!--.*?--> | <\?.*?\?> | <!(?P<kind>ELEMENT|ATTLIST|ENTITY|NOTATION)\ (?P<name>\S+)
    \ (?P<rest>(?:[^"'>]++|"[^"]*+"|'[^']*+')*+)>""",
    re.DOTALL | re.VERBOSE,
)
_NAMESPACE_DEFAULT = re.compile(
    r"""(?P<attribute>xmlns|(?P<prefix>[^\s:]*):\S*) [^"']*(?P<literal>["'].*)""", re.DOTALL
)
# As the last part of the internal subset, the external DTD keeps its lower priority, and the two become one.
_INCLUDE_DTD = f'<!ENTITY % proofpress.dtd SYSTEM "{DTD_ADDRESS}">%proofpress.dtd;'.encode()

# Facts about libxml2
_AMPLIFICATION = 5
_LOGGED_ERRORS = 100
_LAST_STORED_LINE = 65535
_BAD_ADDRESS = "ERR_INVALID_URI"  # only a warning, after which the entity reads as empty


@dataclass(frozen=True)
class Source:
    """A user's XML, with its DTD applied and removed."""

    tree: etree._ElementTree
    doctype: Doctype
    warnings: tuple[str, ...] = ()
    declarations: str = ""  # of its DTD, as libxml2 prints them: modules read, and parameter entities replaced
    dtd_is_whole: bool = True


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
    prolog = find_prolog(data, name)
    dtd_run, unread = _read_dtd(prolog, name, allowed)
    warnings = [f"{name}: read without part of its DTD: {part}" for part in unread]
    warnings += _check_lesser_faults(dtd_run, name, is_whole=not unread)
    declarations = etree.tostring(dtd_run.tree(), encoding="unicode")

    def read(overrides: bytes) -> etree._ElementTree:
        """The first declaration of an entity is the one that holds."""
        run = _run_prolog(replace(prolog, subset=overrides + prolog.subset), dtd_run.allowed) if overrides else dtd_run
        return _read_content(data, name, prolog, run, unread)

    with_returns = _entities_with_carriage_returns(dtd_run, declarations)
    tree = read(line_ends.declarations_for_attributes(with_returns))
    if with_returns:
        line_ends.copy_text(read(line_ends.declarations_for_text(with_returns)).getroot(), tree.getroot())
    if prolog.doctype.name and dtd_run.resolver.requests and _STANDALONE.search(data, 0, after_declaration(data)):
        _check_standalone(data, name, prolog)
    if _has_unusable_namespace_default(declarations):
        tree = _with_namespaces_bound(tree, f"{name} (with its DTD's defaults)")
    return Source(tree, prolog.doctype, tuple(warnings), declarations, dtd_is_whole=not unread)


def _check_lesser_faults(dtd_run: _ParserRun, name: str, *, is_whole: bool) -> list[str]:
    """Warnings of the faults that leave a DTD usable. A colon where XML forbids one is refused in the document."""
    warnings = []
    for error in dtd_run.errors:
        if error.domain_name == "NAMESPACE":
            if _is_in_document(error, dtd_run.allowed):
                raise InputError(describe(error, name))
            warnings.append(_explain(error, name, dtd_run.allowed, []))
        elif is_whole and error.type_name.endswith("UNDECLARED_ENTITY"):
            warnings.append(f"{_explain(error, name, dtd_run.allowed, [])}, so the DTD is read without it")
    return warnings


def _check_standalone(data: bytes, name: str, prolog: Prolog) -> None:
    """A document that says it stands alone may use only the entities that it declares itself."""
    alone = _run_prolog(prolog, AllowedFiles())
    whole = _run(alone.allowed, alone.prolog, memoryview(data)[prolog.length :], EntityResolver(alone.allowed, None))
    for error in whole.errors[len(alone.errors) :]:
        if error.type_name.endswith("UNDECLARED_ENTITY"):
            raise InputError(
                f'{describe(error, name)} in the document itself, which says standalone="yes"; '
                "remove that to use the entities of its DTD"
            )


def _entities_with_carriage_returns(dtd_run: _ParserRun, declarations: str) -> dict[str, str]:
    """The replacement text of each such general entity, by its name."""
    dtd = dtd_run.tree().docinfo.internalDTD
    assert dtd is not None
    entities = list(dtd.iterentities())
    if not any("\r" in (entity.content or "") for entity in entities):
        return {}
    # lxml lists parameter entities among the others, and only the printed declarations tell them apart.
    names = [found["name"] for found in DECLARATION.finditer(declarations) if found["kind"] == "ENTITY"]
    texts = {name: entity.content or "" for name, entity in zip(names, entities, strict=True) if name != "%"}
    return {name: text for name, text in texts.items() if "\r" in text}


def _has_unusable_namespace_default(declarations: str) -> bool:
    """libxml2 checks the namespace declarations and prefixed names in a tag, but not those that the DTD supplies."""
    lists = {found["rest"] for found in DECLARATION.finditer(declarations) if found["kind"] == "ATTLIST"}
    try:
        for default in filter(None, map(_NAMESPACE_DEFAULT.fullmatch, lists)):
            binding = "" if default["prefix"] in (None, "xml", "xmlns") else f'xmlns:{default["prefix"]}="urn:any"'
            parse_plain(f"<a {binding} {default['attribute']}={default['literal']}/>".encode(), "")
    except InputError:
        return True
    return False


def _read_dtd(prolog: Prolog, name: str, allowed: AllowedFiles) -> tuple[_ParserRun, list[str]]:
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


def _read_content(data: bytes, name: str, prolog: Prolog, dtd_run: _ParserRun, unread: list[str]) -> etree._ElementTree:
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
        raise InputError(_explain(errors[0], name, dtd_run.allowed, unread if lacks_entity else [], data))

    tree = tidy_tree(whole.root, data)
    tree.docinfo.clear()
    tree.docinfo.URL = None
    if has_markup:
        return _with_namespaces_bound(tree, f"{name} (with its entities expanded)")
    if (1 + _AMPLIFICATION) * len(data) + limits.EXPANSION_FREE_BYTES > limits.DOCUMENT_BYTES:
        check_size(len(etree.tostring(tree, encoding="utf-8")), name)
    return tree


def _run_prolog(prolog: Prolog, allowed: AllowedFiles) -> _ParserRun:
    include = _INCLUDE_DTD if allowed.dtd or prolog.doctype.system_id else b""
    resolver = EntityResolver(allowed, prolog.doctype.system_id)
    return _run(allowed, prolog.opening + prolog.subset + include + prolog.closing, PROBE, resolver)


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


def _is_in_document(error: etree._LogEntry, allowed: AllowedFiles) -> bool:
    return error.filename in (None, "<string>", _base(allowed))


def _explain(error: etree._LogEntry, name: str, allowed: AllowedFiles, unread: list[str], data: bytes = b"") -> str:
    message = describe(error, name, data) if _is_in_document(error, allowed) else describe(error, str(error.filename))
    if unread:
        return f"{message} (part of the DTD was not read: {unread[0]}; --dtd names a DTD to use)"
    return message


def _with_namespaces_bound(tree: etree._ElementTree, name: str) -> etree._ElementTree:
    """libxml2 parses an entity's markup outside any namespace. Parsing the expansion binds it where it stands."""
    expanded = etree.tostring(tree, encoding="utf-8")
    check_size(len(expanded), name)
    bound = parse_plain(expanded, name)
    line = 1
    for old, new in zip(tree.iter(), bound.iter(), strict=True):
        # Lines inside an entity count from the entity's start.
        line = max(line, old.sourceline or 0)
        new.sourceline = min(line, _LAST_STORED_LINE)  # type: ignore[misc]
    return bound
