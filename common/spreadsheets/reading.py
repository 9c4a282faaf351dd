"""Reads a table as a spreadsheet saves it: CSV with any usual separator, perhaps under a title, with empty rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import InputError
from ..xml.charsets import codec_named, decode
from ..xml.files import refuse_other_formats

_SEPARATORS = ",;\t|"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*(?:\r\n?|\n)', re.IGNORECASE)
# The apostrophe with which a cell is kept from being a formula, and Excel's way to keep one from being a number.
_GUARDED = re.compile(r"""'(\s*[-=+@－＝＋＠].*)|="([^"]*)\"""", re.DOTALL)
_ROWS_ABOVE_HEADINGS = 20


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: dict[int, list[str]]
    """Those that are not empty, by their numbers in a spreadsheet. Each has a trimmed cell for each heading."""


def read_table(data: bytes, name: str, heading: str, encoding: str | None = None) -> Table:
    """The headings are in the first row that has this one, in any letter case."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f'{name}: this is a workbook or an archive; save the sheet as "CSV UTF-8"')
    refuse_other_formats(data, name)
    text, separators = _text_of(data, name, encoding), _SEPARATORS
    if stated := _SEPARATOR_LINE.match(text):
        text, separators = text[stated.end() :], stated[1]
    starts = [start for separator in separators if (start := _headings(text, separator, heading))]
    if not starts:
        raise InputError(f"{name}: no column is headed {heading!r}; the first row must name the columns")
    start = max(starts, key=lambda each: (len(each.headings), -each.row))
    rows = {}
    for number, cells in _rows(text, start.separator, name):
        if number > start.row and any(cells):
            rows[number] = _fitted(cells, start.headings, f"{name}, row {number}")
    return Table(start.headings, rows)


@dataclass(frozen=True)
class _Start:
    separator: str
    row: int
    headings: list[str]


def _text_of(data: bytes, name: str, encoding: str | None) -> str:
    """A code page decodes almost any bytes, and would garble names in silence, so none is guessed."""
    codec = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    if codec is None and encoding and (codec := codec_named(encoding)) is None:
        raise InputError(f"unknown encoding {encoding!r}")
    codec = codec or ("utf-16-le" if data[1:2] == b"\0" else "utf-16-be" if data[:1] == b"\0" else "utf-8")
    try:
        return decode(data, codec).lstrip("\N{BYTE ORDER MARK}").removesuffix("\x1a")
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(codec, "replace") + ".").splitlines())
        raise InputError(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is not valid in the encoding {codec}; "
            'save the sheet as "CSV UTF-8", or name its encoding, as in --encoding windows-1252'
        ) from None


def _headings(text: str, separator: str, heading: str) -> _Start | None:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        for number, cells in zip(range(1, _ROWS_ABOVE_HEADINGS + 2), reader, strict=False):
            if heading in (_cell(each).casefold() for each in cells):
                return _Start(separator, number, [_cell(each) for each in cells])
    except csv.Error:
        pass
    return None


def _rows(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    # Strictly, or a quote that is never closed would swallow the rows after it.
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, [_cell(each) for each in cells]
    except csv.Error as error:
        raise InputError(f"{name}, row {number + 1}: {error}; check its quotation marks") from None


def _cell(text: str) -> str:
    guarded = _GUARDED.fullmatch(text := text.strip())
    return (guarded[1] or guarded[2]).strip() if guarded else text


def _fitted(cells: list[str], headings: list[str], where: str) -> list[str]:
    if len(cells) == 1 < len(list(filter(None, headings))):  # a note beneath the table, or another separator
        raise InputError(f"{where}: {cells[0][:80]!r} is not divided into cells; remove it, or add the separators")
    for column, cell in enumerate(cells):
        if cell and (column >= len(headings) or not headings[column]):
            raise InputError(
                f"{where}: {cell[:80]!r} is in column {column + 1}, which has no heading; "
                "a cell with the separator in it needs quotation marks"
            )
    return (cells + [""] * len(headings))[: len(headings)]
