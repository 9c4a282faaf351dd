"""Our own XML vocabulary, as it arrives from a peer: trusted for nothing. `parts.py` does the parsing."""

import binascii
from typing import TypeVar
from xml.etree.ElementTree import Element

from ..errors import TamperedError
from .parts import Part, attribute

Tagged = TypeVar("Tagged", Element, Part)

NAMESPACE = "urn:proofpress"
FORMAT = "1"
ALGORITHMS = "SHA-256 Ed25519"
# After a reply's start tag come this many lines that change only when the owner publishes.
CACHEABLE_LINES = 3


def envelope(name: str) -> str:
    """The start tag of a message or file."""
    return f'<{name} xmlns="{NAMESPACE}" format="{FORMAT}" algorithms="{ALGORITHMS}">'


def open_envelope(data: bytes, name: str) -> Element:
    """The whole of a small message."""
    return _check_envelope(expect(parse(data), name))


def enter_envelope(part: Part, name: str) -> Part:
    """A message of any size, whose parts are still to be read."""
    _check_envelope(expect(part, name).start_tag())
    return part


def _check_envelope(root: Element) -> Element:
    if root.get("xmlns") != NAMESPACE:
        raise TamperedError(f"the {root.tag} is not in the namespace {NAMESPACE}")
    if root.get("format") != FORMAT or root.get("algorithms") != ALGORITHMS:
        raise TamperedError(
            f"the {root.tag} is not in format {FORMAT} with {ALGORITHMS}; a newer Proofpress may read it"
        )
    return root


def parse(data: bytes) -> Element:
    return Part(data).tree()


def parse_fragment(xml: str) -> Element:
    """One element that was written for use inside an envelope."""
    holder = parse(f"<Holder>{xml}</Holder>".encode(errors="replace"))
    if len(holder) != 1:
        raise TamperedError("expected exactly one element")
    return holder[0]


def expect(element: Tagged, name: str) -> Tagged:
    if element.tag != name:
        raise TamperedError(f"found {element.tag[:80]!r} where {name} belongs")
    return element


def children(element: Element, *names: str) -> list[Element]:
    """The element's children, which must be exactly these."""
    if len(element) != len(names):
        raise TamperedError(f"{element.tag[:80]} must hold exactly {', '.join(names)}")
    return [expect(child, name) for child, name in zip(element, names, strict=True)]


def field(element: Element, name: str) -> str:
    return attribute(element.tag, element.attrib, name)


def encode(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).rstrip(b"=").decode()


def decode(text: str, size: int | None = 32) -> bytes:
    """The bytes of which `text` is the one right encoding."""
    try:
        data = binascii.a2b_base64(text + "==")
    except ValueError:
        data = None
    if data is None or size not in (None, len(data)) or encode(data) != text:
        raise TamperedError(f"{text[:48]!r} is not a well-formed digest, salt, key or signature")
    return data


def number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 18):
        raise TamperedError(f"{text[:24]!r} is not a number")
    return int(text)
