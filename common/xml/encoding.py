"""From any encoding to UTF-8. Where the bytes contradict the declaration, nothing is guessed."""

import re

from ..errors import InputError
from .charsets import codec_named, decode

# A byte order mark, or else the zero bytes around a first character that is always ASCII.
_SIGNATURES = [
    (re.compile(pattern), codec)
    for pattern, codec in (
        (rb"\xef\xbb\xbf", "utf-8"),
        (rb"\xff\xfe\0\0|[<\s]\0\0\0", "utf-32-le"),
        (rb"\0\0\xfe\xff|\0\0\0[<\s]", "utf-32-be"),
        (rb"\xff\xfe|[^\0]\0", "utf-16-le"),
        (rb"\xfe\xff|\0[^\0]", "utf-16-be"),
    )
]
_START = re.compile(rb"(?:\xef\xbb\xbf)*+(?P<blank>\s*+)(?P<declaration><\?xml\s[^<>]*+>)?")
_ENCODING = re.compile(rb"""\sencoding\s*=\s*["'](?P<label>[^"']*)""")
_LONE_CARRIAGE_RETURN = re.compile(rb"\r(?!\n)")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_CONTROL = re.compile(rb"[\x80-\x9f]")
_VERSION = re.compile(rb"""\sversion\s*=\s*["'](?P<number>[^"']*)""")
_VERSION_NUMBER = re.compile(rb"1\.[0-9]+")
# XML's grammar for the name, and the year that ends a few registered ones.
_ENCODING_NAME = re.compile(rb"[A-Za-z][A-Za-z0-9._-]*(?::[0-9]{4})?")
_XML_11_LINE_END = re.compile(rb"\r?\xc2\x85|\xe2\x80\xa8")
_MARK = "\N{BYTE ORDER MARK}".encode()
# The code page in which Windows writes the languages of each ISO 8859 part, where that is not 1252.
_WINDOWS_CODE_PAGES = {
    **dict.fromkeys(("iso8859-2", "iso8859-16"), 1250),
    **dict.fromkeys(("iso8859-4", "iso8859-13"), 1257),
    **dict.fromkeys(("iso8859-11", "tis-620"), 874),
    "iso8859-5": 1251,
    "iso8859-6": 1256,
    "iso8859-7": 1253,
    "iso8859-8": 1255,
    "iso8859-9": 1254,
}

NOT_UTF8 = 'save the file as UTF-8, or name its encoding, as in <?xml version="1.0" encoding="windows-1252"?>'


def to_utf8(data: bytes, name: str, *, is_content: bool = False) -> bytes:
    """The same XML in UTF-8, with line feeds for line ends, no byte order mark, and any declaration first and true.

    Data that is all of this already is returned as it is, and its bytes are left for the parser to check.
    In an external entity, which `is_content`, a second byte order mark is a character of the text.
    """
    codec = next((codec for signature, codec in _SIGNATURES if signature.match(data)), None)
    codec = codec or _declared_codec(data, name)
    if codec != "utf-8":
        data = _transcode(data, codec, name)
    version = _VERSION.search(data, 0, after_declaration(data))
    if version and version["number"] == b"1.1":
        data = _XML_11_LINE_END.sub(b"\n", data)
    # libxml2 would leave line ends as they are in an entity's value, and would not count a lone carriage return.
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if is_content and data.startswith(2 * _MARK):
        return b'<?xml encoding="UTF-8"?>' + data.removeprefix(_MARK)  # or libxml2 would drop that one too
    _check_declaration(data, name)
    return _with_true_start(data)


def line_at(data: bytes, offset: int) -> int:
    return 1 + data.count(b"\n", 0, offset) + len(_LONE_CARRIAGE_RETURN.findall(data, 0, offset))


def after_declaration(data: bytes) -> int:
    """Where the XML declaration ends, or 0."""
    start = _START.match(data)
    return start.end() if start and start["declaration"] else 0


def _check_declaration(data: bytes, name: str) -> None:
    """libxml2 only warns of a malformed version, and never sees the encoding's name."""
    end = after_declaration(data)
    if (version := _VERSION.search(data, 0, end)) and not _VERSION_NUMBER.fullmatch(version["number"]):
        line, number = line_at(data, version.end()), version["number"].decode(errors="replace")
        raise InputError(f'{name}, line {line}: {number!r} is no version of XML; write version="1.0"')
    if (declared := _ENCODING.search(data, 0, end)) and not _ENCODING_NAME.fullmatch(declared["label"]):
        line, label = line_at(data, declared.end()), declared["label"].decode(errors="replace")
        raise InputError(
            f"{name}, line {line}: {label!r} is not an encoding's name, which is a letter and then letters, digits, "
            'dots, hyphens or underscores, as in encoding="UTF-8"'
        )


def _declared_codec(data: bytes, name: str) -> str:
    declared = _ENCODING.search(data, 0, after_declaration(data))
    if declared is None:
        return "utf-8"
    label = declared["label"].decode("ascii", "replace")
    codec = codec_named(label)
    if codec is None:
        line = line_at(data, declared.start("label"))
        raise InputError(f"{name}, line {line}: unknown encoding {label!r}; {NOT_UTF8}")
    # The declaration was legible as single bytes, so it is not UTF-16: .NET writes such files in UTF-8.
    if codec.startswith(("utf-8", "utf-16", "utf-32")):
        return "utf-8"
    _check_plausible(data, codec, label, name)
    return codec


def _check_plausible(data: bytes, codec: str, label: str, name: str) -> None:
    """A code page decodes almost any bytes, so a wrong one would get garbled text signed."""
    first = None if data.isascii() else _NOT_ASCII.search(data)
    if first is None:
        return
    if _is_utf8(data):
        raise InputError(
            f"{name}, line {line_at(data, first.start())}: the file declares the encoding {label}, "
            'but its bytes are UTF-8; declare encoding="UTF-8"'
        )
    if codec.startswith(("iso8859", "tis-620")) and (control := _CONTROL.search(data)):
        raise InputError(
            f"{name}, line {line_at(data, control.start())}: byte 0x{control[0].hex()} is no printable character in "
            f"the declared encoding, {label}; a file from Windows may need "
            f'encoding="windows-{_WINDOWS_CODE_PAGES.get(codec, 1252)}"'
        )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _transcode(data: bytes, codec: str, name: str) -> bytes:
    try:
        return decode(data, codec).encode()
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(codec, "replace").encode()
        raise InputError(
            f"{name}, line {line_at(before, len(before))}: byte 0x{data[error.start]:02x} "
            f"is not valid in the file's encoding, {codec}; save the file as UTF-8, or declare its true encoding"
        ) from None


def _with_true_start(data: bytes) -> bytes:
    start = _START.match(data)
    assert start is not None  # every part of the pattern is optional
    declaration = start["declaration"] or b""
    declared = _ENCODING.search(declaration)
    if declared and declared["label"].upper() != b"UTF-8":
        declaration = declaration[: declared.start("label")] + b"UTF-8" + declaration[declared.end("label") :]
    wanted = declaration + start["blank"]
    return data if wanted == start[0] else wanted + memoryview(data)[start.end() :]
