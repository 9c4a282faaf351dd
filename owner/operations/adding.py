"""Adds documents. Many small ones share a transaction, since its commit costs more than any of them does."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from ...common import limits
from ...common.errors import InputError
from ...common.protocol.names import check_name
from ...common.xml.reading import Source, serialize
from ..core import Core
from ..inputs import Xml, read_xml
from ..policy.access import Document
from ..policy.selection import Selections
from . import slips

# Subjects' writes wait while a transaction lasts, and its documents are all in memory.
_DOCUMENTS_AT_ONCE = 200
_BYTES_AT_ONCE = limits.MB

# The new version, or why the document was left out.
AddOutcome = int | InputError


def add(core: Core, name: str, xml: Xml, dtd: Path | None, external_entities: bool) -> int:
    source = read_xml(xml, check_name(name, "a document's id"), dtd, external_entities)
    return _store(core, {name: source}, keep=source is not xml)[name]


def add_all(
    core: Core, documents: Mapping[str, Xml], dtd: Path | None, external_entities: bool
) -> Iterator[tuple[str, AddOutcome]]:
    """Gives each id, in order, once its document is stored for good or has been left out."""
    waiting: dict[str, Source | InputError] = {}
    size = 0
    for name, xml in documents.items():
        try:
            waiting[name] = source = read_xml(xml, check_name(name, "a document's id"), dtd, external_entities)
            size += len(serialize(source.tree))
            del source  # so that it is freed before another large one is parsed
        except InputError as error:
            waiting[name] = error
        if len(waiting) >= _DOCUMENTS_AT_ONCE or size >= _BYTES_AT_ONCE:
            yield from _outcomes(core, waiting).items()
            waiting, size = {}, 0
    yield from _outcomes(core, waiting).items()


def _outcomes(core: Core, read: Mapping[str, Source | InputError]) -> dict[str, AddOutcome]:
    sources = {name: source for name, source in read.items() if isinstance(source, Source)}
    stored: dict[str, AddOutcome] = {}
    try:
        stored.update(_store(core, sources, keep=False) if sources else {})
    except InputError as error:
        # The store has refused one of them, and so all. Alone, the others may pass.
        for name, source in sources.items():
            stored |= _outcomes(core, {name: source}) if len(sources) > 1 else {name: error}
    return {name: stored[name] if isinstance(each, Source) else each for name, each in read.items()}


def _store(core: Core, sources: Mapping[str, Source], keep: bool) -> dict[str, int]:
    """With `keep`, the caller does not hold the trees."""
    versions = {}
    with core.writing() as state:
        for name, source in sources.items():
            added = Document(name, source.doctype, Selections(source.tree))
            slips.warn_of_document(state, added)
            versions[name] = core.sources.add(state.db, added, keep=keep).version
    return versions
