"""From any encoding to UTF-8. Where the bytes contradict the declaration, nothing is guessed."""

import codecs
import re

from ..errors import InputError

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
_NOT_CHARACTER_SETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "charmap", "utf-7"}

NOT_UTF8 = 'save the file as UTF-8, or name its encoding, as in <?xml version="1.0" encoding="windows-1252"?>'


def to_utf8(data: bytes, name: str) -> bytes:
    """The same XML in UTF-8, with the same line numbers, no byte order mark, and any declaration first and true.

    Data that is all of this already is returned as it is, and its bytes are left for the parser to check.
    """
    codec = next((codec for signature, codec in _SIGNATURES if signature.match(data)), None)
    codec = codec or _declared_codec(data, name)
    if codec != "utf-8":
        data = _transcode(data, codec, name)
    # The parser would end a line here too, but would not count it.
    if b"\r" in data:
        data = _LONE_CARRIAGE_RETURN.sub(b"\n", data)
    return _with_true_start(data)


def line_at(data: bytes, offset: int) -> int:
    return 1 + data.count(b"\n", 0, offset) + len(_LONE_CARRIAGE_RETURN.findall(data, 0, offset))


def after_declaration(data: bytes) -> int:
    """Where the XML declaration ends, or 0."""
    start = _START.match(data)
    return start.end() if start and start["declaration"] else 0


def _declared_codec(data: bytes, name: str) -> str:
    declared = _ENCODING.search(data, 0, after_declaration(data))
    if declared is None:
        return "utf-8"
    label = declared["label"].decode("ascii", "replace")
    try:
        codec = codecs.lookup(re.sub(r"(?i)^windows-(?=\d+$)", "cp", label)).name
        if codec in _NOT_CHARACTER_SETS:
            raise LookupError
        b"<".decode(codec, "ignore")  # refuses codecs such as zlib
    except (LookupError, ValueError):
        line = line_at(data, declared.start("label"))
        raise InputError(f"{name}, line {line}: unknown encoding {label!r}; {NOT_UTF8}") from None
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
    if codec.startswith("iso8859") and (control := _CONTROL.search(data)):
        raise InputError(
            f"{name}, line {line_at(data, control.start())}: byte 0x{control[0].hex()} is no printable character in "
            f'the declared encoding, {label}; a file from Windows may need encoding="windows-1252"'
        )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _transcode(data: bytes, codec: str, name: str) -> bytes:
    try:
        return data.decode(codec).encode()
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(codec, "replace").encode()
        raise InputError(
            f"{name}, line {line_at(before, len(before))}: byte 0x{data[error.start]:02x} "
            f"is not valid in the file's encoding, {codec}; {NOT_UTF8}"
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
