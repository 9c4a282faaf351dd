"""The only way from a document to another file: DTDs, their modules and external entities."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote_from_bytes, unquote, unquote_to_bytes

from lxml import etree

from .. import limits
from ..errors import InputError
from .encoding import after_declaration, to_utf8
from .files import file_bytes, refuse_other_formats
from .parsing import check_characters, prolog_end

# Stands for the external DTD, whichever file that is.
DTD_ADDRESS = "proofpress://dtd"

# A parameter entity can copy a file into a general one, and so publish it. This comment, put at both ends
# of the file, is harmless between declarations and a syntax error inside a declaration or an entity's value.
_DECLARATIONS_ONLY = b"<!--&-->"

_ENTITY_ADDRESS = re.compile(
    rb"""(?P<before> <!ENTITY \s++ (?:%\s++)? [^\s<]++ \s++ (?: SYSTEM | PUBLIC \s++ (?:"[^"<]*+"|'[^'<]*+') ) \s++)
    (?P<literal> "[^"<\n]*+"|'[^'<\n]*+')""",
    re.VERBOSE,
)
_DOCUMENT_START = re.compile(rb"<(?:!DOCTYPE|[^!?])")
_SCHEMA_LANGUAGES = {
    b"http://relaxng.org/ns/structure/": "a RELAX NG schema",
    b"http://purl.oclc.org/dsdl/schematron": "a Schematron schema",
    b'http://www.w3.org/2001/XMLSchema"': "an XML Schema (XSD)",
    b"http://www.w3.org/2001/XMLSchema'": "an XML Schema (XSD)",
}
_LOCAL_URL = re.compile(r"file:(?://(?:localhost)?)?(?=/)", re.IGNORECASE)
_REMOTE = re.compile(r"[a-z][a-z0-9+.-]+:|//", re.IGNORECASE)


@dataclass(frozen=True)
class AllowedFiles:
    """What the user lets a document read."""

    folder: Path | None = None
    dtd: Path | None = None
    external_entities: bool = False


class EntityResolver(etree.Resolver):
    """Answers every request of one parse itself, so that libxml2 never opens a file or a connection.

    The first `dtd_requests` requests come from the DTD, and later ones from general entities in the content.
    """

    def __init__(self, allowed: AllowedFiles, system_id: str | None, dtd_requests: int | None = None) -> None:
        self._allowed = allowed
        self._system_id = system_id
        self._dtd_requests = dtd_requests
        self._dtd_folder: Path | None = None
        self._reads: Counter[Path] = Counter()
        self.requests = 0
        self.skipped: list[str] = []  # parts of the DTD that were not read
        self.dtd_error: str | None = None  # why the external DTD itself was not read
        self.refused: list[str] = []  # general entities that were not read

    def resolve(self, system_url: str | None, public_id: str | None, context: Any, /) -> Any:
        self.requests += 1
        address = system_url or ""
        in_dtd = self._dtd_requests is None or self.requests <= self._dtd_requests
        try:
            path, data = self._dtd_part(address) if in_dtd else self._general_entity(address)
        except InputError as error:
            (self.skipped if in_dtd else self.refused).append(str(error))
            if address == DTD_ADDRESS:
                self.dtd_error = str(error)
            # Not `resolve_empty`, after which lxml may fall back on libxml2's own loader.
            return self.resolve_string(b" ", context)
        return self.resolve_string(data, context, base_url=bytes(path))

    def _dtd_part(self, address: str) -> tuple[Path, bytes]:
        if address != DTD_ADDRESS:
            path = self._locate(address, self._allowed.folder, self._dtd_folder)
        elif self._allowed.dtd is None:
            system_id = self._system_id or ""
            path = self._locate(system_id if _REMOTE.match(system_id) else unquote(system_id), self._allowed.folder)
        else:
            path = self._allowed.dtd.absolute()
            self._dtd_folder = path.parent
        data = with_addresses_escaped(self._read(path))
        if address == DTD_ADDRESS:
            _refuse_schema(data, path)
        if address != DTD_ADDRESS and self._allowed.external_entities and _is_within(path, self._allowed.folder):
            return path, data
        start = after_declaration(data)
        return path, data[:start] + _DECLARATIONS_ONLY + data[start:] + _DECLARATIONS_ONLY

    def _general_entity(self, address: str) -> tuple[Path, bytes]:
        path = self._locate(address, self._allowed.folder)
        if not self._allowed.external_entities:
            raise InputError(f"{path} would be published with the document; allow that with --external-entities")
        return path, self._read(path, is_content=True)

    def _locate(self, address: str, *folders: Path | None) -> Path:
        if local := _LOCAL_URL.match(address):
            address = unquote(address[local.end() :])
        if _REMOTE.match(address):
            raise InputError(f"{address} is remote, and is never fetched")
        if not any(folders):
            raise InputError(f"{address} cannot be looked for, as the document is in no folder")
        path = (self._allowed.folder or Path()).absolute() / address.replace("\\", "/")
        try:
            if not any(_is_within(path, folder) for folder in folders):
                raise InputError(f"{address} is outside the document's folder")
            if not path.is_file():
                raise InputError(f"{address} is missing")
        except (OSError, ValueError, RuntimeError):  # too long, a zero byte, a loop of links
            raise InputError(f"{address!r} is not a usable path") from None
        return path

    def _read(self, path: Path, *, is_content: bool = False) -> bytes:
        # libxml2 counts each load as new input, so its own limit on expansion misses this kind of bomb.
        self._reads[path.resolve()] += 1
        if self._reads[path.resolve()] > limits.READS_PER_ENTITY_FILE:
            raise InputError(f"{path} is loaded more than the limit of {limits.READS_PER_ENTITY_FILE} times")
        data = file_bytes(path)
        refuse_other_formats(data, str(path))
        data = to_utf8(data, str(path), is_content=is_content)
        if b"\0" in data:  # libxml2 would take it for the end of the file
            check_characters(data, str(path))
        return data


def with_addresses_escaped(declarations: bytes) -> bytes:
    """XML allows spaces and accents in an entity's address, but libxml2 takes such an entity to be empty."""

    def escaped(found: re.Match[bytes]) -> bytes:
        quote, address = found["literal"][:1], found["literal"][1:-1]
        if b"%" not in address or b";" not in address:  # or else it may be built from a parameter entity
            address = quote_from_bytes(unquote_to_bytes(address), safe="/:").encode()
        return found["before"] + quote + address + quote

    return _ENTITY_ADDRESS.sub(escaped, declarations)


def _refuse_schema(data: bytes, path: Path) -> None:
    if not _DOCUMENT_START.match(data, prolog_end(data)):
        return
    for namespace, language in _SCHEMA_LANGUAGES.items():
        if namespace in data:
            raise InputError(
                f"{path} is {language}, not a DTD; `owner sql` needs it converted to a DTD, "
                "and other commands need neither"
            )
    raise InputError(f"{path} is an XML document, not a DTD; name a file of <!ELEMENT> and <!ENTITY> declarations")


def _is_within(path: Path, folder: Path | None) -> bool:
    return folder is not None and path.resolve().is_relative_to(folder.resolve())
