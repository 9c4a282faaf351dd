"""Which codec an encoding's name stands for, and the characters that vendors have added to some encodings."""

import codecs
import re
import unicodedata
from contextlib import suppress
from encodings.aliases import aliases

_NOT_CHARACTER_SETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "charmap", "utf-7"}

# Names from IANA's registry, the WHATWG's Encoding Standard and Java that Python lacks, without their punctuation.
_MORE_NAMES = {
    "utf-8": "unicode11utf8 unicode20utf8",
    "utf-16": "unicode unicodefeff unicodefffe ucs2 iso10646ucs2",
    "utf-32": "ucs4 iso10646ucs4",
    "iso8859-6": "iso88596e iso88596i",
    "iso8859-7": "suneugreek",
    "iso8859-8": "iso88598e iso88598i logical visual",
    "iso8859-15": "isolatin9",
    "cp858": "ibm00858 ccsid00858 cp00858 pc858multilingual",
    "cp874": "dos874 ms874",
    "koi8-r": "koi koi8",
    "mac-roman": "mac",
    "mac-cyrillic": "macukrainian",
    "cp932": "windows31j",
    "euc_jp": "eucpkdfmtjapanese extendedunixcodepackedformatforjapanese",
    "euc_kr": "isoir149 ksc56011989",
    "gb2312": "gb231280",
    "big5": "cnbig5",
}

# Programs write these supersets under the standard's name.
_SUPERSETS = {
    "gb2312": ("gb18030",),
    "gbk": ("gb18030",),
    "shift_jis": ("cp932",),
    "euc_kr": ("cp949",),
    "big5": ("cp950", "big5hkscs"),
}
_VENDORS_CHARACTERS = "proofpress.vendors"


def codec_named(label: str) -> str | None:
    """Python's name for the character set with this label, if it has one."""
    bare = _bare(label)
    known = {_bare(name): codec for alias, codec in aliases.items() for name in (alias, codec)}
    known |= {name: codec for codec, names in _MORE_NAMES.items() for name in names.split()}
    # "cs" starts the registry's second name for each set, and "x-" a name that was never registered.
    for name in (label, bare, re.sub(r"^(cs|x+)", "", bare)):
        with suppress(LookupError, ValueError):
            codec = codecs.lookup(known.get(name) or re.sub(r"^windows(?=\d+$)", "cp", name).replace("koi8", "koi8-"))
            b"<".decode(codec.name, "ignore")  # refuses codecs such as zlib
            return None if codec.name in _NOT_CHARACTER_SETS else codec.name
    return None


def decode(data: bytes, codec: str) -> str:
    """A character that the standard defines is read as it defines it, and any other as its vendor does."""
    return data.decode(codec, _VENDORS_CHARACTERS)


def _bare(label: str) -> str:
    return re.sub(r"[^a-z0-9]", "", label.lower())


def _vendors_character(error: UnicodeError) -> tuple[str, int]:
    """The character at which a codec stopped, and where the next one starts."""
    assert isinstance(error, UnicodeDecodeError)
    ahead = error.object[error.start : error.start + 4]
    supersets = _SUPERSETS.get(error.encoding, ())
    if "gb18030" in supersets and ahead.startswith(b"\x80"):  # Windows adds this one byte to GBK
        return "€", error.start + 1
    if error.encoding in ("euc_jp", "iso2022_jp"):
        ahead, supersets = _as_shift_jis(ahead, 0xA1 if error.encoding == "euc_jp" else 0x21), ("cp932",)
    for superset in supersets:
        for length in (2, 4):
            with suppress(UnicodeDecodeError):
                text = ahead[:length].decode(superset)
                # A private-use character means nothing elsewhere, and more often shows a wrong declaration.
                if len(text) == 1 and unicodedata.category(text) not in ("Co", "Cc"):
                    return text, error.start + length
    raise error


def _as_shift_jis(ahead: bytes, first_byte: int) -> bytes:
    """Windows puts its Japanese additions in the same rows and cells of JIS X 0208, whichever way those are spelled."""
    if len(ahead) < 2 or not all(0 <= byte - first_byte < 94 for byte in ahead[:2]):
        return b""
    row, cell = (byte - first_byte for byte in ahead[:2])
    lead, trail = divmod(row * 94 + cell, 188)
    return bytes([lead + (0x81 if lead < 0x1F else 0xC1), trail + (0x40 if trail < 0x3F else 0x41)])


codecs.register_error(_VENDORS_CHARACTERS, _vendors_character)
