"""Functions on strings (section 5) and URIs (section 6). A collation here keeps the length of a string."""

import re
from functools import partial
from typing import Any

from ...ids import tokens_of
from ...syntax import NOT_XML
from ..atomics import collapsed, text_of, typed
from ..errors import XPathError
from ..items import Items
from ..operators import Collation
from .borrowed import borrowed
from .numerics import round_half_up
from .registry import CODEPOINT_COLLATION, function, string_of

_URI_PARTS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)(\?[^#]*)?(#.*)?", re.DOTALL)

function("string(item()?=.) string")(lambda item: "" if item is None else string_of(item))
function("string-length(text=string(.)) integer")(len)
function("normalize-space(text=string(.)) string")(collapsed)
function("upper-case(text) string")(str.upper)
function("lower-case(text) string")(str.lower)
function("string-to-codepoints(text) integer*")(lambda text: list(map(ord, text)))
function("codepoint-equal(string?; string?) boolean?")(lambda one, other: None if other is None else one == other)
function("contains(text; text; collation=) boolean")(lambda text, part, key=str: key(part) in key(text))
function("starts-with(text; text; collation=) boolean")(lambda text, part, key=str: key(text).startswith(key(part)))
function("ends-with(text; text; collation=) boolean")(lambda text, part, key=str: key(text).endswith(key(part)))
function("default-collation() string")(lambda: CODEPOINT_COLLATION)
function("static-base-uri() anyURI?")(lambda: None)
function("normalize-unicode(text; string=) string")(
    lambda text, form="NFC": borrowed("normalize-unicode($a, $b)", text, form)
)
for _name in ("encode-for-uri", "iri-to-uri", "escape-html-uri"):
    function(f"{_name}(text) string")(partial(borrowed, f"{_name}($a)"))


@function("concat(anyAtomicType?; anyAtomicType?...) string")
def _concat(*values: Any) -> str:
    return "".join([text_of(value) for value in values if value is not None])


@function("string-join(anyAtomicType*; string=) string")
def _string_join(values: Items, separator: str = "") -> str:
    return separator.join(map(text_of, values))


@function("codepoints-to-string(integer*) string")
def _codepoints_to_string(codes: list[int]) -> str:
    for code in codes:
        if not 0 <= code <= 0x10FFFF or NOT_XML.match(chr(code)):
            raise XPathError("FOCH0001", f"{code} is not the code of a character that XML allows")
    return "".join(map(chr, codes))


@function("compare(string?; string?; collation=) integer?")
def _compare(one: str, other: str | None, key: Collation = str) -> int | None:
    return None if other is None else (key(one) > key(other)) - (key(one) < key(other))


@function("collation-key(string; collation=) base64Binary")
def _collation_key(text: str, key: Collation = str) -> Any:
    return typed("base64Binary", key(text).encode())


@function("contains-token(string*; string; collation=) boolean")
def _contains_token(texts: list[str], token: str, key: Collation = str) -> bool:
    return any(key(token.strip(" \t\r\n")) in tokens_of(key(text)) for text in texts)


@function("substring(text; double; double=) string")
@function("subsequence(item()*; double; double=) item()*")
def _slice(whole: str | Items, start: float, length: float | None = None) -> str | Items:
    first = round_half_up(start)
    end = float("inf") if length is None else first + round_half_up(length)
    if not first < end:  # also if either is NaN
        return whole[:0]
    low, high = (int(min(max(position - 1, 0), len(whole))) for position in (first, end))
    return whole[low:high]


@function("substring-before(text; text; collation=) string")
def _substring_before(text: str, part: str, key: Collation = str) -> str:
    return text[: max(key(text).find(key(part)), 0)]


@function("substring-after(text; text; collation=) string")
def _substring_after(text: str, part: str, key: Collation = str) -> str:
    return text[index + len(part) :] if (index := key(text).find(key(part))) >= 0 else ""


@function("translate(text; string; string) string")
def _translate(text: str, old: str, new: str) -> str:
    return text.translate({ord(old[index]): new[index : index + 1] for index in reversed(range(len(old)))})


@function("resolve-uri(string?; string=) anyURI?")
def _resolve_uri(reference: str, base: str | None = None) -> Any:
    if _uri_parts(reference)[0]:
        return typed("anyURI", str(reference))
    if base is None:
        raise XPathError("FONS0005", "a query has no base URI; give resolve-uri() one")
    scheme, host, path, _, fragment = _uri_parts(base)
    if not scheme or fragment or not (host or path.startswith("/")):
        raise XPathError("FORG0002", f"{base!r} cannot be a base URI")
    return typed("anyURI", resolved(reference, base))


def resolved(reference: str, base: str) -> str:
    """Section 5.2 of RFC 3986. Python's `urljoin` follows it only for the schemes that it knows."""
    scheme, host, path, query, fragment = _uri_parts(reference)
    base_scheme, base_host, base_path, base_query, _ = _uri_parts(base)
    if scheme or not base:
        return reference
    if not host and not path:
        return base_scheme + base_host + base_path + (query or base_query) + fragment
    if not host and not path.startswith("/"):
        path = (base_path[: base_path.rfind("/") + 1] or "/" * bool(base_host)) + path
    kept: list[str] = []
    for segment in (segments := path.split("/")):
        if segment == ".." and kept != [""]:
            kept = kept[:-1] if kept and kept[-1] != ".." else [*kept, ".."]
        elif segment not in (".", ".."):
            kept.append(segment)
    path = "/".join(kept + [""] * (segments[-1] in (".", "..")))
    return base_scheme + (host or base_host) + path + query + fragment


def _uri_parts(uri: str) -> tuple[str, ...]:
    match = _URI_PARTS.fullmatch(uri)
    assert match  # every part is optional
    return match.groups("")
