"""Reads the XML that the library's callers give, and warns them of it."""

import logging
from pathlib import Path

from ..common.system.files import FilePath
from ..common.xml.reading import Source, read_bytes, read_file

# A file's path, or its bytes, or what the commands have already read.
Xml = FilePath | bytes | Source

_log = logging.getLogger("proofpress.owner")


def read_xml(xml: Xml, name: str, dtd: Path | None = None, external_entities: bool = False) -> Source:
    if isinstance(xml, Source):
        return xml
    if isinstance(xml, bytes):
        source = read_bytes(xml, name, dtd=dtd, external_entities=external_entities)
    else:
        source = read_file(Path(xml), dtd=dtd, external_entities=external_entities)
    for warning in source.warnings:
        warn(warning)
    return source


def warn(message: str) -> None:
    """For what is accepted, but is probably a mistake."""
    _log.warning("%s", message)


def name_of(xml: Xml, otherwise: str) -> str:
    return otherwise if isinstance(xml, bytes | Source) else str(xml)
